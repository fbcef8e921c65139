//! Webhooks, as the Standard Webhooks specification has them.
//!
//! Each of the component's notices becomes one stored message for each receiver, in the transaction of its event.
//! A [`Dispatcher`] sends them later, on threads of its own, and removes each when its receiver has taken it.

mod dispatcher;
mod outbox;
mod queue;
mod receiver;
mod schedule;
mod succession;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::control_room::{Cancellation, Notice};
use crate::instance::Allowance;
use crate::{Environment, Host, System, json};
pub use dispatcher::Dispatcher;
pub(crate) use queue::Route;
pub use receiver::Receiver;

const NOTICE_PREFIX: &str = "notice ";

/// One event, as every receiver gets it at every attempt.
#[derive(Clone, Serialize, Deserialize)]
pub struct Message {
    /// Its `webhook-id`.
    pub id: String,
    /// A receiver gets the messages about one user in order.
    user: String,
    body: String,
}

impl Message {
    fn new(environment: &dyn Environment, kind: &str, time: u64, data: Value) -> Self {
        Self {
            id: format!("msg_{:016x}{:016x}", environment.random(), environment.random()),
            user: data["user"].as_str().unwrap_or_default().to_owned(),
            body: json!({ "type": kind, "timestamp": json::time(time), "data": data }).to_string(),
        }
    }

    /// An event of the type `test`, which tells of no alert.
    pub fn test() -> Self {
        Self::new(&System, "test", System.now(), json!({ "text": "This is a test. There is no emergency." }))
    }

    fn of(environment: &dyn Environment, now: u64, notice: &Notice) -> Self {
        let (kind, time, mut data, more) = match notice {
            Notice::Raised((alert, is_repeat)) => {
                ("alert.raised", now, json::alert(alert), json!({ "repeat": is_repeat }))
            }
            Notice::Acknowledged(alert) => ("alert.acknowledged", now, json::alert(alert), json!({})),
            Notice::Modified(alert) => ("alert.modified", now, json::alert(alert), json!({})),
            Notice::Cancelled(Cancellation { alert, by, is_by_operator, reason }) => {
                let cancelled = json!({ "by": by, "by_operator": is_by_operator, "reason": reason });
                ("alert.cancelled", now, json::alert(alert), json!({ "cancelled": cancelled }))
            }
            Notice::Refused(refusal) => ("alert.refused", refusal.time, json::refusal(refusal), json!({})),
        };
        more.as_object().into_iter().flatten().for_each(|(name, value)| data[name] = value.clone());
        Self::new(environment, kind, time, data)
    }
}

/// How one receiver fares, as the node that sends to it last said.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// How many messages it has yet to take.
    pub pending: usize,
    /// Why the latest attempt failed, for as long as a message that has failed is pending.
    pub failure: Option<String>,
}

impl Host {
    /// Takes them out of the writes of the call that has just returned.
    pub(crate) fn take_notices(&mut self) -> Vec<Vec<u8>> {
        let notices = self.transaction.call.extract_if(.., |key, _| key.starts_with(NOTICE_PREFIX));
        notices.filter_map(|(_, write)| Some(write?.value)).collect()
    }

    /// A notice that cannot be read costs its webhooks, and never its alert.
    pub(crate) fn queue_webhooks(&mut self, notices: &[Vec<u8>]) -> Result<()> {
        let Self { serving: Some(serving), transaction, receivers, environment, .. } = self else { return Ok(()) };
        for value in notices.iter().filter(|_| !receivers.is_empty()) {
            let read = serving.instance.call(transaction, Allowance::Event, |exports, store| {
                exports.control_room().map_or(Ok(None), |guest| guest.call_read_notice(store, value))
            });
            match read.map(|(notice, _)| notice) {
                Ok(Some(notice)) => {
                    let message = Message::of(&**environment, transaction.now, &notice);
                    receivers.iter().try_for_each(|receiver| outbox::push(transaction, receiver, &message))?;
                }
                Err(error) if transaction.failure.is_some() => return Err(error),
                Err(error) => tracing::error!("an event has no webhook: {error:#}"),
                Ok(None) => tracing::error!("an event has no webhook: the component cannot read its own notice"),
            }
        }
        Ok(())
    }

    /// For each of [`crate::Config::webhooks`]. None while no node sends to it.
    pub fn webhook_progress(&mut self) -> Result<Vec<Option<Progress>>> {
        let config = self.config.clone();
        self.read(|transaction| {
            config
                .webhooks
                .iter()
                .map(|it| Ok(outbox::lease(transaction, &it.key)?.map(|lease| lease.progress)))
                .collect()
        })
    }
}
