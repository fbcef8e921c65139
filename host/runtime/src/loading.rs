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
struct Accepted {
    site: Site,
    fingerprint: String,
    warnings: Vec<Finding>,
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

    /// Reads the configuration file and the documents again, all or nothing. Every host of the store follows.
    /// The tables that belong to the host, such as `[sip]`, take effect only at a restart.
    pub fn reload(&mut self) -> Result<Vec<Finding>> {
        let (config, mut active) = (Config::load(&self.config.file)?, self.load_active()?);
        let mut accepted = Accepted::read(&mut active.instance, &config, fingerprint(&active.info.sha256, &config))?;
        drop((config, active));
        self.transaction.run(Access::Exclusive, self.environment.now(), |transaction| {
            accepted.write(transaction)?.then(|| advance(transaction)).transpose()
        })?;
        release_memory();
        self.act_on_change()?;
        self.await_snapshots();
        Ok(accepted.warnings)
    }
}
