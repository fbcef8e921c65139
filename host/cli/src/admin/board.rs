//! The long poll by which consoles follow what stands. However many are open, one task reads the store for them all,
//! and it runs only while some are.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Notify;

use super::Admin;
use super::survey::{Picture, Survey};
use crate::backend::{Backend, Failure};

/// Between two readings of the store.
const INTERVAL: Duration = Duration::from_millis(300);
/// A console that hears nothing for much longer has lost the server.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// The task ends when nobody has asked for this long.
const LINGERING: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Board {
    inner: Mutex<Inner>,
    was_read: Notify,
    is_wanted_now: Notify,
}

#[derive(Default)]
struct Inner {
    picture: Picture,
    /// When the store was last read, or why it could not be.
    reading: Option<Result<Instant, String>>,
    /// None while the task does not run.
    last_asked: Option<Instant>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Position {
    after: Option<String>,
}

impl Board {
    fn inner(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// An operator should see their own action at once.
    pub(super) fn hurry(&self) {
        self.is_wanted_now.notify_one();
    }

    async fn keep_reading(self: Arc<Self>, backend: Backend) {
        loop {
            let wishes = self.inner().picture.to_count();
            let survey = backend.run(move |host| Survey::take(host, &wishes)).await;
            {
                let mut inner = self.inner();
                if inner.last_asked.take_if(|asked| asked.elapsed() > LINGERING).is_some() {
                    inner.reading = None;
                    return;
                }
                let taken = survey.map(|survey| inner.picture.take_in(survey));
                inner.reading = Some(taken.map(|()| Instant::now()).map_err(|error| format!("{error:#}")));
            }
            self.was_read.notify_waiters();
            let _ = tokio::time::timeout(INTERVAL, self.is_wanted_now.notified()).await;
        }
    }
}

pub(super) async fn follow(
    State(Admin { board, live, .. }): State<Admin>,
    position: Result<Query<Position>, QueryRejection>,
) -> Result<Json<Value>, Failure> {
    let (Query(Position { after }), start) = (position?, Instant::now());
    if board.inner().last_asked.replace(start).is_none() {
        tokio::spawn(board.clone().keep_reading(live));
    }
    loop {
        let was_read = board.was_read.notified();
        let is_late = start.elapsed() >= LONGEST_WAIT;
        {
            let Inner { picture, reading, .. } = &*board.inner();
            let unavailable = |cause: &str| Err(Failure(StatusCode::SERVICE_UNAVAILABLE, cause.to_owned()));
            match reading {
                Some(Err(cause)) => return unavailable(cause),
                // A hung store must not look like a quiet day.
                Some(Ok(when)) if when.elapsed() < LONGEST_WAIT => {
                    if is_late || after.as_deref() != Some(&picture.version()) {
                        return Ok(Json(picture.since(after.as_deref())));
                    }
                }
                _ if is_late => return unavailable("the store is slow to answer"),
                _ => {}
            }
        }
        let _ = tokio::time::timeout(LONGEST_WAIT.saturating_sub(start.elapsed()), was_read).await;
    }
}
