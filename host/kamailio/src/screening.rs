//! A SIP worker's screen, which follows the snapshots that the module's own process publishes.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use mcx_host::snapshot::Screen;
use mcx_host::wit::AffiliationChange;

use crate::guard::guarded;
use crate::module::Module;
use crate::task::Task;

pub(crate) struct Screening {
    pub(crate) screen: Screen,
    /// Where the latest PUBLISH requests that were refused went. More of such a flood is refused unread.
    pub(crate) publish_uris: Vec<Vec<u8>>,
    /// [`crate::module::Shared::snapshots`] when it last looked.
    seen: u64,
}

thread_local! {
    static SCREENING: Cell<Option<Box<Screening>>> = const { Cell::new(None) };
}

/// Lends this process's screen. There is none until the site has been read. A panic drops it, and the next call makes another.
pub(crate) fn with<T>(module: &Module, work: impl FnOnce(&mut Screening) -> T) -> Option<T> {
    let mut screening = SCREENING.take();
    let latest = module.shared.snapshots.load(Relaxed);
    if screening.as_ref().map_or(0, |screening| screening.seen) != latest {
        guarded(|| follow(module, &mut screening, latest));
    }
    let result = screening.as_deref_mut().map(work);
    SCREENING.set(screening);
    result
}

fn follow(module: &Module, screening: &mut Option<Box<Screening>>, seen: u64) -> Result<()> {
    let snapshot = module.snapshot_channel.read()?;
    let before = screening.as_ref().map(|screening| screening.screen.component().to_owned());
    let screen = match screening.take().map(|screening| screening.screen) {
        Some(mut screen) => {
            screen.follow(snapshot);
            screen
        }
        None => Screen::new(&module.runtime, module.config().clone(), snapshot),
    };
    if before.as_deref() != Some(screen.component()) && module.is_sip_worker.load(Relaxed) {
        announce(module, &screen);
    }
    *screening = Some(Box::new(Screening { screen, publish_uris: Vec::new(), seen }));
    Ok(())
}

fn announce(module: &Module, screen: &Screen) {
    Task::Serving(mcx_host::Worker { pid: std::process::id(), component: screen.component().to_owned() }).post(module);
}

pub(crate) fn start_worker(module: &Module) {
    with(module, |screening| announce(module, &screening.screen));
    module.is_sip_worker.store(true, Relaxed);
}

/// Leaves a change to the module's own process, unless the site rules it out or too many wait.
pub(crate) fn report(module: &Module, change: AffiliationChange) -> bool {
    if let Some(cause) = with(module, |screening| screening.screen.check_change(&change)).flatten() {
        mcx_host::log_refusal(&change, &cause);
        return false;
    }
    // Retries make up for a return to coverage that is dropped, so those leave room for the other changes.
    let limit = module.config().limits.queue * if change.change == mcx_host::wit::Change::InCoverage { 1 } else { 2 };
    if module.shared.changes.fetch_add(1, Relaxed) < limit && Task::Change(change.clone()).post(module) {
        return true;
    }
    module.shared.changes.fetch_sub(1, Relaxed);
    mcx_host::log_refusal(&change, "too many wait for the store, or shared memory is full");
    false
}
