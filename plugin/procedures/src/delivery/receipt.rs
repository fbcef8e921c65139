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
    pub(super) fn owe_receipt(&mut self, id: &SubjectId, to: &ClientRef, receipt: &Receipt) {
        let cx = self.cx;
        let ledger = self.ledger_or_blank(id, receipt.names_group);
        if !ledger.subject.stands() || ledger.subject.is_partners {
            ledger.renew_deadline(cx);
        }
        if ledger.subject.is_partners && !receipt.stands() {
            ledger.subject.last_denied = cx.now;
        }
        for earlier in
            ledger.of_user(cx, &to.user).iter_mut().filter(|it| it.is_for_receipt() && it.device.client == to.client)
        {
            earlier.interest = Interest::OutdatedReceipt;
            earlier.note_state(receipt.stands());
            earlier.mark_pending();
        }
        for device in Directory::of(cx, id.service, &to.user).of_sender(to) {
            let recipient = ledger.place(cx, &device, true);
            recipient.interest = Interest::Receipt(receipt.clone().into());
            recipient.mark_pending();
        }
    }

    /// A partner's 200 may have been overtaken by the end of what it granted.
    pub(super) fn imply_receipt(&mut self, id: &SubjectId, to: &ClientRef, receipt: &Receipt, asked_at: Instant) {
        let cx = self.cx;
        if self.ledger(id).is_some_and(|ledger| ledger.subject.last_denied >= asked_at) {
            return;
        }
        self.owe_receipt(id, to, receipt);
        let ledger = self.ledger_or_blank(id, receipt.names_group);
        for device in Directory::of(cx, id.service, &to.user).of_sender(to) {
            ledger.place(cx, &device, true).confirm();
        }
    }

    pub(super) fn outdate_receipts(&mut self, id: &SubjectId, of: &ClientRef, stands: bool) {
        let (cx, user) = (self.cx, &of.user);
        for owed in subjects::missed_by(cx, id.service, user).iter().chain([id]) {
            let recipients = self.ledger(owed).map(|ledger| ledger.of_user(cx, user)).unwrap_or_default();
            if owed != id && !stands {
                hand_over_the_end(recipients);
            }
            for recipient in recipients {
                let Interest::Receipt(receipt) = &recipient.interest else { continue };
                let client = &recipient.device.client;
                let is_theirs = *client == of.client || client.is_empty() || of.client.is_empty();
                // Our own receipts are kept with their alerts. A partner's may not have said which alert it is for.
                let may_be_meant = !receipt.names_group && (!stands || owed.target == *user);
                if receipt.alert == Some(stands) && (owed == id || (is_theirs && may_be_meant)) {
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
        for ledger in self.ledgers.values_mut() {
            for recipient in ledger.pages.values_mut().flat_map(|page| &mut page.recipients) {
                let Interest::Receipt(receipt) = &recipient.interest else { continue };
                if recipient.is_due(cx.now)
                    && recipient.device.address().is_some()
                    && recipient.device.reach != Reach::Unbound
                {
                    let (receipt, number) = (receipt.clone(), next_number(cx, &mut self.number));
                    let notification = Notification::receipt(&ledger.subject, &receipt);
                    let sealing = sealing(cx, &ledger.subject.id, &recipient.device, Some(&receipt.sender));
                    recipient.attempted(cx.now, 0);
                    recipient.note_lack_of_key(sealing.is_withheld());
                    if sealing.is_withheld() {
                        continue;
                    }
                    recipient.sent(number, receipt.stands(), cx.now + TRANSACTION_LIFETIME);
                    cx.count(Counter::NotificationsRetried, u64::from(recipient.attempts > 1));
                    let (id, device) = (ledger.subject.id.clone(), recipient.device.clone());
                    due.push((sealing, (id, device, receipt, notification, number)));
                }
            }
        }
        let mut write = |(id, device, receipt, notification, number): (SubjectId, Device, Box<Receipt>, _, u32)| {
            let mut states = receipt.states;
            if receipt.names_group {
                states.retain(|(state, said)| {
                    let ledger = self.ledger_or_blank(&id.beside(state.clone()), true);
                    let is_true = ledger.stands_for(cx, &device.user) == *said;
                    is_true.then(|| ledger.mention(cx, &device, *said, number, cx.now + TRANSACTION_LIFETIME)).is_some()
                });
            }
            Some(message(cx, &id, notification, &states, asserts_us(cx, &id, &device), vec![copy(&device, number)?]))
        };
        due.into_iter().filter_map(|(sealing, receipt)| Some((sealing, write(receipt)?))).collect()
    }
}

/// A cancellation's receipt is about to go, so a notification must stand by to follow a start that arrives late.
fn hand_over_the_end(recipients: &mut [Recipient]) {
    let is_contradicted = |it: &Recipient| it.open.iter().any(|open| open.stands && open.relevance == Relevance::Stale);
    if recipients.iter().any(|it| it.is_for_receipt() && it.wants() == Some(false) && is_contradicted(it)) {
        for witness in recipients.iter_mut().filter(|it| it.interest == Interest::EndOnly && !it.may_show) {
            (witness.interest, witness.progress) = (Interest::Ended, Progress::Told);
        }
    }
}
