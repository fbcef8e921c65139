//! Requests on their way out, through tm or without it.

use std::ffi::c_void;
use std::fmt::Write;
use std::rc::Rc;

use mcx_host::Action;
use mcx_host::sip;
use mcx_host::wit::{Dialog, Outgoing};
use mcx_syntax::uri::SipUri;

use crate::client_transaction::{self, ClientTransaction};
use crate::dispatch::Dispatch;
use crate::invites::Invites;
use crate::kamailio::{Request, Str, kamailio};
use crate::module::Module;
use crate::silence::{Mark, Silences};
use crate::stateless::Stateless;
use crate::unanswered::{Sent, Unanswered};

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

fn is_connected(hop: &str) -> bool {
    let is_stream = |name: &str| name.eq_ignore_ascii_case("tcp") || name.eq_ignore_ascii_case("tls");
    SipUri::split(hop).is_some_and(|uri| uri.secure || uri.parameter("transport").is_some_and(is_stream))
}

/// Sends copies, and keeps what must be known of them until they are answered.
pub(crate) struct Sender {
    module: &'static Module,
    pub(crate) silences: Silences,
    pub(crate) unanswered: Unanswered,
    pub(crate) invites: Invites,
    pub(crate) stateless: Stateless,
    body: Vec<u8>,
    id: String,
}

impl Sender {
    pub(crate) fn new(module: &'static Module) -> Self {
        let (silences, unanswered, invites, body, id) = Default::default();
        Self { module, silences, unanswered, invites, stateless: Stateless::new(module), body, id }
    }

    pub(crate) fn send(&mut self, dispatch: &Rc<Dispatch>, index: usize, hop: &str) {
        let mark = is_connected(hop).then(|| self.silences.mark(hop));
        self.send_and_keep(dispatch, index, hop, mark);
    }

    /// A client's own connection is never given up for its silence: there is no other.
    pub(crate) fn send_along(&mut self, dispatch: &Rc<Dispatch>, index: usize, hop: &str) {
        self.send_and_keep(dispatch, index, hop, None);
    }

    fn send_and_keep(&mut self, dispatch: &Rc<Dispatch>, index: usize, hop: &str, mark: Option<Mark>) {
        let is_kept = mark.is_some() || is_connected(hop);
        match self.transmit(dispatch, index, hop, is_kept, mark) {
            Some(transaction) if is_kept => {
                self.unanswered.push(hop, Sent { dispatch: dispatch.clone(), index, transaction, connection: None })
            }
            Some(_) => {}
            None => self.fail(dispatch, index),
        }
    }

    /// Sends the copy that is to open a connection. The caller holds its transaction.
    pub(crate) fn open(&mut self, dispatch: &Dispatch, index: usize, hop: &str) -> Option<ClientTransaction> {
        let mark = self.silences.mark(hop);
        self.transmit(dispatch, index, hop, true, Some(mark))
    }

    /// Asks a hop over its connection whether it is there.
    pub(crate) fn probe(&mut self, hop: &str) -> Mark {
        let (probe, mark) = (sip::probe(hop, &self.module.config().sip.contact()), self.silences.mark(hop));
        self.send_and_keep(&Dispatch::new(probe, false), 0, hop, Some(mark));
        mark
    }

    pub(crate) fn send_ack(&mut self, dispatch: &Dispatch, hop: &str) {
        self.hand_to_tm(dispatch, 0, hop, std::ptr::null_mut());
    }

    /// After its connection was given up: sends it again if someone waits on it, and nothing else would.
    /// The first response to either copy is the outcome.
    pub(crate) fn send_again(&mut self, Sent { dispatch, index, transaction, .. }: &Sent, hop: &str) {
        let is_awaited =
            dispatch.outgoing.report_by.is_none() && dispatch.outgoing.dialog.is_none() && !transaction.is_settled();
        if !(is_awaited && self.hand_to_tm(dispatch, *index, hop, transaction.as_ptr())) {
            transaction.release();
        }
    }

    /// The caller holds the transaction of a copy that goes over a connection.
    fn transmit(
        &mut self,
        dispatch: &Dispatch,
        index: usize,
        hop: &str,
        is_over_connection: bool,
        mark: Option<Mark>,
    ) -> Option<ClientTransaction> {
        let holders = 1 + u32::from(is_over_connection);
        let transaction =
            ClientTransaction::new(&dispatch.outgoing, dispatch.outgoing.copies[index].number, holders, mark)?;
        let is_stateless = is_over_connection && self.stateless.send(dispatch, index, hop, transaction);
        if !is_stateless && !self.hand_to_tm(dispatch, index, hop, transaction.as_ptr()) {
            (0..holders).for_each(|_| transaction.release());
            return None;
        }
        Some(transaction)
    }

    /// If it succeeds, tm releases the transaction once.
    fn hand_to_tm(&mut self, dispatch: &Dispatch, index: usize, hop: &str, transaction: *mut c_void) -> bool {
        let (outgoing, copy) = (&dispatch.outgoing, &dispatch.outgoing.copies[index]);
        self.stateless.flush();
        self.id.clear();
        let _ = write!(self.id, "{:016x}", dispatch.next_unique());
        self.body.clear();
        sip::body_of(outgoing, copy).into_iter().for_each(|piece| self.body.extend_from_slice(piece));
        let headers = dispatch.header_lines(self.module, self.module.is_routed_by_script(hop));
        let dialog = outgoing.dialog.as_ref();
        let either = |field: fn(&Dialog) -> &String, otherwise| Str::of(dialog.map_or(otherwise, field));
        let mut request = Request {
            method: Str::of(&outgoing.method),
            uri: Str::of(&copy.uri),
            hop: Str::of(hop),
            from: Str::of(&outgoing.sender),
            from_tag: either(|dialog| &dialog.from_tag, &self.id),
            to: either(|dialog| &dialog.to_uri, &copy.uri),
            to_tag: Str::of(dialog.and_then(|dialog| dialog.to_tag.as_deref()).unwrap_or_default()),
            call_id: either(|dialog| &dialog.call_id, &self.id),
            headers: Str::of(&headers),
            body: Str::of(&self.body),
            sequence: dialog.map_or(1, |dialog| dialog.sequence),
        };
        let mut numbers = [0; 2];
        let is_sent = (kamailio().send)(&mut request, transaction, &mut numbers) >= 0;
        if is_sent && outgoing.method == "INVITE" {
            self.invites.sent(outgoing, numbers);
        }
        is_sent
    }

    pub(crate) fn fall_back(&mut self, dispatch: &Rc<Dispatch>, index: usize, hop: &str) {
        self.module.count("udp_fallbacks", 1);
        self.send(dispatch, index, hop);
    }

    pub(crate) fn fail(&self, dispatch: &Dispatch, index: usize) {
        let Outgoing { token, copies, report_by, .. } = &dispatch.outgoing;
        self.module.count("send_failures", 1);
        client_transaction::report(self.module, (token, copies[index].number, 503, &[]), report_by.is_none());
    }
}
