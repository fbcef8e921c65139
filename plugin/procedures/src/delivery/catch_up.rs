//! Paces the late alerts of a user who is behind on many. The request is answered, and a timer takes a few at a time.

use std::collections::BTreeSet;

use mcx_syntax::Uri;
use mcx_wire::Service;

use super::Delivery;
use super::interest::audience_of_user;
use crate::event::change::Returning;
use crate::event::subject::SubjectId;
use crate::records::catch_up::CatchUpJob;
use crate::records::subject::Subject;

/// Each is a page to rewrite, and a new alert waits for them all.
const AT_ONCE: usize = 4;

impl Delivery<'_> {
    /// Gives those of a target's subjects that are for this event, and leaves the rest to the timer.
    pub(super) fn defer_standing(
        &mut self,
        (service, user): (Service, &Uri),
        mut standing: Vec<Subject>,
        returning: impl Iterator<Item = Returning>,
    ) -> Vec<Subject> {
        // A user who has left and joined again must not seem to have stayed, so nothing overtakes their waiting job.
        let earlier = CatchUpJob::find(self.cx, service, user);
        if earlier.is_none() && self.subjects.len() + standing.len() <= AT_ONCE {
            return standing;
        }
        // A group's state goes in one MESSAGE with the alert that came with it.
        let with_state: Vec<_> = standing.iter().filter_map(|it| it.start.as_ref()?.with_alert.clone()).collect();
        let can_wait = |it: &mut Subject| {
            !it.is_partners && it.id.originator().is_some_and(|by| by != user && !with_state.contains(by))
        };
        let mut job = earlier.unwrap_or_default();
        job.standing.extend(standing.extract_if(.., can_wait).map(|subject| subject.id));
        job.returning.extend(returning);
        job.save(self.cx, service, user);
        standing
    }

    /// The same for the subjects that a user who is back has missed.
    pub(super) fn defer_missed(&mut self, (service, user): (Service, &Uri), mut ids: Vec<SubjectId>) -> Vec<SubjectId> {
        let is_unread = |id: &SubjectId| !self.subjects.contains_key(id) && id.originator().is_some();
        if ids.iter().filter(|id| is_unread(id)).count() > AT_ONCE {
            let mut job = CatchUpJob::find(self.cx, service, user).unwrap_or_default();
            job.missed.extend(ids.extract_if(.., |id| is_unread(id)));
            job.save(self.cx, service, user);
        }
        ids
    }

    pub(crate) fn on_catch_up_timer(&mut self, lane: &str) {
        let cx = self.cx;
        let Some((service, user, mut job)) = CatchUpJob::take_first(cx, lane) else { return };
        let step: BTreeSet<_> = job.standing.union(&job.missed).take(AT_ONCE).cloned().collect();
        let returning: Vec<_> = job.returning.iter().map(Some).chain([None]).collect();
        for id in &step {
            if job.standing.remove(id)
                && let Some(delivery) = self.of_subject(id)
                && delivery.subject.stands()
                && !delivery.subject.is_partners
            {
                let devices = audience_of_user(cx, &delivery.subject, &user);
                for returning in &returning {
                    self.align_one(id, &user, &devices, *returning);
                }
            }
        }
        self.resend_missed(service, &user, step.into_iter().filter(|id| job.missed.remove(id)));
        job.save(cx, service, &user);
    }
}
