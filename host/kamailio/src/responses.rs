//! Responses to our requests, from the process that has read them to the module's own.

use mcx_host::wit::Response;
use mcx_sip::AttemptId;
use mcx_sip::message::{self, Message};
use serde_bytes::Bytes;

use crate::module::Module;

/// In place of a status: tm's transaction has timed out. `mcx.h` has the same.
const TIMED_OUT: u16 = 0;

/// `raw` is empty unless someone waits for the response. One that finds shared memory full is lost, and its request
/// times out.
pub(crate) fn post(module: &Module, id: AttemptId, status: u16, raw: &[u8]) {
    if raw.is_empty() && module.shared.statuses.push([status.into(), id.0]) {
        return;
    }
    module.shared.responses.push(&(id.0, status, Bytes::new(raw)));
    if !raw.is_empty() {
        module.wake();
    }
}

/// Passes on all that have been posted. None is a timeout.
pub(crate) fn drain(module: &Module, mut take: impl FnMut(AttemptId, Option<Response>)) {
    let status_only = |status| (status != TIMED_OUT).then(|| message::status_only(status));
    while let Some([status, id]) = module.shared.statuses.pop() {
        take(AttemptId(id), status_only(status as u16));
    }
    module.shared.responses.drain(|bytes| {
        let Ok((id, status, raw)) = postcard::from_bytes::<(u64, u16, &Bytes)>(bytes) else { return };
        let whole = if raw.is_empty() { None } else { Message::parse(raw).ok().and_then(message::response) };
        take(AttemptId(id), whole.or_else(|| status_only(status)));
    });
}
