//! Requests that go in a transaction of tm's.

use std::fmt::Write;
use std::sync::Arc;

use mcx_host::Action;
use mcx_host::wit::Dialog;
use mcx_sip::{Request, Sent, message};

use crate::kamailio::{Str, TmId, TmRequest, kamailio};
use crate::module::Module;

/// Fewer copies than this save less than a [`Cork`] costs.
const WORTH_A_CORK: usize = 4;

/// While it lasts, copies for the next hop share packets. tm writes each by itself, and the kernel's work on a packet is
/// the largest cost of a notification.
pub(crate) struct Cork;

impl Cork {
    pub(crate) fn if_worthwhile(module: &Module, actions: &[Action]) -> Option<Self> {
        let sent = actions.iter().filter_map(|action| if let Action::Send(it) = action { Some(it) } else { None });
        sent.flat_map(|it| &it.copies).filter(|copy| copy.destination.is_none()).nth(WORTH_A_CORK - 1)?;
        (kamailio().cork)(Str::of(module.config().sip.next_hop.as_ref()?));
        Some(Self)
    }
}

impl Drop for Cork {
    fn drop(&mut self) {
        (kamailio().uncork)();
    }
}

/// Buffers that are kept from one request to the next.
#[derive(Default)]
pub(crate) struct Tm {
    unique: String,
    headers: Vec<u8>,
    body: Vec<u8>,
}

impl Tm {
    pub(crate) fn send(&mut self, module: &Module, hop: &str, request: &Request<Arc<str>>) -> Sent {
        let Request { outgoing, copy, id, .. } = *request;
        // tm gives each attempt a new branch, so with the same Call-ID a second would be refused as merged.
        self.unique.clear();
        let _ = write!(self.unique, "{:016x}", id.0);
        self.headers.clear();
        self.headers.extend_from_slice(module.own_header_lines(hop));
        self.headers.extend_from_slice(request.header_lines);
        self.body.clear();
        for piece in message::body_of(outgoing, copy) {
            self.body.extend_from_slice(piece);
        }
        let dialog = outgoing.dialog.as_ref();
        let either = |field: fn(&Dialog) -> &String, otherwise| Str::of(dialog.map_or(otherwise, field));
        let mut request = TmRequest {
            method: Str::of(&outgoing.method),
            uri: Str::of(&copy.uri),
            hop: Str::of(hop),
            from: Str::of(&outgoing.sender),
            from_tag: either(|dialog| &dialog.from_tag, &self.unique),
            to: either(|dialog| &dialog.to_uri, &copy.uri),
            to_tag: Str::of(dialog.and_then(|dialog| dialog.to_tag.as_deref()).unwrap_or_default()),
            call_id: either(|dialog| &dialog.call_id, &self.unique),
            headers: Str::of(&self.headers),
            body: Str::of(&self.body),
            id: id.0,
            sequence: dialog.map_or(1, |dialog| dialog.sequence),
            wants_whole_response: (message::is_awaited(outgoing) || outgoing.method == "INVITE").into(),
        };
        let mut tm_id = TmId::default();
        if (kamailio().send)(&mut request, &mut tm_id) < 0 {
            return Sent::Failed;
        }
        Sent::InTransaction(u64::from(tm_id.hash) << u32::BITS | u64::from(tm_id.label))
    }
}

/// Takes what [`Tm::send`] has given.
pub(crate) fn cancel(handle: u64) {
    (kamailio().cancel)(&TmId { hash: (handle >> u32::BITS) as u32, label: handle as u32 });
}
