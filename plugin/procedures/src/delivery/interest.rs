//! Which devices must be told when a subject begins, is repeated or ends.

use std::rc::Rc;

use mcx_syntax::Uri;

use super::subject_delivery::{SubjectDelivery, apply_state, is_at};
use super::{Delivery, lists, selection};
use crate::event::change::{ClientRef, Confirmation, EndReach, Requester, Scope};
use crate::event::subject::{Kind, Receipt, SubjectId};
use crate::event::{Context, Instant};
use crate::records::affiliations::Affiliations;
use crate::records::devices::{Device, Directory};
use crate::records::recipient::{FIRST_RETRY, Interest, Progress, Recipient};
use crate::records::subject::Subject;
use crate::records::{audience, roster};

impl Delivery<'_> {
    /// One of ours. Its start goes to its audience, and its end also to all who may be showing it.
    pub(super) fn subject_changed(&mut self, id: &SubjectId, requester: Option<&Requester>) {
        let cx = self.cx;
        let Some(delivery) = self.of_subject(id) else { return };
        let stands = delivery.subject.stands();
        let audience = audience(cx, &delivery.subject);
        delivery.make_room(cx, audience.len());
        for recipient in
            delivery.load_recipients_to_update(cx, id.originator().into_iter().chain(requester.map(|it| &it.who.user)))
        {
            // A repeat goes again to those who match, and leaves a withdrawal as it is.
            let is_selected = recipient.interest == Interest::Nearby || (id.is_ad_hoc() && !recipient.is_for_receipt());
            if !stands || !is_selected {
                apply_state(recipient, stands);
            } else if recipient.is_in_audience() {
                recipient.mark_pending();
            }
        }
        if !stands {
            selection::unwatch(cx, delivery);
            if id.is_ad_hoc() {
                lists::end(cx, id);
            }
        }
        allow_for_late_receipts(cx, delivery);
        let interest = if stands { standing_interest(&delivery.subject) } else { Interest::Ended };
        delivery.reserve(audience.len());
        // Whoever raises an alert gets a receipt in its place.
        for device in audience.iter().filter(|device| !stands || Some(&device.user) != id.originator()) {
            mark_pending(cx, delivery, device, &interest);
        }
        self.select(id, Scope::All);
        let Some(Requester { who, confirmation }) = requester else { return };
        let Some(delivery) = self.of_subject(id) else { return };
        for device in Directory::of(cx, id.service, &who.user).of_sender(who) {
            match (id.originator(), stands, confirmation) {
                (Some(_), true, _) => note_originator(cx, delivery, &device, *confirmation),
                (.., Confirmation::Response) => await_acknowledgement(cx, delivery, who, &device, &interest),
                (Some(originator), ..) if *originator == who.user && !audience.iter().any(|it| it.user == who.user) => {
                    // The receipt says all there is to say, but only to the client that it names.
                    let may_be_several = who.identity.is_none() && device.address().is_some();
                    let is_named =
                        |client: &str| if client.is_empty() { !may_be_several } else { client == who.client };
                    for recipient in of_sender(cx, delivery, who, &device).filter(|it| is_named(&it.device.client)) {
                        recipient.interest = Interest::EndOnly;
                        recipient.may_show = false;
                        recipient.mark_pending();
                    }
                }
                _ => {}
            }
        }
    }

    /// A partner's start goes to the user's affiliated clients, or to all their devices if they have none.
    pub(super) fn relay_start(&mut self, id: &SubjectId, user: &Uri) {
        let cx = self.cx;
        let Some(delivery) = self.of_subject(id) else { return };
        for recipient in delivery.of_user(cx, user) {
            apply_state(recipient, true);
        }
        let mut devices = audience_of_user(cx, &delivery.subject, user);
        let mut interest = standing_interest(&delivery.subject);
        if devices.is_empty() {
            devices = Directory::of(cx, id.service, user).all();
            interest = Interest::Addressee;
        }
        for device in &devices {
            mark_pending(cx, delivery, device, &interest);
        }
    }

    pub(super) fn relay_end(&mut self, id: &SubjectId, user: &Uri, reach: EndReach) {
        let cx = self.cx;
        let Some(delivery) = self.of_subject(id) else { return };
        delivery.subject.last_denied = cx.now;
        delivery.has_changed = true;
        if reach != EndReach::Nobody {
            for recipient in delivery.all(cx).filter(|it| !it.is_for_receipt() && it.interest != Interest::Ended) {
                if reach == EndReach::Everyone || has_left(cx, id, recipient) {
                    apply_state(recipient, false);
                }
                // The partner's own request for this user may be on its way, and one notification is enough.
                if recipient.interest == Interest::Ended {
                    recipient.progress = Progress::Pending { due: cx.now + FIRST_RETRY, failure: None };
                }
            }
        }
        let recipients = delivery.of_user(cx, user);
        for recipient in recipients.iter_mut() {
            apply_state(recipient, false);
        }
        let is_known_to_show = recipients.iter().any(|recipient| recipient.interest == Interest::Ended);
        let is_originator = id.originator() == Some(user);
        let mut devices = audience_of_user(cx, &delivery.subject, user);
        if !is_known_to_show && (devices.is_empty() || is_originator) {
            devices = Directory::of(cx, id.service, user).all();
        }
        for device in &devices {
            mark_pending(cx, delivery, device, &Interest::Ended);
        }
    }

    pub(super) fn infer_end(&mut self, id: &SubjectId, user: &Uri) {
        let cx = self.cx;
        let Some(delivery) = self.of_subject(id) else { return };
        for recipient in delivery.of_user(cx, user).iter_mut().filter(|it| it.interest != Interest::Ended) {
            apply_state(recipient, false);
        }
    }

    /// An emergency replaces imminent peril on a device. So with an emergency's end, a peril that stands is sent again.
    pub(super) fn restore_perils(&mut self) {
        let cx = self.cx;
        let is_ours = |(id, delivery): &(&SubjectId, &mut SubjectDelivery)| {
            id.kind == Kind::Emergency && !delivery.subject.is_partners
        };
        let is_due_end = |it: &&mut Recipient| it.interest == Interest::Ended && it.is_due(cx.now);
        let mut affected = Vec::new();
        for (id, delivery) in self.subjects.iter_mut().filter(is_ours) {
            let devices: Vec<_> = delivery.loaded().filter(is_due_end).map(|it| it.device.clone()).collect();
            if !devices.is_empty() {
                affected.push((id.beside(Kind::ImminentPeril), devices));
            }
        }
        for (id, devices) in affected {
            let Some(peril) = self.of_subject(&id).filter(|peril| peril.subject.stands()) else { continue };
            for device in &devices {
                let was_told = |it: &&mut Recipient| it.progress == Progress::Told && it.device.route == device.route;
                for recipient in peril.of_user(cx, &device.user).iter_mut().filter(was_told) {
                    recipient.mark_pending();
                }
            }
        }
    }

    pub(super) fn shown_by_own_request(&mut self, id: &SubjectId, by: &ClientRef) {
        let cx = self.cx;
        let Some(delivery) = self.of_subject(id) else { return };
        for recipient in
            delivery.of_user(cx, &by.user).iter_mut().filter(|it| !it.is_in_audience() && !it.is_for_receipt())
        {
            apply_state(recipient, true);
        }
        allow_for_late_receipts(cx, delivery);
        self.forwarded_to_partner(id, by);
    }

    pub(super) fn forwarded_to_partner(&mut self, id: &SubjectId, by: &ClientRef) {
        let cx = self.cx;
        let delivery = self.of_subject_or_blank(id, true);
        for device in Directory::of(cx, id.service, &by.user).of_sender(by) {
            delivery.place(cx, &device, false).may_show = true;
        }
    }

    /// A 200 or an INFO tells the client of the subject. It is no attempt at delivery, but may arrive after a change.
    pub(super) fn note_open(&mut self, id: &SubjectId, to: &ClientRef, number: u32, stands: bool, until: Instant) {
        let cx = self.cx;
        let Some(delivery) = self.of_subject(id) else { return };
        for device in Directory::of(cx, id.service, &to.user).of_sender(to) {
            for recipient in of_sender(cx, delivery, to, &device) {
                recipient.sent(number, stands, until);
            }
        }
    }

    pub(super) fn confirmed(&mut self, id: &SubjectId, by: &ClientRef, stands: bool) {
        let cx = self.cx;
        let Some(delivery) = self.of_subject(id) else { return };
        for device in Directory::of(cx, id.service, &by.user).of_sender(by) {
            for recipient in of_sender(cx, delivery, by, &device) {
                recipient.close_response();
                recipient.may_show |= stands;
                if recipient.wants() == Some(stands) { recipient.confirm() } else { recipient.mark_pending() }
            }
        }
    }

    /// What the 200 would have said goes by MESSAGE at once, and so does the receipt that it would have stood for.
    pub(super) fn unconfirmed(&mut self, id: &SubjectId, to: &ClientRef) {
        let cx = self.cx;
        let Some(delivery) = self.of_subject(id) else { return };
        for device in Directory::of(cx, id.service, &to.user).of_sender(to) {
            for recipient in of_sender(cx, delivery, to, &device) {
                recipient.close_response();
                recipient.mark_pending();
            }
            for receipt in
                delivery.of_user(cx, &to.user).iter_mut().filter(|it| it.is_for_receipt() && is_at(it, &device))
            {
                receipt.mark_pending();
            }
        }
    }
}

pub(super) fn standing_interest(subject: &Subject) -> Interest {
    if subject.is_for_group { Interest::Member } else { Interest::Addressee }
}

/// The devices of the affiliated members of one of our groups, or of the user at whom an alert is aimed.
pub(super) fn audience(cx: &Context, subject: &Subject) -> Rc<[Device]> {
    let SubjectId { service, target, .. } = &subject.id;
    if subject.is_for_group {
        cx.site.group(target).map(|group| audience::of(cx, *service, &group)).unwrap_or_default()
    } else {
        Directory::of(cx, *service, target).all().into()
    }
}

/// The devices of one user that should show a subject while it stands.
pub(super) fn audience_of_user(cx: &Context, subject: &Subject, user: &Uri) -> Vec<Device> {
    let SubjectId { service, target, .. } = &subject.id;
    let directory = Directory::of(cx, *service, user);
    match (subject.is_for_group, subject.is_partners) {
        (true, false) => directory.of_clients(&roster::clients(cx, *service, target, user)),
        (true, true) => directory.of_clients(&Affiliations::load(cx, *service, user).clients_in(target)),
        (false, _) if target == user => directory.all(),
        (false, _) => Vec::new(),
    }
}

/// A receipt for an earlier alert of the user's may still arrive, and its device then shows the one that stands now.
fn allow_for_late_receipts(cx: &Context, delivery: &mut SubjectDelivery) {
    let Some(originator) = delivery.subject.id.originator().cloned() else { return };
    let recipients = delivery.of_user(cx, &originator);
    for index in 0..recipients.len() {
        if recipients[index].is_for_receipt() && recipients[index].open.iter().any(|transaction| transaction.stands) {
            let device = recipients[index].device.clone();
            for recipient in recipients.iter_mut().filter(|it| it.device.may_be(&device)) {
                recipient.may_show = true;
            }
        }
    }
}

/// The client that raised a subject is not in its audience either, but the partner still tells that one itself.
fn has_left(cx: &Context, id: &SubjectId, recipient: &Recipient) -> bool {
    !recipient.is_in_audience() && !Affiliations::load(cx, id.service, &recipient.device.user).includes(&id.target)
}

fn mark_pending(cx: &Context, delivery: &mut SubjectDelivery, device: &Device, interest: &Interest) {
    let recipient = delivery.place(cx, device, false);
    recipient.interest = interest.clone();
    recipient.mark_pending();
}

/// Clients at one of our identities are one device. Behind a partner's server, only the client ID tells them apart.
fn of_sender<'a>(
    cx: &Context,
    delivery: &'a mut SubjectDelivery,
    sender: &ClientRef,
    device: &Device,
) -> impl Iterator<Item = &'a mut Recipient> {
    let is_same = move |it: &Device| {
        it.route == device.route && (sender.identity.is_some() || it.client == sender.client || it.client.is_empty())
    };
    delivery.of_user(cx, &sender.user).iter_mut().filter(move |it| !it.is_for_receipt() && is_same(&it.device))
}

/// The client that raised an alert shows it too. A 200 stands for its receipt, which is kept in case of a late
/// cancellation.
fn note_originator(cx: &Context, delivery: &mut SubjectDelivery, device: &Device, confirmation: Confirmation) {
    delivery.place(cx, device, false).may_show = true;
    if let Some(start) = delivery.subject.start.as_ref().filter(|_| confirmation == Confirmation::Response) {
        let receipt = Receipt::of_raised(&start.sender, delivery.subject.is_for_group, &device.client);
        let recipient = delivery.place(cx, device, true);
        recipient.interest = Interest::Receipt(receipt.into());
        recipient.progress = Progress::Told;
    }
}

/// The 200 tells the requester. If no ACK shows that it arrived, a MESSAGE does.
fn await_acknowledgement(
    cx: &Context,
    delivery: &mut SubjectDelivery,
    who: &ClientRef,
    device: &Device,
    interest: &Interest,
) {
    mark_pending(cx, delivery, device, interest);
    for recipient in of_sender(cx, delivery, who, device).filter(|it| it.interest == *interest) {
        recipient.progress = Progress::InCall { due: cx.now + FIRST_RETRY };
        recipient.may_show |= *interest != Interest::Ended;
    }
}
