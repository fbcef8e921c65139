//! What is made before the fork, and every process inherits.

use std::collections::BTreeMap;
use std::ffi::{CString, c_int};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mcx_host::config::Sip;
use mcx_host::snapshot::Snapshot;
use mcx_host::store::{Memory, Outage};
use mcx_host::{Config, Host, Options, Runtime, engine};

use crate::kamailio::{Str, kamailio};
use crate::loopback_secret::LoopbackSecret;
use crate::queue::Queue;
use crate::ring::Ring;
use crate::snapshot_channel::SnapshotChannel;

/// In shared memory. All zeros is its empty state.
pub(crate) struct Shared {
    /// For the module's own process, as are the next two.
    pub(crate) tasks: Queue,
    /// The responses to our requests of which only the status is wanted. The queue, which allocates, would cost slow
    /// radios 3% more.
    pub(crate) statuses: Ring,
    /// Whole responses, and the statuses for which the ring had no room.
    pub(crate) responses: Queue,
    /// How many requests are at work or waiting.
    pub(crate) busy: AtomicUsize,
    /// How many changes of affiliation are.
    pub(crate) changes: AtomicUsize,
    /// [`engine::Engine::room`], or 0 until that is known.
    pub(crate) room: AtomicUsize,
    /// [`engine::Engine::is_stalled`].
    pub(crate) is_stalled: AtomicBool,
    /// How many snapshots have been published.
    pub(crate) snapshots: AtomicU64,
}

pub(crate) struct Module {
    pub(crate) shared: &'static Shared,
    pub(crate) runtime: Runtime,
    pub(crate) snapshot_channel: SnapshotChannel,
    pub(crate) loopback_secret: LoopbackSecret,
    scripts_hop: OnceLock<Option<String>>,
    /// Like the next, it lacks the bindings, or every process would hold them for its life.
    as_read: Arc<Config>,
    with_contact: OnceLock<Arc<Config>>,
    /// [`Config::settings`], with the bindings.
    settings: Arc<str>,
    /// The site was loaded into the store before the fork.
    pub(crate) is_installed: AtomicBool,
    /// The script may let subscribers reach `mcx_handle()`.
    trusts_subscribers: AtomicBool,
    /// Of this process.
    pub(crate) is_sip_worker: AtomicBool,
    counters: BTreeMap<String, c_int>,
    /// An eventfd that wakes the module's own process.
    wakeup: OwnedFd,
}

static MODULE: OnceLock<Module> = OnceLock::new();

impl Module {
    pub(crate) fn get() -> Result<&'static Self> {
        MODULE.get().context("the module is not configured")
    }

    pub(crate) fn configure(file: &str) -> Result<()> {
        let whole = Config::load(file.as_ref())?;
        let runtime = Runtime::new(mcx_builtin::COMPONENT)?;
        let as_read = whole.without_bindings();
        let mut counters = BTreeMap::new();
        let own =
            Host::COUNTERS.iter().chain(engine::COUNTERS).chain(&["send_failures"]).map(|name| (*name).to_owned());
        for name in runtime.describe(&as_read)?.counters.into_iter().chain(own) {
            let counter = (kamailio().add_counter)(CString::new(name.clone())?.as_ptr());
            ensure!(counter >= 0, "cannot register the counter {name}");
            counters.insert(name, counter);
        }
        let memory = (kamailio().allocate)(size_of::<Shared>()).cast::<Shared>();
        // SAFETY: `eventfd` takes no pointer.
        let wakeup = unsafe { libc::eventfd(0, libc::EFD_NONBLOCK | libc::EFD_CLOEXEC) };
        ensure!(!memory.is_null() && wakeup >= 0, "out of shared memory or of file descriptors");
        // SAFETY: both are new and ours. The memory is large enough, is never freed, and is valid as zeros.
        let (shared, wakeup) = unsafe {
            memory.write_bytes(0, 1);
            (&*memory, OwnedFd::from_raw_fd(wakeup))
        };
        let _ = MODULE.set(Self {
            shared,
            runtime,
            snapshot_channel: SnapshotChannel::new()?,
            loopback_secret: LoopbackSecret::new(),
            scripts_hop: OnceLock::new(),
            as_read: as_read.into(),
            with_contact: OnceLock::new(),
            settings: whole.settings,
            is_installed: false.into(),
            trusts_subscribers: false.into(),
            is_sip_worker: false.into(),
            counters,
            wakeup,
        });
        Ok(())
    }

    /// The connection that this opens is closed again, since none may cross the fork.
    pub(crate) fn install(
        &self,
        contact: Option<String>,
        scripts_hop: Option<String>,
        trusts_subscribers: bool,
    ) -> Result<()> {
        let mut config = Config::clone(&self.as_read);
        config.sip.contact = config.sip.contact.or(contact);
        self.trusts_subscribers.store(trusts_subscribers, Relaxed);
        self.warn_of_trusted_subscribers(&config.sip);
        config.sip.next_hop = config.sip.next_hop.or(scripts_hop.clone());
        let _ = self.scripts_hop.set(scripts_hop);
        self.with_contact.get_or_init(|| config.into());
        let install = |options| {
            let mut host = Host::open(&self.runtime, self.whole_config(), options)?;
            let warnings = host.install()?;
            host.forget_bindings();
            Ok((warnings, host.snapshot()))
        };
        let error = match install(Options::command()) {
            Ok((warnings, Ok(snapshot))) => {
                for warning in &warnings {
                    tracing::warn!("{warning}");
                }
                self.is_installed.store(true, Relaxed);
                return self.publish(&snapshot);
            }
            Err(error) if Outage::of(&error).is_none() => return Err(error),
            Err(error) | Ok((_, Err(error))) => error,
        };
        tracing::error!("Kamailio starts without the store, and mcx answers 500 until that serves: {error:#}");
        // Meanwhile the files say which requests are ours.
        self.publish(&install(Options { store: Some(Box::new(Memory::default())), ..Options::command() })?.1?)
    }

    pub(crate) fn warn_of_trusted_subscribers(&self, sip: &Sip) {
        if self.trusts_subscribers.load(Relaxed) && !sip.trusted.is_empty() {
            let trusted: Vec<_> = sip.trusted.iter().map(ToString::to_string).collect();
            tracing::error!(
                "UNSAFE: this proxy has subscribers, and mcx_handle() believes any P-Asserted-Identity from {}, with no \
                 password. A subscriber there can raise and cancel alerts as any user. Use mcx.cfg or mcx_handle_as(), \
                 and set sip.trusted = []; or, if the script lets only peers reach mcx_handle(), set the parameter peers_only",
                trusted.join(", ")
            );
        }
    }

    pub(crate) fn publish(&self, snapshot: &Snapshot) -> Result<()> {
        self.snapshot_channel.publish(snapshot, self.shared.snapshots.load(Relaxed) > 0)?;
        self.shared.snapshots.fetch_add(1, Relaxed);
        Ok(())
    }

    /// As it was at the start. Only the module's own process learns what a reload changes.
    pub(crate) fn config(&self) -> &Arc<Config> {
        self.with_contact.get().unwrap_or(&self.as_read)
    }

    /// With the bindings.
    pub(crate) fn whole_config(&self) -> Config {
        let mut config = Config::clone(self.config());
        config.settings = self.settings.clone();
        config
    }

    pub(crate) fn has_fixed_contact(&self) -> bool {
        self.as_read.sip.contact.is_some()
    }

    /// The [`LoopbackSecret`], if a request to this hop comes back into the script.
    pub(crate) fn own_header_lines(&self, hop: &str) -> &[u8] {
        match self.scripts_hop.get() {
            Some(Some(own)) if own == hop || (kamailio().is_own_socket)(Str::of(hop)) != 0 => {
                self.loopback_secret.line()
            }
            _ => &[],
        }
    }

    pub(crate) fn count(&self, name: &str, amount: u64) {
        if let Some(counter) = self.counters.get(name) {
            (kamailio().count)(*counter, amount as _);
        }
    }

    /// The sums over all processes.
    pub(crate) fn counts(&self) -> BTreeMap<String, u64> {
        self.counters.iter().map(|(name, counter)| (name.clone(), (kamailio().counted)(*counter) as u64)).collect()
    }

    pub(crate) fn wake(&self) {
        // SAFETY: the descriptor is open.
        unsafe { libc::eventfd_write(self.wakeup.as_raw_fd(), 1) };
    }

    /// Until [`Module::wake`] is called, or `timeout` has passed.
    pub(crate) fn wait(&self, timeout: Duration) {
        let mut wakeup = libc::pollfd { fd: self.wakeup.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: both pointers are to live values, and the descriptor is open.
        unsafe {
            if libc::poll(&mut wakeup, 1, timeout.as_millis() as c_int) > 0 {
                libc::eventfd_read(wakeup.fd, &mut 0);
            }
        }
    }
}
