//! What is made before the fork, and every process inherits.

use std::collections::BTreeMap;
use std::ffi::{CString, c_int};
use std::hash::{Hash, Hasher};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mcx_host::{Config, Environment, Host, Options, Runtime, System};

use crate::kamailio::kamailio;
use crate::queue::Queue;

/// How long a hop that refused TCP is spared the attempt, in milliseconds.
const UDP_ONLY_MEMORY: u64 = 60_000;
const REMEMBERED_HOPS: usize = 4096;

/// In shared memory. All zeros is its empty state.
pub(crate) struct Shared {
    /// Any process may take these.
    pub(crate) outcomes: Queue,
    /// For the module's own process.
    pub(crate) tasks: Queue,
    /// Requests that came while the component was at work, for the same process.
    pub(crate) requests: Queue,
    /// How many requests are at work or waiting.
    pub(crate) busy: AtomicUsize,
    /// [`mcx_host::Backlog::is_behind`].
    pub(crate) is_behind: AtomicBool,
    /// Grows with each swap and reload.
    pub(crate) generation: AtomicU64,
    /// The hash of a hop, and until when it gets only UDP.
    udp_only: [(AtomicU64, AtomicU64); REMEMBERED_HOPS],
}

pub(crate) struct Module {
    pub(crate) shared: &'static Shared,
    runtime: Runtime,
    as_read: Config,
    installed: OnceLock<Config>,
    node: Option<String>,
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
        let (as_read, runtime) = (Config::load(file.as_ref())?, Runtime::new(mcx_builtin::COMPONENT)?);
        let mut counters = BTreeMap::new();
        let own =
            Host::COUNTERS.into_iter().chain(["udp_fallbacks", "send_failures", "queue_overflows"]).map(str::to_owned);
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
            as_read,
            installed: OnceLock::new(),
            node: Options::node().node,
            counters,
            wakeup,
        });
        Ok(())
    }

    /// The connection that this opens is closed again, since none may cross the fork.
    pub(crate) fn install(&self, contact: Option<String>) -> Result<()> {
        let mut config = self.as_read.clone();
        config.sip.contact = config.sip.contact.or(contact);
        self.installed.get_or_init(|| config);
        self.open(true)?.install()?.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(())
    }

    pub(crate) fn config(&self) -> &Config {
        self.installed.get().unwrap_or(&self.as_read)
    }

    pub(crate) fn open(&self, sends: bool) -> Result<Host> {
        Host::open(
            &self.runtime,
            self.config().clone(),
            Options { node: self.node.clone().filter(|_| sends), ..Options::command() },
        )
    }

    pub(crate) fn count(&self, name: &str, amount: u64) {
        self.counters.get(name).iter().for_each(|counter| (kamailio().count)(**counter, amount as _));
    }

    /// The sums over all processes.
    pub(crate) fn counts(&self) -> BTreeMap<String, u64> {
        self.counters.iter().map(|(name, counter)| (name.clone(), (kamailio().counted)(*counter) as u64)).collect()
    }

    pub(crate) fn wake(&self) {
        // SAFETY: the descriptor is open.
        unsafe { libc::eventfd_write(self.wakeup.as_raw_fd(), 1) };
    }

    /// Until [`Module::wake`] is called, or `patience` has passed.
    pub(crate) fn wait(&self, patience: Duration) {
        let mut wakeup = libc::pollfd { fd: self.wakeup.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: both pointers are to live values, and the descriptor is open.
        unsafe {
            if libc::poll(&mut wakeup, 1, patience.as_millis() as c_int) > 0 {
                libc::eventfd_read(wakeup.fd, &mut 0);
            }
        }
    }
}

impl Shared {
    fn slot(&self, hop: &str) -> (u64, &(AtomicU64, AtomicU64)) {
        let mut hasher = std::hash::DefaultHasher::new();
        hop.hash(&mut hasher);
        (hasher.finish(), &self.udp_only[hasher.finish() as usize % REMEMBERED_HOPS])
    }

    pub(crate) fn is_udp_only(&self, hop: &str) -> bool {
        let (hash, (known, until)) = self.slot(hop);
        known.load(Relaxed) == hash && until.load(Relaxed) > System.now()
    }

    pub(crate) fn remember_udp_only(&self, hop: &str) {
        if !self.is_udp_only(hop) {
            tracing::warn!("TCP to {hop} failed, so large requests go there over UDP");
            let (hash, (known, until)) = self.slot(hop);
            known.store(hash, Relaxed);
            until.store(System.now() + UDP_ONLY_MEMORY, Relaxed);
        }
    }
}
