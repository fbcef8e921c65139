//! The late alert (16.2.3.3): what a device is sent when it joins a group, leaves it, moves, or is back in coverage.

use std::collections::BTreeSet;

use mcx_syntax::Uri;
use mcx_wire::Service;

use super::Delivery;
use super::interest::{audience, audience_of_user, standing_interest};
use super::subject_delivery::{SubjectDelivery, is_at};
use crate::event::Context;
use crate::event::change::{Returning, Scope};
use crate::event::subject::SubjectId;
use crate::records::affiliations::Affiliations;
use crate::records::criteria::Criterion;
use crate::records::devices::{Device, Directory, Reach};
use crate::records::recipient::{Interest, Progress, Recipient};
use crate::records::subject::Subject;
use crate::records::{roster, subjects};

impl Delivery<'_> {
    pub(super) fn affiliation_changed(&mut self, service: Service, group: &Uri, user: &Uri, joined: &[String]) {
        self.align_all(service, group, user, None, joined);
        self.renamed(service, user, |criterion| matches!(criterion, Criterion::Affiliated(named) if named == group));
    }

    /// What we took from the partner is still delivered, though the affiliation goes.
    pub(super) fn keep_addressing(&mut self, service: Service, group: &Uri, user: &Uri) {
        let cx = self.cx;
        for subject in subjects::standing_for(cx, service, group) {
            let delivery = self.open(subject);
            delivery.renew_deadline(cx);
            for recipient in delivery.of_user(cx, user).iter_mut().filter(|it| it.interest == Interest::Member) {
                recipient.interest = Interest::Addressee;
            }
        }
    }

    /// To the partner the user is still a member, who has been sent all that stands.
    pub(super) fn resume_addressing(&mut self, service: Service, group: &Uri, user: &Uri) {
        let cx = self.cx;
        let is_news = |subject: &Subject| !subject.may_have_ended() && subject.id.originator() != Some(user);
        for subject in subjects::standing_for(cx, service, group).into_iter().filter(is_news) {
            let delivery = self.open(subject);
            delivery.renew_deadline(cx);
            for recipient in delivery.of_user(cx, user).iter_mut().filter(|it| it.interest == Interest::EndOnly) {
                recipient.interest = Interest::Addressee;
                if recipient.progress != Progress::Told {
                    recipient.mark_pending();
                }
            }
        }
    }

    /// The device is told again of all that stands, and at once of all that it has missed.
    pub(super) fn returned(&mut self, service: Service, user: &Uri, returning: &Returning) {
        let cx = self.cx;
        let mut targets = BTreeSet::from_iter(roster::groups_of(cx, service, user));
        targets.extend(Affiliations::load(cx, service, user).groups().into_iter().chain([user]).cloned());
        for target in &targets {
            self.align_all(service, target, user, Some(returning), &[]);
        }
        self.rerouted(service, user, Some(returning));
        let missed = self.defer_missed((service, user), subjects::missed_by(cx, service, user));
        self.resend_missed(service, user, missed.into_iter());
    }

    pub(super) fn resend_missed(&mut self, service: Service, user: &Uri, missed: impl Iterator<Item = SubjectId>) {
        let cx = self.cx;
        let directory = Directory::of(self.cx, service, user);
        let is_back = |it: &Recipient| directory.of_client(&it.device.client).iter().any(|at| at.reach == Reach::Bound);
        for id in missed {
            for recipient in self.of_subject(&id).into_iter().flat_map(|delivery| delivery.of_user(cx, user)) {
                if recipient.lags() && (recipient.progress != Progress::AwaitingReturn || is_back(recipient)) {
                    recipient.mark_pending();
                }
            }
        }
    }

    fn align_all(
        &mut self,
        service: Service,
        target: &Uri,
        user: &Uri,
        returning: Option<&Returning>,
        joined: &[String],
    ) {
        let cx = self.cx;
        let standing = subjects::standing_for(cx, service, target);
        if standing.is_empty() {
            return;
        }
        cx.note(
            "16.2.3.3",
            format_args!("{user} is brought up to date on the {} that stand for {target}", standing.len()),
        );
        let newly_there = joined.iter().cloned().map(Returning::Client).chain(returning.cloned());
        let standing = self.defer_standing((service, user), standing, newly_there);
        let Some(devices) = standing.first().map(|first| audience_of_user(cx, first, user)) else { return };
        for subject in standing {
            let id = self.open(subject).subject.id.clone();
            self.align_one(&id, user, &devices, returning);
        }
    }

    pub(super) fn align_one(&mut self, id: &SubjectId, user: &Uri, devices: &[Device], returning: Option<&Returning>) {
        let cx = self.cx;
        let Some(delivery) = self.of_subject(id) else { return };
        align(cx, delivery, user, devices, returning);
        if delivery.subject.criteria().is_some() {
            self.select_user(id, user, None);
        }
    }
}

/// After a reload any user's identities may be others. One subject is in memory at a time.
pub(crate) fn review_all(cx: &Context) {
    for subject in subjects::all_standing(cx) {
        let mut event = Delivery::new(cx);
        let id = subject.id.clone();
        let delivery = event.open(subject);
        let is_of_roster = !id.is_ad_hoc() || delivery.subject.is_partners;
        let mut users: BTreeSet<_> =
            delivery.all(cx).filter(|_| is_of_roster).map(|it| it.device.user.clone()).collect();
        if !delivery.subject.is_partners {
            for devices in audience(cx, &delivery.subject).chunk_by(|one, other| one.user == other.user) {
                users.remove(&devices[0].user);
                align(cx, delivery, &devices[0].user, devices, None);
            }
        }
        for user in &users {
            let devices = audience_of_user(cx, &delivery.subject, user);
            align(cx, delivery, user, &devices, None);
        }
        event.select(&id, Scope::All);
        event.finish();
    }
}

/// Makes these the user's devices in the audience of a subject that stands, and sends it to those that are new.
fn align(cx: &Context, delivery: &mut SubjectDelivery, user: &Uri, devices: &[Device], returning: Option<&Returning>) {
    let interest = standing_interest(&delivery.subject);
    let is_partners = delivery.subject.is_partners;
    if !is_partners && delivery.subject.id.originator() == Some(user) {
        return;
    }
    let recipients = delivery.of_user(cx, user);
    // A partner may not have told a user who was away of the end, so only its own late alert starts them again.
    if is_partners && !recipients.iter().any(Recipient::is_in_audience) {
        return;
    }
    for recipient in recipients.iter_mut().filter(|it| it.is_in_audience() && it.interest != Interest::Nearby) {
        let stays = devices.iter().any(|device| is_at(recipient, device))
            || (devices.is_empty() && recipient.interest == Interest::Addressee);
        // A client that names itself is the device that had not.
        let named = devices.iter().find(|it| recipient.device.client.is_empty() && it.route == recipient.device.route);
        match named {
            _ if stays => {}
            Some(named) => recipient.device.client.clone_from(&named.client),
            None => recipient.leave(),
        }
    }
    for device in devices {
        let recipient = delivery.place(cx, device, false);
        let is_new = recipient.interest != interest;
        recipient.interest = interest.clone();
        if is_new || returning.is_some_and(|returning| device.is(returning)) {
            recipient.mark_pending();
        }
    }
}
