//! What each hop's name has led to, and which of its targets have failed lately.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::locate::{Hop, Located, Target};

/// A name is looked up again after its records' time to live, within these bounds.
const LEAST_LIFETIME: Duration = Duration::from_secs(1);
const LONGEST_LIFETIME: Duration = Duration::from_secs(30);
const UNUSED_AFTER: Duration = Duration::from_secs(3000);
/// How long a target that has failed is tried last.
const SUSPICION: Duration = Duration::from_secs(60);

struct Entry {
    targets: Option<Arc<[Target]>>,
    /// [`Located::is_guess`].
    is_guess: bool,
    next_lookup: Instant,
}

#[derive(Default)]
pub(crate) struct Directory {
    entries: HashMap<Hop, Entry>,
    suspects: HashMap<Target, Instant>,
    pub(crate) failures: u64,
}

impl Directory {
    /// A hop's targets if they are known, and whether to look it up now. Old ones serve until new ones are found.
    pub(crate) fn targets(&mut self, hop: &Hop) -> (Option<Arc<[Target]>>, bool) {
        if let Ok(address) = hop.name.parse() {
            return (Some([hop.at(address)].into()), false);
        }
        let (now, known) = (Instant::now(), self.entries.get(hop));
        let (targets, is_due) = (known.and_then(|it| it.targets.clone()), known.is_none_or(|it| it.next_lookup <= now));
        if is_due {
            self.entries.retain(|_, entry| entry.next_lookup + UNUSED_AFTER > now);
            let unknown = Entry { targets: None, is_guess: true, next_lookup: now };
            self.entries.entry(hop.clone()).or_insert(unknown).next_lookup = now + LONGEST_LIFETIME;
        }
        (targets, is_due)
    }

    /// Takes the result of a look-up.
    pub(crate) fn learn(&mut self, hop: &Hop, result: &Result<Located>) {
        let (now, old) = (Instant::now(), self.entries.remove(hop).filter(|entry| entry.targets.is_some()));
        let (earliest, latest) = (now + LEAST_LIFETIME, now + LONGEST_LIFETIME);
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
        self.entries.extend(entry.map(|entry| (hop.clone(), entry)));
    }

    pub(crate) fn suspect(&mut self, target: Target) {
        self.suspects.retain(|_, since| since.elapsed() < SUSPICION);
        self.suspects.insert(target, Instant::now());
    }

    /// The best of the targets that have not been tried. Of suspects, that is the one which failed longest ago.
    pub(crate) fn choose(&self, targets: &[Target], tried: &[Target]) -> Option<Target> {
        let failed = |target: &Target| self.suspects.get(target).filter(|since| since.elapsed() < SUSPICION);
        targets.iter().copied().filter(|target| !tried.contains(target)).min_by_key(failed)
    }
}
