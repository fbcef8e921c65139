//! `/v1/board`: the long poll by which consoles follow what stands. However many are open, one task reads the store
//! for them all, and it runs only while some are.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use serde_json::Value;
use tokio::sync::Notify;

use super::live_view::{LiveView, Reading};
use crate::error::ApiError;
use crate::host_thread::HostThread;

/// Between two readings of the store.
const INTERVAL: Duration = Duration::from_millis(300);
/// A console that hears nothing for much longer has lost the server.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// The task ends when nobody has asked for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct LongPoll {
    inner: Mutex<Inner>,
    was_read: Notify,
    is_wanted_now: Notify,
}

#[derive(Default)]
struct Inner {
    view: LiveView,
    /// When the store was last read, or why it could not be.
    last_read: Option<Result<Instant, String>>,
    /// None while the task does not run.
    last_asked: Option<Instant>,
}

impl LongPoll {
    fn inner(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// An operator should see their own action at once.
    pub(super) fn refresh_now(&self) {
        self.is_wanted_now.notify_one();
    }

    /// Waits until the view differs from the version `after`, or for [`LONGEST_WAIT`].
    pub(super) async fn changes_since(
        self: Arc<Self>,
        after: Option<&str>,
        host: HostThread,
    ) -> Result<Value, ApiError> {
        let start = Instant::now();
        let is_reading = self.inner().last_asked.replace(start).is_some();
        if !is_reading {
            tokio::spawn(self.clone().keep_reading(host));
        }
        loop {
            let was_read = self.was_read.notified();
            let is_late = start.elapsed() >= LONGEST_WAIT;
            {
                let Inner { view, last_read, .. } = &*self.inner();
                let unavailable = |cause: &str| Err(ApiError(StatusCode::SERVICE_UNAVAILABLE, cause.to_owned()));
                let has_changed = after != Some(&view.version());
                match last_read {
                    Some(Err(cause)) => return unavailable(cause),
                    Some(Ok(when)) if when.elapsed() < LONGEST_WAIT && (has_changed || is_late) => {
                        return Ok(view.since(after));
                    }
                    // A hung store must not look like a quiet day.
                    _ if is_late => return unavailable("the store is slow to answer"),
                    _ => {}
                }
            }
            let _ = tokio::time::timeout(LONGEST_WAIT.saturating_sub(start.elapsed()), was_read).await;
        }
    }

    async fn keep_reading(self: Arc<Self>, host: HostThread) {
        loop {
            let to_count = self.inner().view.to_count();
            let reading = host.call(move |host| Reading::take(host, &to_count)).await;
            {
                let mut inner = self.inner();
                if inner.last_asked.is_some_and(|asked| asked.elapsed() > IDLE_TIMEOUT) {
                    inner.last_asked = None;
                    inner.last_read = None;
                    return;
                }
                match reading {
                    Ok(reading) => {
                        inner.view.update(reading);
                        inner.last_read = Some(Ok(Instant::now()));
                    }
                    Err(error) => inner.last_read = Some(Err(format!("{error:#}"))),
                }
            }
            self.was_read.notify_waiters();
            let _ = tokio::time::timeout(INTERVAL, self.is_wanted_now.notified()).await;
        }
    }
}
