//! The LMR queue. An entry stays until a gateway acknowledges it, or the radio must be told something else.

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use crate::event::subject::SubjectId;
use crate::event::{Context, Instant, SECOND};
use crate::sip::response::Response;
use crate::stored::decode;

const LAST_ID_KEY: &str = "radio-last";
const PREFIX: &str = "radio ";
/// How long after its withdrawal an entry can still be acknowledged.
const WITHDRAWN_LIFETIME: u64 = 3600 * SECOND;

#[derive(Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) id: u64,
    pub(crate) queued: Instant,
    pub(crate) user: Uri,
    pub(crate) content: Content,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Content {
    /// Whatever is pending for the radio on this subject when the gateway reads it.
    Subject(SubjectId),
    Refusal {
        service: Service,
        group: Uri,
        cause: String,
    },
}

/// An entry that has left the queue unacknowledged. The gateway may have read it before, and told the radio.
#[derive(Serialize, Deserialize)]
pub(crate) struct Withdrawn {
    pub(crate) user: Uri,
    pub(crate) subject: SubjectId,
    /// What it said of the subject.
    pub(crate) stands: bool,
}

fn withdrawn_key(id: u64) -> String {
    format!("radio-withdrawn {id}")
}

pub(super) fn key(id: u64) -> String {
    format!("{PREFIX}{id:020}")
}

/// Oldest first. Each is decoded in its turn.
pub(crate) fn entries(cx: &Context) -> impl Iterator<Item = Entry> {
    cx.host.scan(PREFIX).into_iter().filter_map(|(key, bytes)| decode(cx.host, &key, &bytes))
}

pub(crate) fn entry(cx: &Context, id: u64) -> Option<Entry> {
    cx.get(&key(id))
}

fn next_id(cx: &Context) -> u64 {
    // IDs are never used again, and the clock is above any count that may have been lost.
    let last = cx.host.get(LAST_ID_KEY).map_or(0, |bytes| decode(cx.host, LAST_ID_KEY, &bytes).unwrap_or(cx.now));
    cx.put(LAST_ID_KEY, &(last + 1));
    last + 1
}

fn push(cx: &Context, user: &Uri, content: Content, expires: Option<Instant>) -> u64 {
    let id = next_id(cx);
    cx.put_until(&key(id), &Entry { id, queued: cx.now, user: user.clone(), content }, expires);
    id
}

pub(crate) fn push_subject(cx: &Context, user: &Uri, subject: &SubjectId) -> u64 {
    push(cx, user, Content::Subject(subject.clone()), None)
}

pub(crate) fn push_refusal(cx: &Context, service: Service, user: &Uri, group: &Uri, response: &Response) {
    let cause = format!("{} {}", response.status, response.cause());
    let expires = cx.after_seconds(cx.site.settings.policy.cancellation_retry_seconds);
    push(cx, user, Content::Refusal { service, group: group.clone(), cause }, Some(expires));
}

/// The entry is no longer true. `stands` is what it said of its subject, unless it was a receipt.
pub(super) fn withdraw(cx: &Context, id: u64, stands: Option<bool>) {
    if let Some(stands) = stands
        && let Some(Entry { user, content: Content::Subject(subject), .. }) = entry(cx, id)
    {
        cx.put_until(&withdrawn_key(id), &Withdrawn { user, subject, stands }, Some(cx.now + WITHDRAWN_LIFETIME));
    }
    remove(cx, id);
}

pub(crate) fn take_withdrawn(cx: &Context, id: u64) -> Option<Withdrawn> {
    let withdrawn = cx.get(&withdrawn_key(id))?;
    cx.delete(&withdrawn_key(id));
    Some(withdrawn)
}

pub(crate) fn remove(cx: &Context, id: u64) {
    cx.delete(&key(id));
}
