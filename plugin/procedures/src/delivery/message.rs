//! Sends subjects by MESSAGE, or queues them for radios: 6.3.7.1.2, and the terminating function's 16.2.2.2 and TS 29.582 X.1.2.

use std::rc::Rc;

use mcx_contract::types::{Outgoing, RequestCopy};
use mcx_protection::{Key, Template};
use mcx_syntax::{Uri, header};
use mcx_wire::documents::Switches;
use mcx_wire::headers::accept_contact;
use mcx_wire::xml::escape;
use mcx_wire::{Body, Info, Part};

use super::subject_delivery::SubjectDelivery;
use super::{Delivery, Notification, next_number, plain_text};
use crate::counter::Counter;
use crate::event::subject::{Kind, SubjectId};
use crate::event::{Context, TRANSACTION_LIFETIME};
use crate::records::devices::{Device, Reach, Route};
use crate::records::radio_queue;
use crate::records::recipient::{FIRST_RETRY, Progress, Recipient};
use crate::records::subject::Subject;
use crate::sip::location::Location;
use crate::sip::outgoing;
use crate::site::settings::Home;
use crate::trust::protection::{Sealing, count_sealed, seal_copies};

/// A token is this, a subject's ID, and the names of the group's states that the same MESSAGE tells of.
pub(crate) const KIND: &str = "notification";

/// Of a protected notification without its location.
const SEALED_INFO_BYTES: usize = 4 << 10;

/// What the copies of one MESSAGE share.
#[derive(Clone, Copy, PartialEq)]
struct Content {
    stands: bool,
    /// What it says of each of `Kind::STATES`, beside its own subject.
    states: [Option<bool>; 2],
    asserts_us: bool,
    is_plain_text: bool,
    /// None in clear.
    switches: Option<Switches>,
}

/// The copies of one MESSAGE, and the key of each if they are protected.
struct Batch {
    content: Content,
    copies: Vec<RequestCopy>,
    keys: Vec<Rc<Key>>,
}

/// One event's MESSAGEs.
struct Sending<'a> {
    cx: &'a Context<'a>,
    number: &'a mut Option<u32>,
    jitter: u8,
}

impl Delivery<'_> {
    pub(super) fn send_due(&mut self) {
        let cx = self.cx;
        let mut subjects: Vec<_> = self.subjects.values_mut().collect();
        if !subjects.iter_mut().any(|delivery| delivery.loaded().any(|recipient| recipient.is_due(cx.now))) {
            return;
        }
        let mut sending = Sending { cx, number: &mut self.number, jitter: cx.host.random() as u8 };
        let mut rest = &mut subjects[..];
        while let Some((leader, later)) = rest.split_first_mut() {
            let id = &leader.subject.id;
            let is_state =
                |it: &SubjectId| it.originator().is_none() && (it.service, &it.target) == (id.service, &id.target);
            let mut states: Vec<_> =
                later.iter_mut().filter(|it| is_state(&it.subject.id)).map(|it| &mut **it).collect();
            sending.send(leader, &mut states);
            rest = later;
        }
    }
}

impl Sending<'_> {
    /// Sends what is due of one subject, with whatever of the group's `states` belongs with it.
    fn send(&mut self, delivery: &mut SubjectDelivery, states: &mut [&mut SubjectDelivery]) {
        let cx = self.cx;
        let subject = &delivery.subject;
        let mut batches = Vec::<Batch>::new();
        let mut retries = 0;
        let users = delivery.pages.values_mut().flat_map(|page| {
            page.recipients.chunk_by_mut(|one, other| {
                one.device.bucket == other.device.bucket && one.device.user == other.device.user
            })
        });
        for mut recipients in users {
            while let Some((recipient, others)) = recipients.split_first_mut() {
                if let Some((content, copy, key)) = self.attempt(subject, recipient, others, states) {
                    retries += u64::from(recipient.attempts > 1);
                    let index = batches.iter().position(|batch| batch.content == content).unwrap_or(batches.len());
                    if index == batches.len() {
                        batches.push(Batch { content, copies: Vec::new(), keys: Vec::new() });
                    }
                    batches[index].copies.push(copy);
                    batches[index].keys.extend(key);
                }
                recipients = others;
            }
        }
        cx.count(Counter::NotificationsRetried, retries);
        for Batch { content, copies, keys } in batches {
            let notification = Notification::of(subject, content.stands, Info::new(subject.id.service));
            let told: Vec<_> =
                Kind::STATES.into_iter().zip(content.states).filter_map(|(it, said)| Some((it, said?))).collect();
            let mut message = message(cx, &subject.id, notification, &told, content.asserts_us, copies);
            if content.is_plain_text {
                message = in_plain_text(message, plain_text::write(subject, content.stands, &told));
            }
            if let Some(switches) = content.switches {
                seal_copies(cx, &mut message, switches, &keys);
            }
            cx.send(message);
        }
    }

    /// The copy for a recipient that is due. It serves the user's `others` that hear the same requests too.
    fn attempt(
        &mut self,
        subject: &Subject,
        recipient: &mut Recipient,
        others: &mut [Recipient],
        states: &mut [&mut SubjectDelivery],
    ) -> Option<(Content, RequestCopy, Option<Rc<Key>>)> {
        let cx = self.cx;
        let service = subject.id.service;
        let stands = recipient.wants().filter(|_| recipient.is_due(cx.now))?;
        let statement = subject.statement(stands);
        let sealing = sealing(cx, &subject.id, &recipient.device, statement.map(|it| &it.sender));
        let (key, switches) = match &sealing {
            Sealing::Sealed(key, switches) => (Some(key.clone()), Some(*switches)),
            Sealing::Clear | Sealing::Withheld => (None, None),
        };
        if !sealing.has_room(cx) {
            return None;
        } else if key.is_some() {
            let location = statement.and_then(|it| it.location.as_ref());
            count_sealed(cx, SEALED_INFO_BYTES + location.map_or(0, |it| Template::most_bytes(it.bytes.len())));
        }
        recipient.attempted(cx.now, self.jitter);
        recipient.note_lack_of_key(sealing.is_withheld());
        let device = &recipient.device;
        let route = device.route.as_ref().filter(|_| device.reach != Reach::Unbound && !sealing.is_withheld())?;
        let is_due_there =
            |it: &Recipient| it.is_due(cx.now) && !it.is_for_receipt() && it.device.hears_with(cx, service, device);
        let is_sharing = |it: &&mut Recipient| is_due_there(it) && it.wants() == Some(stands);
        if *route == Route::Radio {
            let id = radio_queue::push_subject(cx, &recipient.device.user, &subject.id);
            let others: Vec<_> = others.iter_mut().filter(is_sharing).filter(|_| !recipient.is_for_receipt()).collect();
            for queued in others.into_iter().chain([recipient]) {
                queued.progress = Progress::Queued(id);
                queued.may_show |= stands;
            }
            return None;
        }
        let number = next_number(cx, self.number);
        let jitter = self.jitter;
        let take_along = |along: &mut Recipient, stands| {
            along.attempted(cx.now, jitter);
            along.sent(number, stands, cx.now + TRANSACTION_LIFETIME);
        };
        for other in others.iter_mut().filter(is_sharing) {
            take_along(other, stands);
        }
        let asserts_us = asserts_us(cx, &subject.id, device);
        let is_plain_text = device.is_phone();
        let mut content = Content { stands, states: [None; 2], asserts_us, is_plain_text, switches };
        for state in states {
            let belongs = [false, true].map(|said| belongs_with(subject, stands, &state.subject, said));
            let slot = &mut content.states[usize::from(state.subject.id.kind != Kind::Emergency)];
            for along in state.of_user(cx, &recipient.device.user).iter_mut().filter(|it| is_due_there(it)) {
                if let Some(said) = along.wants().filter(|said| belongs[usize::from(*said)] && *slot != Some(!said)) {
                    *slot = Some(said);
                    take_along(along, said);
                }
            }
        }
        let copy = copy(&recipient.device, number)?;
        recipient.sent(number, stands, cx.now + TRANSACTION_LIFETIME);
        Some((content, copy, key))
    }
}

/// A core would not route a request to a phone if its headers asked for the service's feature tags.
fn in_plain_text(mut message: Outgoing, text: String) -> Outgoing {
    message.headers.retain(|(name, _)| name == "P-Asserted-Identity");
    message.headers.push(header("Content-Type", plain_text::MEDIA_TYPE));
    for copy in &mut message.copies {
        copy.insert.clear();
    }
    Outgoing { body: text.into_bytes(), insert_at: 0, ..message }
}

/// How a request from our function `own` is protected for a device. The LMR queue is no hop of SIP's.
pub(super) fn sealing(cx: &Context, id: &SubjectId, device: &Device, own: Option<&Uri>) -> Sealing {
    if device.address().is_none() || device.reach == Reach::Unbound {
        return Sealing::Clear;
    }
    let own = own.or_else(|| cx.site.settings.controlling(id.service)).unwrap_or(&id.target);
    Sealing::of_device(cx, id.service, device, own)
}

/// A state goes in the MESSAGE of a subject that the same request changed. A client takes no alert for cancelled
/// beside an emergency that is in progress.
fn belongs_with(leader: &Subject, stands: bool, state: &Subject, said: bool) -> bool {
    let Some(first) = leader.statement(stands) else { return false };
    let Some(second) = state.statement(said) else { return false };
    let suits_alert = |originator| second.with_alert.as_ref() == Some(originator) && (stands || !said);
    first.by == second.by && leader.id.originator().is_none_or(suits_alert)
}

/// Whether policy puts our participating function's identity in place of the controlling function's.
pub(super) fn asserts_us(cx: &Context, id: &SubjectId, device: &Device) -> bool {
    let settings = cx.site.settings;
    settings.policy.assert_server && matches!(settings.user_home(id.service, &device.user), Some(Home::Local(_)))
}

/// A copy's number is its user's bucket above the number of its transaction.
pub(super) fn copy_number(device: &Device, number: u32) -> u64 {
    u64::from(device.bucket) << 32 | u64::from(number)
}

pub(super) fn copy(device: &Device, number: u32) -> Option<RequestCopy> {
    let Some(Route::Sip { uri, hop } | Route::Phone { uri, hop }) = &device.route else { return None };
    let user = device.user.as_str();
    let insert = if user.contains('&') { escape(user).to_string() } else { user.to_owned() }.into_bytes();
    Some(RequestCopy { insert, ..outgoing::copy(copy_number(device, number), uri.as_str().to_owned(), hop.clone()) })
}

pub(super) fn message(
    cx: &Context,
    id: &SubjectId,
    mut notification: Notification,
    states: &[(Kind, bool)],
    asserts_us: bool,
    copies: Vec<RequestCopy>,
) -> Outgoing {
    cx.count(Counter::NotificationsSent, copies.len() as u64);
    for (state, said) in states {
        notification = notification.with_state(state, *said);
    }
    let Notification { info, location, sender } = notification;
    let own = cx.site.settings.participating(id.service);
    let sender: &Uri = own.filter(|_| asserts_us).or(sender.as_ref()).or(own).unwrap_or(&id.target);
    let (template, recipient_at) = info.to_template();
    let parts =
        [Part::new(id.service.names().info_type, &template)].into_iter().chain(location.iter().map(Location::part));
    let (content_type, body) = Body(parts.collect()).write();
    // The info part comes first, and no multipart header holds an angle bracket.
    let insert_at = body.iter().position(|&byte| byte == b'<').unwrap_or_default() + recipient_at;
    let mut headers = outgoing::asserting(sender, id.service);
    headers.extend(accept_contact(id.service));
    headers.push(content_type);
    let others = states.iter().filter(|(state, _)| *state != id.kind);
    Outgoing {
        token: others.fold(id.key(KIND), |token, (state, _)| token + " " + state.name()),
        method: "MESSAGE".into(),
        sender: sender.to_string(),
        headers,
        body,
        insert_at: insert_at as u32,
        // Half a second before the first retry, so that a 200 which the host holds back causes none.
        report_by: Some(cx.now + FIRST_RETRY - 500),
        dialog: None,
        copies,
    }
}
