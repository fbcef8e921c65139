//! What each hop's name has led to.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::locate::{Hop, Located, Target};

/// A name is looked up again after its records' time to live, within these bounds.
const LEAST_LIFETIME: Duration = Duration::from_secs(1);
const LONGEST_LIFETIME: Duration = Duration::from_secs(30);
const UNUSED_AFTER: Duration = Duration::from_secs(3000);

struct Entry {
    targets: Option<Arc<[Target]>>,
    /// [`Located::is_guess`].
    is_guess: bool,
    next_lookup: Instant,
}

#[derive(Default)]
pub(crate) struct Directory {
    entries: HashMap<Hop, Entry>,
    pub(crate) failures: u64,
}

impl Directory {
    /// A hop's targets if they are known, and whether to look it up now. Old ones serve until new ones are found.
    pub(crate) fn targets(&mut self, hop: &Hop) -> (Option<Arc<[Target]>>, bool) {
        if let Ok(address) = hop.name.parse() {
            return (Some([hop.at(address)].into()), false);
        }
        let now = Instant::now();
        let known = self.entries.get(hop);
        let targets = known.and_then(|it| it.targets.clone());
        let is_due = known.is_none_or(|it| it.next_lookup <= now);
        if is_due {
            self.entries.retain(|_, entry| entry.next_lookup + UNUSED_AFTER > now);
            let unknown = Entry { targets: None, is_guess: true, next_lookup: now };
            self.entries.entry(hop.clone()).or_insert(unknown).next_lookup = now + LONGEST_LIFETIME;
        }
        (targets, is_due)
    }

    /// Takes the result of a look-up.
    pub(crate) fn learn(&mut self, hop: &Hop, result: &Result<Located>) {
        let old = self.entries.remove(hop).filter(|entry| entry.targets.is_some());
        let earliest = Instant::now() + LEAST_LIFETIME;
        let latest = Instant::now() + LONGEST_LIFETIME;
        let entry = match (result, old) {
            (Ok(found), Some(old)) if found.is_guess && !old.is_guess => Some(Entry { next_lookup: earliest, ..old }),
            (Ok(Located { targets, valid_until, is_guess }), _) => Some(Entry {
                targets: Some(targets[..].into()),
                is_guess: *is_guess,
                next_lookup: valid_until.unwrap_or(latest).clamp(earliest, latest),
            }),
            (Err(error), old) => {
                self.failures += 1;
                let kept = if old.is_some() { "; its old addresses stay in use" } else { "" };
                tracing::warn!("cannot resolve {}: {error:#}{kept}", hop.name);
                old.map(|old| Entry { next_lookup: earliest, ..old })
            }
        };
        if let Some(entry) = entry {
            self.entries.insert(hop.clone(), entry);
        }
    }
}
