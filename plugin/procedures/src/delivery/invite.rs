//! INVITE and re-INVITE can tell of subjects too. One counts as the first attempt; if it is declined or slow, a MESSAGE follows.

use mcx_wire::{Field, Info};

use super::message::copy_number;
use super::{Delivery, Notification, next_number};
use crate::event::Instant;
use crate::event::change::ClientRef;
use crate::event::subject::SubjectId;
use crate::records::devices::{Device, Directory};
use crate::records::recipient::{FIRST_RETRY, Progress, Recipient};

/// A subject that an INVITE could tell of.
pub(crate) enum Mention {
    /// It must say how the subject stands.
    Always(SubjectId),
    /// It tells of the subject if the device has yet to hear.
    IfPending(SubjectId),
}

/// What an INVITE says, and of which subjects.
pub(crate) struct Carried {
    pub(crate) notification: Notification,
    pub(crate) subjects: Vec<SubjectId>,
    /// For `Change::InviteEnded`.
    pub(crate) number: u64,
}

impl Delivery<'_> {
    /// Writes how these subjects stand now over `base`, for an INVITE that goes now and has ended by `until`.
    pub(crate) fn carry(&mut self, to: &ClientRef, mentions: Vec<Mention>, base: Info, until: Instant) -> Carried {
        let cx = self.cx;
        let device = Directory::of(cx, base.service, &to.user).of_sender(to).swap_remove(0);
        let mut told: Vec<_> =
            mentions.into_iter().filter_map(|mention| self.state_to_mention(&device, mention)).collect();
        told.sort();
        // A client takes no alert for cancelled beside an emergency that is in progress.
        if base.flag(Field::Emergency) == Some(true)
            || told.iter().any(|(id, stands)| *stands && id.originator().is_none())
        {
            told.retain(|(id, stands)| *stands || id.originator().is_none());
        }
        let number = next_number(cx, &mut self.number);
        let mut notification = Notification { info: base, location: None, sender: None };
        for (index, (id, stands)) in told.iter().enumerate() {
            let delivery = self.of_subject_or_blank(id, true);
            delivery.mention(cx, &device, *stands, number, until);
            notification = match index {
                0 => Notification::of(&delivery.subject, *stands, notification.info),
                _ => notification.with_state(&id.kind, *stands),
            };
        }
        Carried {
            notification,
            subjects: told.into_iter().map(|(id, _)| id).collect(),
            number: copy_number(&device, number),
        }
    }

    fn state_to_mention(&mut self, device: &Device, mention: Mention) -> Option<(SubjectId, bool)> {
        let cx = self.cx;
        match mention {
            Mention::Always(id) => {
                let stands = self.of_subject(&id).map(|delivery| delivery.stands_for(cx, &device.user));
                // Without its record, the end of an alert could not say whose it was.
                let stands = stands.or(id.originator().is_none().then_some(false))?;
                Some((id, stands))
            }
            Mention::IfPending(id) => {
                let stands = self.at_address(&id, device).filter(|it| it.is_waiting()).find_map(|it| it.wants())?;
                Some((id, stands))
            }
        }
    }

    pub(super) fn hold_for_invite(&mut self, id: &SubjectId, to: &ClientRef) {
        let cx = self.cx;
        let device = Directory::of(cx, id.service, &to.user).of_sender(to).swap_remove(0);
        for recipient in self.at_address(id, &device).filter(|it| it.is_due(cx.now) && it.attempts == 0) {
            recipient.progress = Progress::InCall { due: cx.now + FIRST_RETRY };
            recipient.attempts = 1;
        }
    }

    /// Someone who declines a call has not refused its news, so the MESSAGE goes at once. After glare the INVITE
    /// itself goes again.
    pub(super) fn invite_ended(&mut self, id: &SubjectId, to: &ClientRef, number: Option<u64>, status: u16) {
        const GLARE: u16 = 491;
        // Nobody stores an INVITE for later: any 2xx is the device's own.
        let status = if (200..300).contains(&status) { 200 } else { status };
        self.take_outcomes(id, number.map(|number| (number, status)).into_iter());
        let device = Directory::of(self.cx, id.service, &to.user).of_sender(to).swap_remove(0);
        for recipient in self.at_address(id, &device).filter(|_| status >= 300 && status != GLARE) {
            if let Progress::InCall { .. } = recipient.progress {
                recipient.mark_pending();
            }
        }
    }

    fn at_address<'a>(&'a mut self, id: &SubjectId, device: &'a Device) -> impl Iterator<Item = &'a mut Recipient> {
        let cx = self.cx;
        let recipients = self.of_subject(id).map(|delivery| delivery.of_user(cx, &device.user)).unwrap_or_default();
        let service = id.service;
        recipients.iter_mut().filter(move |it| !it.is_for_receipt() && it.device.hears_with(cx, service, device))
    }
}
