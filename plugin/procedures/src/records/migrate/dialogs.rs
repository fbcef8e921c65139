//! The old forms of calls, subscriptions and forwarded requests.
//!
//! Their types stand above `records/`, so they are spelled out here. Postcard stores a struct as a tuple of its fields,
//! and a URI as its text.

use mcx_syntax::{Header, Uri};
use mcx_wire::charging::Charging;
use mcx_wire::documents::Priority;
use mcx_wire::pidf::Topic;
use mcx_wire::{Field, Info, Service};
use postcard::Result;
use serde::{Deserialize, Serialize};

use super::old_value::OldValue;
use crate::event::subject::{Kind, SubjectId};
use crate::event::{Context, Instant};
use crate::sip::location::Location;

/// The host noted the sender's flow in this parameter, at the end of the Contact URI.
const FLOW_PARAMETER: &str = ";mcx-flow=";

#[derive(Serialize, Deserialize)]
struct Dialog {
    /// The Call-ID, the two tags and the two URIs.
    identifiers: (String, String, Option<String>, String, String),
    remote_target: String,
    /// The route set, the two sequence numbers, the first hop, and whether we started it.
    rest: (Vec<String>, u32, Option<u64>, Option<String>, bool),
}

/// The charging vector and our Contact. Whoever held the dialog stored them after the rest.
type DialogContext = (Option<Charging>, Option<String>);

impl Dialog {
    /// Format 3 has its context and its flow at its own end.
    fn with(mut self, context: DialogContext) -> (Self, DialogContext, Option<String>) {
        let Some((target, flow)) = self.remote_target.rsplit_once(FLOW_PARAMETER) else { return (self, context, None) };
        let flow = flow.to_owned();
        self.remote_target.truncate(target.len());
        (self, context, Some(flow))
    }
}

type Party = (Uri, String, Uri, bool);
type SessionTimer = (u64, bool, bool, Instant, bool);
type PendingAffiliation = (Service, Uri, String, Uri);
type Acceptance = (Vec<Header>, Option<String>, Option<Vec<u8>>);
type Inbound = (
    Option<String>,
    u64,
    Option<Vec<u8>>,
    SessionTimer,
    Instant,
    Option<Acceptance>,
    Option<String>,
    Option<PendingAffiliation>,
);
type ProvisionalsSent = (Option<u64>, Option<(u16, u64, Instant, Instant)>, Option<u16>, Vec<u8>);
type EarlyDialog = (String, Option<u64>, Option<Vec<u8>>);
type Negotiation = (ProvisionalsSent, Vec<EarlyDialog>, u8);

#[derive(Serialize, Deserialize)]
enum Role {
    Idle,
    Bridge(String, Option<Uri>, Uri, bool),
    Member(Uri),
    Closing,
}

#[derive(Default, Serialize, Deserialize)]
struct Offer {
    headers: Vec<Header>,
    priority: Option<Priority>,
    info: Option<String>,
    parts: Vec<(String, Vec<u8>)>,
    sdp: Option<Vec<u8>>,
    is_relayed: bool,
    awaits_correction: bool,
    /// Each a subject's ID as text, and a transaction's number. Format 1 had a delivery's key for the ID.
    carries: Vec<(String, u64)>,
}

/// What follows the dialog in both formats.
#[derive(Serialize, Deserialize)]
struct Session {
    party: Party,
    own: Uri,
    role: Role,
    priority: Priority,
    flags: [bool; 4],
    descriptions: [Vec<u8>; 2],
    inbound: Option<Inbound>,
    unacknowledged: Option<(u64, Instant)>,
    outbound: Option<(Offer, Option<u64>, Instant)>,
    queue: Vec<Offer>,
    paused_until: Option<Instant>,
    correction: Option<String>,
    timer: SessionTimer,
}

impl Session {
    /// In format 1 a member's waiting re-INVITEs held copies of alerts and states. One re-INVITE replaces them, which
    /// says how the group's state stands when it is sent.
    fn drop_copies(&mut self, service: Service) {
        for offer in self.queue.iter_mut().chain(self.outbound.as_mut().map(|(offer, ..)| offer)) {
            offer.carries.clear();
        }
        let Role::Member(group) = &self.role else { return };
        let is_copy =
            |xml: &String| Info::parse(service, xml.as_bytes()).is_ok_and(|it| it.text(Field::CallingGroup).is_some());
        let waiting = self.queue.len();
        self.queue.retain(|offer| !offer.info.as_ref().is_some_and(is_copy));
        if self.queue.len() < waiting {
            let info = Some(Info::new(service).with(Field::CallingGroup, group).to_xml());
            let carries = Kind::STATES.map(|state| (SubjectId::new(service, group, state).to_string(), 0)).into();
            self.queue.push(Offer { info, carries, ..Offer::default() });
        }
    }
}

pub(super) fn session(cx: &Context, mut old: OldValue) -> Result<()> {
    let (service, dialog, mut session): (Service, Dialog, Session) = old.take()?;
    let confirms: Vec<(SubjectId, bool)> = old.since_format_2()?;
    let (is_called, negotiation, context): (bool, Negotiation, DialogContext) = old.appended()?;
    if old.format == 1 {
        session.drop_copies(service);
    }
    old.replace(cx, &(service, dialog.with(context), session, confirms, is_called, negotiation))
}

/// Format 1 had the participants in the call's own record, where their count is now.
pub(super) fn group_call(cx: &Context, mut old: OldValue) -> Result<()> {
    let (service, group): (Service, Uri) = old.take()?;
    let rest: (Uri, Uri, Option<String>, Vec<u8>) = old.take()?;
    let mut joined = 0_u32;
    for (session, party, has_joined) in old.take::<Vec<(String, Party, bool)>>()? {
        cx.put(&format!("seat {service} {group} {} {session}", party.0), &(&session, &party, has_joined));
        joined += u32::from(has_joined);
    }
    old.replace(cx, &(service, group, rest, joined))
}

#[derive(Serialize, Deserialize)]
enum Hop {
    Client(Service, Uri, String, Option<Uri>),
    Server(Service, Uri, Uri),
}

pub(super) fn subscription(cx: &Context, mut old: OldValue) -> Result<()> {
    let dialog: Dialog = old.take()?;
    let resource: (Service, Topic, Uri, Option<Uri>) = old.take()?;
    let rest: (Uri, String, Instant, Vec<String>, Option<Instant>) = old.take()?;
    let on_behalf_of: Option<Uri> = old.since_format_2()?;
    let dialog = dialog.with(old.appended()?);
    let (client, is_protected): (Option<Hop>, bool) = old.appended()?;
    old.replace(cx, &(dialog, resource, rest, on_behalf_of, client, is_protected))
}

/// A user's affiliation to a partner's group, with our subscription at that partner.
pub(super) fn link(cx: &Context, mut old: OldValue) -> Result<()> {
    let (service, user, group): (Service, Uri, Uri) = old.take()?;
    let publication: (Option<(u64, Instant)>, Vec<String>, String) = old.take()?;
    let dialog = old.take::<Option<Dialog>>()?.map(|dialog| dialog.with((None, None)));
    let renewal: Option<Instant> = old.take()?;
    old.replace(cx, &(service, user, group, publication, dialog, renewal))
}

#[derive(Serialize, Deserialize)]
enum Waiter {
    Client(String),
    Radio,
}

pub(super) fn forward(cx: &Context, mut old: OldValue) -> Result<()> {
    let request: (Service, Uri, Uri, bool, Option<PendingAffiliation>, Waiter) = old.take()?;
    let charging: Option<Charging> = old.appended()?;
    let hop: Option<Hop> = old.appended()?;
    let location: Option<Location> = old.appended()?;
    old.replace(cx, &(request, charging, hop, location))
}
