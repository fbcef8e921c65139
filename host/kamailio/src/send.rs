//! Requests through tm, and the choice of their transport (RFC 3261, 18.1.1).
//!
//! tm reports a refused connection only as a timeout, and overflows the queue of one that is still opening. So the
//! first copy for a hop with no connection goes alone, and the others wait for what becomes of it.

use std::collections::HashMap;
use std::fmt::Write;
use std::time::{Duration, Instant};

use mcx_host::silence::Step;
use mcx_host::sip::{self, MAX_UDP_BYTES};
use mcx_host::wit::{Dialog, Outgoing, RequestCopy};
use mcx_host::{Action, Environment, System};
use mcx_syntax::uri::SipUri;

use crate::client_transaction::{self, ClientTransaction};
use crate::kamailio::{Request, Str, Tcp, kamailio};
use crate::module::Module;
use crate::silence::Silences;
use crate::watch::Watch;

/// The most that tm adds to the pieces that we give it: the first line's rest, Via, header names and User-Agent.
const ADDED_BY_TM: usize = 290;
/// How long a hop that refused TCP is spared the attempt.
const UDP_ONLY_MEMORY: Duration = Duration::from_secs(60);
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

struct Sender<'a> {
    module: &'a Module,
    links: &'a mut Links,
    outgoing: &'a Outgoing,
    headers: Vec<u8>,
    /// For Call-IDs and tags, with a count after it.
    unique: u64,
    body: Vec<u8>,
    id: String,
}

fn over_tcp(hop: &str) -> String {
    let kept: Vec<_> = hop.split(';').filter(|piece| !piece.to_ascii_lowercase().starts_with("transport=")).collect();
    kept.join(";") + ";transport=tcp"
}

/// How the copies for one hop go.
enum Plan {
    /// To this URI.
    Direct(String),
    /// For want of TCP.
    Udp,
    Watched(Box<Watch>),
}

fn is_connected(hop: &str) -> bool {
    let is_stream = |name: &str| name.eq_ignore_ascii_case("tcp") || name.eq_ignore_ascii_case("tls");
    SipUri::split(hop).is_some_and(|uri| uri.secure || uri.parameter("transport").is_some_and(is_stream))
}

/// What is on its way over connections.
#[derive(Default)]
struct Links {
    silences: Silences,
    /// Requests that someone waits on and that nothing else would send again, each with its hop. We hold each.
    awaited: Vec<(String, Outgoing, ClientTransaction)>,
}

/// Sends, and looks after the connections that it sends on.
pub(crate) struct Hops {
    module: &'static Module,
    watches: Vec<Watch>,
    links: Links,
    /// When each hop last refused TCP.
    udp_only: HashMap<String, Instant>,
}

impl Hops {
    pub(crate) fn new(module: &'static Module) -> Self {
        Self { module, watches: Vec::new(), links: Links::default(), udp_only: HashMap::new() }
    }

    pub(crate) fn is_connecting(&self) -> bool {
        !self.watches.is_empty()
    }

    pub(crate) fn send(&mut self, outgoing: &Outgoing) {
        if let ("CANCEL", Some(dialog)) = (outgoing.method.as_str(), &outgoing.dialog) {
            return (kamailio().cancel)(Str::of(&dialog.call_id), Str::of(&dialog.sequence.to_string()));
        }
        let mut sender = Sender::new(self.module, &mut self.links, outgoing);
        let is_udp_only = |hop| self.udp_only.get(hop).is_some_and(|since: &Instant| since.elapsed() < UDP_ONLY_MEMORY);
        let mut plans = HashMap::new();
        for copy in &outgoing.copies {
            let hop = copy.destination.as_ref().or(self.module.config().sip.next_hop.as_ref()).unwrap_or(&copy.uri);
            let is_large = sender.size(copy) > MAX_UDP_BYTES;
            match plans.entry((hop, is_large)).or_insert_with(|| sender.choose(hop, is_large, is_udp_only(hop), copy)) {
                Plan::Direct(hop) => sender.send(copy, hop),
                Plan::Udp => sender.fall_back(copy, hop),
                Plan::Watched(watch) => watch.outgoing.copies.push(copy.clone()),
            }
        }
        let watched = |plan| if let Plan::Watched(watch) = plan { Some(*watch) } else { None };
        self.watches.extend(plans.into_values().filter_map(watched));
    }

    pub(crate) fn look_after(&mut self) {
        let config = self.module.config();
        for watch in std::mem::take(&mut self.watches) {
            match watch.verdict(config.timeouts.connect) {
                Some(has_opened) => self.resume(watch, has_opened),
                None => self.watches.push(watch),
            }
        }
        self.links.awaited.extract_if(.., |(.., it)| it.is_settled()).for_each(|(.., it)| it.release());
        for (hop, step) in self.links.silences.steps(self.module) {
            if step == Step::Probe && (kamailio().tcp_state)(Str::of(&hop)) == Tcp::Open {
                let probe = sip::probe(&hop, &config.sip.contact());
                Sender::new(self.module, &mut self.links, &probe).transmit(&probe.copies[0], &hop, 1);
                continue;
            }
            self.links.silences.forget(&hop);
            if (kamailio().give_up)(Str::of(&hop), config.timeouts.write.as_millis() as _) > 0 {
                self.module.count("silent_hops", 1);
                tracing::warn!(
                    "{hop} has answered nothing in {:?}, so its connection is given up",
                    config.timeouts.silence
                );
                self.send_again(&hop);
            }
        }
    }

    /// The first response to either copy is the outcome.
    fn send_again(&mut self, hop: &str) {
        let stranded: Vec<_> = self.links.awaited.extract_if(.., |(own, ..)| own == hop).collect();
        for (_, outgoing, transaction) in stranded {
            if !Sender::new(self.module, &mut self.links, &outgoing).hand_to_tm(&outgoing.copies[0], hop, transaction) {
                transaction.release();
            }
        }
    }

    /// Sends the copies that waited for a connection, over it or without it.
    fn resume(&mut self, mut watch: Watch, has_opened: bool) {
        let is_first_on_its_way = watch.release_first(has_opened);
        if !has_opened && watch.may_use_udp {
            self.udp_only.retain(|_, since| since.elapsed() < UDP_ONLY_MEMORY);
            if self.udp_only.insert(watch.hop.clone(), Instant::now()).is_none() {
                tracing::warn!("TCP to {} failed, so large requests go there over UDP", watch.hop);
            }
        }
        let (mut sender, tcp) = (Sender::new(self.module, &mut self.links, &watch.outgoing), over_tcp(&watch.hop));
        for copy in &watch.outgoing.copies[usize::from(is_first_on_its_way)..] {
            match (has_opened, watch.may_use_udp) {
                (true, _) => sender.send(copy, &tcp),
                (false, true) => sender.fall_back(copy, &watch.hop),
                (false, false) => sender.fail(copy),
            }
        }
    }
}

impl<'a> Sender<'a> {
    fn new(module: &'a Module, links: &'a mut Links, outgoing: &'a Outgoing) -> Self {
        let mut headers = Vec::new();
        mcx_syntax::message::write_headers(&mut headers, &outgoing.headers);
        Self { module, links, outgoing, headers, unique: System.random(), body: Vec::new(), id: String::new() }
    }

    fn size(&self, copy: &RequestCopy) -> usize {
        let Outgoing { sender, body, dialog, .. } = self.outgoing;
        let identifiers = dialog.as_ref().map_or(copy.uri.len() + 32, |dialog| {
            dialog.call_id.len()
                + dialog.from_tag.len()
                + dialog.to_uri.len()
                + dialog.to_tag.as_ref().map_or(0, String::len)
        });
        ADDED_BY_TM + copy.uri.len() + sender.len() + identifiers + self.headers.len() + body.len() + copy.insert.len()
    }

    fn choose(&mut self, hop: &str, is_large: bool, is_udp_only: bool, first: &RequestCopy) -> Plan {
        let Some(uri) = SipUri::split(hop).filter(|uri| !uri.secure) else { return Plan::Direct(hop.to_owned()) };
        let transport = uri.parameter("transport").unwrap_or("udp").to_ascii_lowercase();
        let may_use_udp = transport == "udp";
        if transport != "tcp" && !(may_use_udp && is_large) {
            return Plan::Direct(hop.to_owned());
        }
        match (kamailio().tcp_state)(Str::of(hop)) {
            Tcp::Open => Plan::Direct(over_tcp(hop)),
            Tcp::Impossible if may_use_udp => Plan::Udp,
            Tcp::Impossible => Plan::Direct(hop.to_owned()),
            _ if may_use_udp && is_udp_only => Plan::Udp,
            Tcp::Closed | Tcp::Opening => {
                let first = self.transmit(first, &over_tcp(hop), 2);
                let outgoing = Outgoing { copies: Vec::new(), ..self.outgoing.clone() };
                Plan::Watched(Box::new(Watch {
                    outgoing,
                    hop: hop.to_owned(),
                    may_use_udp,
                    first,
                    since: Instant::now(),
                }))
            }
        }
    }

    fn transmit(&mut self, copy: &RequestCopy, hop: &str, holders: u32) -> Option<ClientTransaction> {
        let mark = is_connected(hop).then(|| self.links.silences.mark(hop));
        let is_kept = mark.is_some() && self.outgoing.awaited && self.outgoing.dialog.is_none();
        let holders = holders + u32::from(is_kept);
        let transaction = ClientTransaction::new(self.outgoing, copy.number, holders, mark)?;
        if !self.hand_to_tm(copy, hop, transaction) {
            (0..holders).for_each(|_| transaction.release());
            return None;
        }
        if is_kept {
            let alone = Outgoing { copies: vec![copy.clone()], ..self.outgoing.clone() };
            self.links.awaited.push((hop.to_owned(), alone, transaction));
        }
        Some(transaction)
    }

    /// If it succeeds, tm releases the transaction once.
    fn hand_to_tm(&mut self, copy: &RequestCopy, hop: &str, transaction: ClientTransaction) -> bool {
        self.unique = self.unique.wrapping_add(1);
        self.id.clear();
        let _ = write!(self.id, "{:016x}", self.unique);
        self.body.clear();
        sip::body_of(self.outgoing, copy).into_iter().for_each(|piece| self.body.extend_from_slice(piece));
        let dialog = self.outgoing.dialog.as_ref();
        let either = |field: fn(&Dialog) -> &String, otherwise| Str::of(dialog.map_or(otherwise, field));
        let mut request = Request {
            method: Str::of(&self.outgoing.method),
            uri: Str::of(&copy.uri),
            hop: Str::of(hop),
            from: Str::of(&self.outgoing.sender),
            from_tag: either(|dialog| &dialog.from_tag, &self.id),
            to: either(|dialog| &dialog.to_uri, &copy.uri),
            to_tag: Str::of(dialog.and_then(|dialog| dialog.to_tag.as_deref()).unwrap_or_default()),
            call_id: either(|dialog| &dialog.call_id, &self.id),
            headers: Str::of(&self.headers),
            body: Str::of(&self.body),
            sequence: dialog.map_or(1, |dialog| dialog.sequence),
        };
        (kamailio().send)(&mut request, transaction.as_ptr()) >= 0
    }

    fn send(&mut self, copy: &RequestCopy, hop: &str) {
        if self.transmit(copy, hop, 1).is_none() {
            self.fail(copy);
        }
    }

    fn fall_back(&mut self, copy: &RequestCopy, hop: &str) {
        self.module.count("udp_fallbacks", 1);
        self.send(copy, hop);
    }

    fn fail(&self, copy: &RequestCopy) {
        self.module.count("send_failures", 1);
        client_transaction::report(self.module, (&self.outgoing.token, copy.number, 503, &[]), self.outgoing.awaited);
    }
}
