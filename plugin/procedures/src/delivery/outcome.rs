//! What comes back: the outcomes of requests, a gateway's acknowledgements, and timers.

use mcx_syntax::Uri;

use super::relocation::has_moved;
use super::subject_delivery::resend_state;
use super::{Delivery, KIND, Notification};
use crate::counter::Counter;
use crate::event::Context;
use crate::event::subject::{Kind, SubjectId};
use crate::records::recipient::{Interest, Progress, Recipient, Relevance};
use crate::records::subject::Subject;
use crate::records::{audit, page};
use crate::stored::key_of;

impl Delivery<'_> {
    /// Takes the number and status of copies of one MESSAGE.
    pub(crate) fn on_outcomes(&mut self, token: &str, outcomes: impl Iterator<Item = (u64, u16)> + Clone) {
        let mut words = token.split(' ').skip(1);
        let Some(id) = SubjectId::parse(&mut words) else { return };
        self.is_taking_outcomes = true;
        let delivered = self.take_outcomes(&id, outcomes.clone());
        self.cx.count(Counter::NotificationsDelivered, delivered);
        for state in words.filter_map(Kind::parse) {
            self.take_outcomes(&id.beside(state), outcomes.clone());
        }
        self.is_taking_outcomes = false;
    }

    /// Records the 200s that the host holds back, before this event changes or repeats what those MESSAGEs said.
    pub(super) fn take_held_outcomes(&mut self, id: &SubjectId) {
        if self.is_taking_outcomes {
            return;
        }
        let prefix = match id.originator() {
            Some(_) => id.key(KIND),
            // A group's state may have gone in the MESSAGE of any alert in that group.
            None => key_of(&[KIND, id.service.as_str(), id.target.as_str(), ""]),
        };
        for held in self.cx.host.take_held(&prefix) {
            self.on_outcomes(&held.token, held.statuses.iter().copied());
        }
    }

    /// Gives how many of the copies told a device.
    pub(super) fn take_outcomes(&mut self, id: &SubjectId, outcomes: impl Iterator<Item = (u64, u16)>) -> u64 {
        let cx = self.cx;
        let Some(delivery) = self.of_subject(id) else { return 0 };
        // The page and the index of each recipient that has been told, and whether of the start.
        let mut told = Vec::new();
        for (number, status) in outcomes {
            let bucket = (number >> 32) as u16;
            let page_number = page::number_of(bucket, delivery.subject.pages);
            let page = delivery.page(cx, page_number);
            let mut first_told = None;
            for index in page.in_bucket(bucket) {
                let recipient = &mut page.recipients[index];
                let Some(ending) = recipient.ended(number as u32, status, cx.now) else { continue };
                // The client has registered elsewhere since the sending, so it will not come back for the stored copy.
                let is_stored = status == 202 && recipient.progress == Progress::AwaitingReturn;
                if is_stored && has_moved(cx, id.service, recipient) {
                    recipient.mark_pending();
                }
                if ending.relevance == Relevance::Stale {
                    resend_state(page, index);
                }
                first_told = first_told.or(ending.told.map(|stands| (page_number, index, stands)));
            }
            told.extend(first_told);
        }
        let recipients =
            told.iter().map(|(number, index, stands)| (&delivery.pages[number].recipients[*index], *stands));
        audit_told(cx, &delivery.subject, recipients);
        told.len() as u64
    }

    /// What the entry with this ID in the LMR queue says now. None if the radio no longer needs it.
    pub(crate) fn queued_notification(&mut self, id: &SubjectId, user: &Uri, entry: u64) -> Option<Notification> {
        let cx = self.cx;
        let delivery = self.of_subject(id)?;
        let recipient = delivery.of_user(cx, user).iter().find(|it| it.progress == Progress::Queued(entry))?.clone();
        let (mut notification, states) = match &recipient.interest {
            Interest::Receipt(receipt) => (Notification::receipt(&delivery.subject, receipt), &receipt.states[..]),
            _ => (Notification::of(&delivery.subject, recipient.wants()?, mcx_wire::Info::new(id.service)), &[][..]),
        };
        for (state, said) in states {
            if self.of_subject(&id.beside(state.clone())).is_some_and(|it| it.stands_for(cx, user)) == *said {
                notification = notification.with_state(state, *said);
            }
        }
        Some(notification)
    }

    /// A gateway's acknowledgement counts as a 200.
    pub(crate) fn acknowledged(&mut self, id: &SubjectId, user: &Uri, entry: u64) {
        let cx = self.cx;
        let Some(delivery) = self.of_subject(id) else { return };
        let mut told = None;
        for recipient in delivery.of_user(cx, user).iter_mut().filter(|it| it.progress == Progress::Queued(entry)) {
            recipient.confirm();
            if told.is_none() {
                told = Some(recipient.clone());
            }
        }
        cx.count(Counter::NotificationsDelivered, told.is_some().into());
        audit_told(cx, &delivery.subject, told.iter().filter_map(|recipient| Some((recipient, recipient.wants()?))));
    }

    /// The timer of a page. What went in one MESSAGE with its subject is read too, so that they go together again.
    pub(crate) fn on_timer(&mut self, key: &str) {
        let cx = self.cx;
        let mut words = key.split(' ').skip(1);
        let Some(id) = SubjectId::parse(&mut words) else { return };
        let Some(Ok(number)) = words.next().map(str::parse) else { return };
        let Some(delivery) = self.of_subject(&id) else { return cx.delete(key) };
        let page = delivery.page(cx, number);
        page.timer_fired();
        let due: Vec<_> = page.recipients.iter().filter(|it| it.is_due(cx.now)).map(|it| it.device.bucket).collect();
        let subject = &delivery.subject;
        let alerts = subject.start.iter().chain(&subject.end).filter_map(|it| it.with_alert.clone().map(Kind::Alert));
        let related: Vec<_> = alerts.chain(Kind::STATES).filter(|_| subject.is_for_group && !due.is_empty()).collect();
        for kind in related {
            if let Some(delivery) = self.of_subject(&id.beside(kind)) {
                for bucket in &due {
                    delivery.page_of(cx, *bucket);
                }
            }
        }
    }
}

/// Each recipient comes with whether it was told of the start, or of the end.
fn audit_told<'a>(cx: &Context, subject: &Subject, recipients: impl Iterator<Item = (&'a Recipient, bool)> + Clone) {
    for stands in [true, false] {
        let event = audit::Event::of_telling(&subject.id, stands, || subject.stands() && !subject.is_partners);
        let told = recipients.clone().filter(|(recipient, said)| !recipient.is_for_receipt() && *said == stands);
        audit::record(cx, event, &subject.id, told.map(|(recipient, _)| &recipient.device.user).collect());
    }
}
