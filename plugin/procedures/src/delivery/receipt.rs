//! Receipts (6.3.7.1.5, 16.2.2.3). Each belongs to the subject that it confirms, and goes when that changes.

use mcx_contract::types::Outgoing;

use super::message::{asserts_us, copy, message, sealing};
use super::{Delivery, Notification, next_number};
use crate::counter::Counter;
use crate::event::change::ClientRef;
use crate::event::subject::{Receipt, SubjectId};
use crate::event::{Instant, TRANSACTION_LIFETIME};
use crate::records::devices::{Device, Directory, Reach};
use crate::records::recipient::{Interest, Progress, Recipient, Relevance};
use crate::records::subjects;
use crate::trust::protection::Sealing;

impl Delivery<'_> {
    pub(super) fn queue_receipt(&mut self, id: &SubjectId, to: &ClientRef, receipt: &Receipt) {
        let cx = self.cx;
        let delivery = self.of_subject_or_blank(id, receipt.names_group);
        if !delivery.subject.stands() || delivery.subject.is_partners {
            delivery.renew_deadline(cx);
        }
        if delivery.subject.is_partners && !receipt.stands() {
            delivery.subject.last_denied = cx.now;
        }
        for earlier in
            delivery.of_user(cx, &to.user).iter_mut().filter(|it| it.is_for_receipt() && it.device.client == to.client)
        {
            earlier.interest = Interest::OutdatedReceipt;
            earlier.note_state(receipt.stands());
            earlier.mark_pending();
        }
        for device in Directory::of(cx, id.service, &to.user).of_sender(to) {
            let recipient = delivery.place(cx, &device, true);
            recipient.interest = Interest::Receipt(receipt.clone().into());
            recipient.mark_pending();
        }
    }

    /// A partner's 200 may have been overtaken by the end of what it granted.
    pub(super) fn imply_receipt(&mut self, id: &SubjectId, to: &ClientRef, receipt: &Receipt, asked_at: Instant) {
        let cx = self.cx;
        if self.of_subject(id).is_some_and(|delivery| delivery.subject.last_denied >= asked_at) {
            return;
        }
        self.queue_receipt(id, to, receipt);
        let delivery = self.of_subject_or_blank(id, receipt.names_group);
        for device in Directory::of(cx, id.service, &to.user).of_sender(to) {
            delivery.place(cx, &device, true).confirm();
        }
    }

    pub(super) fn outdate_receipts(&mut self, id: &SubjectId, of: &ClientRef, stands: bool) {
        let cx = self.cx;
        let user = &of.user;
        for missed in subjects::missed_by(cx, id.service, user).iter().chain([id]) {
            let recipients = self.of_subject(missed).map(|delivery| delivery.of_user(cx, user)).unwrap_or_default();
            if missed != id && !stands {
                hand_over_the_end(recipients);
            }
            for recipient in recipients {
                let Interest::Receipt(receipt) = &recipient.interest else { continue };
                let client = &recipient.device.client;
                let is_theirs = *client == of.client || client.is_empty() || of.client.is_empty();
                // Our own receipts are kept with their alerts. A partner's may not have said which alert it is for.
                let may_be_meant = !receipt.names_group && (!stands || missed.target == *user);
                if receipt.alert == Some(stands) && (missed == id || (is_theirs && may_be_meant)) {
                    recipient.interest = Interest::OutdatedReceipt;
                    recipient.mark_pending();
                }
            }
        }
    }

    /// The MESSAGEs for the receipts that are due. A radio's goes into the queue like any notification.
    pub(super) fn due_receipts(&mut self) -> Vec<(Sealing, Outgoing)> {
        let cx = self.cx;
        let mut due = Vec::new();
        for delivery in self.subjects.values_mut() {
            for recipient in delivery.pages.values_mut().flat_map(|page| &mut page.recipients) {
                let Interest::Receipt(receipt) = &recipient.interest else { continue };
                if recipient.is_due(cx.now)
                    && recipient.device.address().is_some()
                    && recipient.device.reach != Reach::Unbound
                {
                    let receipt = receipt.clone();
                    let number = next_number(cx, &mut self.number);
                    let notification = Notification::receipt(&delivery.subject, &receipt);
                    let sealing = sealing(cx, &delivery.subject.id, &recipient.device, Some(&receipt.sender));
                    recipient.attempted(cx.now, 0);
                    recipient.note_lack_of_key(sealing.is_withheld());
                    if sealing.is_withheld() {
                        continue;
                    }
                    recipient.sent(number, receipt.stands(), cx.now + TRANSACTION_LIFETIME);
                    cx.count(Counter::NotificationsRetried, u64::from(recipient.attempts > 1));
                    let id = delivery.subject.id.clone();
                    let device = recipient.device.clone();
                    due.push((sealing, (id, device, receipt, notification, number)));
                }
            }
        }
        let mut write = |(id, device, receipt, notification, number): (SubjectId, Device, Box<Receipt>, _, u32)| {
            let mut states = receipt.states;
            if receipt.names_group {
                states.retain(|(state, said)| {
                    let delivery = self.of_subject_or_blank(&id.beside(state.clone()), true);
                    let is_true = delivery.stands_for(cx, &device.user) == *said;
                    if is_true {
                        delivery.mention(cx, &device, *said, number, cx.now + TRANSACTION_LIFETIME);
                    }
                    is_true
                });
            }
            Some(message(cx, &id, notification, &states, asserts_us(cx, &id, &device), vec![copy(&device, number)?]))
        };
        due.into_iter().filter_map(|(sealing, receipt)| Some((sealing, write(receipt)?))).collect()
    }
}

/// A cancellation's receipt is about to be dropped while the alert is still on its way to the device. If that arrives
/// late, an ordinary cancellation must follow it.
fn hand_over_the_end(recipients: &mut [Recipient]) {
    let is_contradicted = |it: &Recipient| it.open.iter().any(|open| open.stands && open.relevance == Relevance::Stale);
    if recipients.iter().any(|it| it.is_for_receipt() && it.wants() == Some(false) && is_contradicted(it)) {
        for recipient in recipients.iter_mut().filter(|it| it.interest == Interest::EndOnly && !it.may_show) {
            recipient.interest = Interest::Ended;
            recipient.progress = Progress::Told;
        }
    }
}
