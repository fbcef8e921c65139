//! Brings each device up to date.
//!
//! A subject (an alert, a group's emergency or its imminent peril) is stored once. Each device that should hear of it,
//! or may be showing it, is a recipient, which records what it has yet to be told. A MESSAGE, an INVITE and the LMR
//! queue each take their content from the subject at the moment of sending. A timer sends again until a 200 comes, so a
//! crash loses nothing. When a subject ends or begins again, requests that said the opposite may still arrive; so the
//! new state goes at once, and again when each of those has ended. A MESSAGE that the network has stored (202) counts
//! as such a request until the device is back.

mod catch_up;
mod device_notification;
mod interest;
mod invite;
mod late_alert;
pub(crate) mod lists;
mod matching;
mod message;
mod notification;
mod outcome;
mod plain_text;
mod receipt;
mod relocation;
pub(crate) mod selection;
mod subject_delivery;
mod watching;

use std::collections::BTreeMap;

use mcx_syntax::Uri;
use mcx_wire::Service;

use crate::event::change::Change;
use crate::event::subject::SubjectId;
use crate::event::{Context, TRANSACTION_LIFETIME};
use crate::records::criteria::Criterion;
use crate::records::device_notifications::DeviceNotifications;
use crate::records::recipient::RESPONSE;
use crate::records::subject::Subject;
use crate::records::subjects;
pub(crate) use invite::Mention;
pub(crate) use late_alert::review_all;
pub(crate) use message::KIND;
pub(crate) use notification::Notification;
pub(crate) use relocation::note_last_addresses;
use subject_delivery::SubjectDelivery;

/// The subjects that one event has touched. Nothing is sent or stored until it finishes.
pub(crate) struct Delivery<'a> {
    cx: &'a Context<'a>,
    subjects: BTreeMap<SubjectId, SubjectDelivery>,
    notifications: BTreeMap<(Service, Uri), DeviceNotifications>,
    /// Of the latest transaction. It starts at random, so that numbers of different events do not meet.
    number: Option<u32>,
    /// Outcomes are being recorded. They overtake no others, so those that the host holds back can stay there.
    is_taking_outcomes: bool,
}

impl<'a> Delivery<'a> {
    pub(crate) fn new(cx: &'a Context<'a>) -> Self {
        Self { cx, subjects: BTreeMap::new(), notifications: BTreeMap::new(), number: None, is_taking_outcomes: false }
    }

    pub(crate) fn follow(&mut self, change: &Change) {
        match change {
            Change::Subject { id, requester } => self.subject_changed(id, requester.as_ref()),
            Change::Relayed { id, user, stands: true, .. } => self.relay_start(id, user),
            Change::Relayed { id, user, reach, .. } => self.relay_end(id, user, *reach),
            Change::EndInferred { id, user } => self.infer_end(id, user),
            Change::ForwardedToPartner { id, by } => self.forwarded_to_partner(id, by),
            Change::ShownByOwnRequest { id, by } => self.shown_by_own_request(id, by),
            Change::SentIn200 { id, to, stands, until } => self.note_open(id, to, RESPONSE, *stands, *until),
            Change::SentInInfo { id, to } => self.note_open(id, to, 0, true, self.cx.now + TRANSACTION_LIFETIME),
            Change::Confirmed { id, by, stands } => self.confirmed(id, by, *stands),
            Change::Unconfirmed { id, to } => self.unconfirmed(id, to),
            Change::Receipt { id, to, receipt } => self.queue_receipt(id, to, receipt),
            Change::ReceiptImplied { id, to, receipt, asked_at } => self.imply_receipt(id, to, receipt, *asked_at),
            Change::ReceiptOutdated { id, of, stands } => self.outdate_receipts(id, of, *stands),
            Change::Affiliation { service, group, user, joined } => {
                self.affiliation_changed(*service, group, user, joined)
            }
            Change::AffiliationInDoubt { service, group, user } => self.keep_addressing(*service, group, user),
            Change::LeavingInDoubt { service, group, user } => self.resume_addressing(*service, group, user),
            Change::Returned { service, user, device } => self.returned(*service, user, device),
            Change::Inviting { id, to } => self.hold_for_invite(id, to),
            Change::InviteEnded { id, to, number, status } => self.invite_ended(id, to, *number, *status),
            Change::Moved { service, user, from, to, marked } => self.moved(*service, user, (from, *to), marked),
            Change::Rerouted { service, user } => self.rerouted(*service, user, None),
            Change::Aliases { service, user } => self.renamed(*service, user, |it| matches!(it, Criterion::Alias(_))),
            Change::Criteria { id, scope } => self.select(id, *scope),
            Change::DeviceNotificationDue { service, user } => {
                self.notifications_of(*service, user);
            }
            Change::Participants { .. }
            | Change::Priority { .. }
            | Change::UsersBarred
            | Change::InviteReady(_)
            | Change::Status(_) => {}
        }
    }

    /// Sends what is due, and stores the rest.
    pub(crate) fn finish(mut self) {
        let cx = self.cx;
        for delivery in self.subjects.values_mut() {
            delivery.expire(cx);
        }
        self.restore_perils();
        for delivery in self.subjects.values_mut() {
            relocation::of_due(cx, delivery);
        }
        let receipts = self.due_receipts();
        self.send_due();
        for (sealing, receipt) in receipts {
            sealing.send(cx, receipt);
        }
        for delivery in self.subjects.values() {
            lists::note_change(cx, delivery);
        }
        for delivery in self.subjects.into_values() {
            delivery.save(cx);
        }
        for notifications in self.notifications.into_values() {
            device_notification::finish(cx, notifications, &mut self.number);
        }
    }

    /// None if nothing is stored of the subject.
    fn of_subject(&mut self, id: &SubjectId) -> Option<&mut SubjectDelivery> {
        if !self.subjects.contains_key(id) {
            self.open(subjects::find(self.cx, id)?);
        }
        self.subjects.get_mut(id)
    }

    fn open(&mut self, subject: Subject) -> &mut SubjectDelivery {
        let id = subject.id.clone();
        if !self.subjects.contains_key(&id) {
            self.subjects.insert(id.clone(), SubjectDelivery::of_stored(subject));
            self.take_held_outcomes(&id);
        }
        self.subjects.get_mut(&id).expect("it has just been opened")
    }

    /// A subject that does not stand may still be spoken of, as in a receipt.
    fn of_subject_or_blank(&mut self, id: &SubjectId, is_for_group: bool) -> &mut SubjectDelivery {
        let cx = self.cx;
        // Reads the stored one, if there is one.
        self.of_subject(id);
        self.subjects.entry(id.clone()).or_insert_with(|| {
            let is_partners = cx.site.settings.partner_controls(id.service, &id.target);
            SubjectDelivery::of_new(Subject::new(cx, id, is_for_group, is_partners && is_for_group))
        })
    }
}

fn next_number(cx: &Context, latest: &mut Option<u32>) -> u32 {
    let next = latest.unwrap_or_else(|| cx.host.random() as u32 >> 4) + 1;
    *latest.insert(next)
}
