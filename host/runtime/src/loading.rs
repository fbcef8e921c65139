//! Puts a site into the store, when a node starts and on a reload.

use anyhow::Result;

use crate::choice::advance;
use crate::instance::Instance;
use crate::lifecycle::activate_by_default;
use crate::site::{Site, fingerprint};
use crate::site_change;
use crate::store::Access;
use crate::transaction::Transaction;
use crate::{Config, Faults, Finding, Host, Options, Runtime};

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

    /// Whether the stored site differed.
    fn write(&mut self, transaction: &mut Transaction) -> Result<bool> {
        // JSON has no form for a file name that is not UTF-8. Such a site is read at every start.
        if transaction.put_host_value(SOURCE_KEY, &(&self.fingerprint, &self.warnings), None).is_err() {
            transaction.changes.host.insert(SOURCE_KEY.into(), None);
        }
        let changed = self.site.write(transaction)?;
        changed.then(|| site_change::note(transaction)).transpose()?;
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

impl Host {
    /// Opens the store, loads the documents into it, and starts a new node: all that a single process needs.
    pub fn start(runtime: &Runtime, config: Config) -> Result<Self> {
        let mut host = Self::open(runtime, config, Options::node())?;
        host.install()?.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(host)
    }

    /// What a node does when it starts: loads the documents, and unless a component was swapped in, makes the
    /// built-in one active. It gives the warnings; the error of a broken site is [`Faults`].
    ///
    /// Documents that the store already holds are not read again, so a large site restarts quickly.
    pub fn install(&mut self) -> Result<Vec<Finding>> {
        let mut candidate = self.first_candidate()?;
        let fingerprint = fingerprint(&candidate.info.sha256, &self.config);
        let (mut accepted, warnings) = match self.read(|store| store.host_value::<(String, _)>(SOURCE_KEY))? {
            Some((known, warnings)) if known == fingerprint => (None, warnings),
            _ => (Some(Accepted::read(&mut candidate.instance, &self.config, fingerprint)?), Vec::new()),
        };
        // The site must not stand without a component, nor a new component meet the old site.
        self.transaction.run(Access::Exclusive, self.environment.now(), |transaction| {
            let changed = accepted.as_mut().map_or(Ok(false), |accepted| accepted.write(transaction))?;
            (activate_by_default(transaction, &candidate)? || changed).then(|| advance(transaction)).transpose()
        })?;
        let warnings = accepted.map_or(warnings, |accepted| accepted.warnings);
        drop(candidate);
        release_memory();
        self.act_on_change()?;
        Ok(warnings)
    }

    /// Frees the memory of the `[[binding]]` tables, once the site is loaded. See [`Config::without_bindings`].
    pub fn forget_bindings(&mut self) {
        (self.config, self.serving) = (self.config.without_bindings().into(), None);
        release_memory();
    }

    /// The half of [`Host::reload`] that is in the store: the documents and the component's keys. No process changes its
    /// host's keys.
    pub fn reload_site(&mut self) -> Result<Vec<Finding>> {
        let mut accepted = self.read_site(&Config::load(&self.config.file)?)?;
        self.commit_site(&mut accepted, |_| Ok(()))?;
        self.act_on_change()?;
        Ok(accepted.warnings)
    }

    pub(crate) fn read_site(&mut self, config: &Config) -> Result<Accepted> {
        let active = self.load_active()?;
        // Under the new limits, which may have been raised for these documents.
        let limited = config.without_bindings().into();
        let mut instance = Instance::new(active.instance.component, &limited, &self.environment);
        Accepted::read(&mut instance, config, fingerprint(&active.info.sha256, config))
    }

    /// `more` writes in the same transaction.
    pub(crate) fn commit_site(
        &mut self,
        accepted: &mut Accepted,
        more: impl FnOnce(&mut Transaction) -> Result<()>,
    ) -> Result<()> {
        self.transaction.run(Access::Exclusive, self.environment.now(), |transaction| {
            if accepted.write(transaction)? {
                advance(transaction)?;
            }
            more(transaction)
        })?;
        release_memory();
        Ok(())
    }
}
