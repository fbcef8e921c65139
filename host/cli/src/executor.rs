//! Runs a command's asynchronous part, and tells it when to stop.

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

pub(crate) fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(work);
    // A drop would wait for a look-up or a reload that hangs.
    runtime.shutdown_background();
    result
}

/// Completes on SIGTERM or SIGINT, from the moment of this call.
pub(crate) fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    })
}
