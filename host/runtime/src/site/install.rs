//! Puts a site into the store, when a node starts and on a reload.

use anyhow::Result;

use super::activation::{Candidate, act_on_change, note_change};
use super::reading::{Site, fingerprint};
use crate::config::{Config, Faults, Finding};
use crate::runner::Runner;
use crate::runner::choice::{Choice, advance};
use crate::store::Access;
use crate::transaction::Transaction;
use crate::wasm::{Instance, WIT_VERSION};

/// The fingerprint of the files that the stored site came from, and their warnings.
pub(crate) const SOURCE_KEY: &str = "source";

/// A site without faults.
pub(crate) struct Accepted {
    site: Site,
    fingerprint: String,
    pub(crate) warnings: Vec<Finding>,
}

impl Accepted {
    fn read(instance: &mut Instance, config: &Config, fingerprint: String) -> Result<Self> {
        let mut site = Site::read(instance, config)?;
        let warnings = Faults::unless_none(std::mem::take(&mut site.findings))?;
        Ok(Self { site, fingerprint, warnings })
    }

    /// As the active component reads it.
    pub(crate) fn by_active(runner: &mut Runner, config: &Config) -> Result<Self> {
        let active = runner.load_active()?;
        // Under the new limits, which may have been raised for these documents.
        let limited = config.without_bindings().into();
        let mut instance = Instance::new(active.instance.component, &limited, &runner.environment);
        Self::read(&mut instance, config, fingerprint(&active.info.sha256, config))
    }

    /// `more` writes in the same transaction.
    pub(crate) fn commit(
        &mut self,
        runner: &mut Runner,
        more: impl FnOnce(&mut Transaction) -> Result<()>,
    ) -> Result<()> {
        runner.with_store(Access::Exclusive, |transaction| {
            if self.write(transaction)? {
                advance(transaction)?;
            }
            more(transaction)
        })?;
        release_memory();
        Ok(())
    }

    /// Whether the stored site differed.
    fn write(&mut self, transaction: &mut Transaction) -> Result<bool> {
        // JSON has no form for a file name that is not UTF-8. Such a site is read at every start.
        if transaction.put_host_value(SOURCE_KEY, &(&self.fingerprint, &self.warnings), None).is_err() {
            transaction.changes.host.insert(SOURCE_KEY.into(), None);
        }
        let changed = self.site.write(transaction)?;
        if changed {
            note_change(transaction)?;
        }
        Ok(changed)
    }
}

/// A large site is read into many small blocks, which glibc would keep for the life of the process.
pub(crate) fn release_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The component that was swapped in, unless this host cannot run it.
fn swapped_in(choice: Option<Choice>) -> Option<String> {
    choice.map(|choice| choice.active).filter(|it| !it.built_in && it.wit_version == WIT_VERSION).map(|it| it.sha256)
}

/// [`crate::Host::install`].
pub(crate) fn install(runner: &mut Runner) -> Result<Vec<Finding>> {
    let earlier = runner.read(Choice::read)?;
    let bytes = match swapped_in(earlier.clone()) {
        Some(hash) => runner.stored_component(&hash)?,
        None => runner.runtime.built_in().1.to_vec(),
    };
    let mut candidate = Candidate::new(runner, bytes)?;
    let fingerprint = fingerprint(&candidate.info.sha256, &runner.config);
    let (mut accepted, warnings) = match runner.read(|store| store.host_value::<(String, _)>(SOURCE_KEY))? {
        Some((known, warnings)) if known == fingerprint => (None, warnings),
        _ => (Some(Accepted::read(&mut candidate.instance, &runner.config, fingerprint)?), Vec::new()),
    };
    // The site must not stand without a component, nor a new component meet the old site.
    runner.with_store(Access::Exclusive, |transaction| {
        let mut changed = match &mut accepted {
            Some(accepted) => accepted.write(transaction)?,
            None => false,
        };
        // One that was swapped in stays, even if that was a moment ago.
        if swapped_in(Choice::read(transaction)?).is_none() {
            changed |= candidate.activate(transaction)?;
        }
        if changed {
            advance(transaction)?;
        }
        Ok(())
    })?;
    let mut warnings = accepted.map_or(warnings, |accepted| accepted.warnings);
    if let Some(old) = earlier.map(|choice| choice.active).filter(|it| !it.built_in && it.wit_version != WIT_VERSION) {
        let cause = format!(
            "the component that was swapped in, {old}, was built for mcx:plugin@{}, so the built-in component takes over",
            old.wit_version
        );
        warnings.push(Finding::warning(&runner.config.file, cause));
    }
    drop(candidate);
    release_memory();
    act_on_change(runner)?;
    Ok(warnings)
}
