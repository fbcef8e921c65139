//! Who is owed what when a subject's truth changes.

use std::rc::Rc;

use mcx_syntax::Uri;

use super::ledger::{Ledger, is_at};
use super::presence::audience_of_user;
use super::{Delivery, lists, selection};
use crate::event::change::{ClientRef, Confirmation, EndReach, Requester, Scope};
use crate::event::subject::{Kind, Receipt, SubjectId};
use crate::event::{Context, Instant};
use crate::records::affiliations::Affiliations;
use crate::records::audience;
use crate::records::devices::{Device, Directory};
use crate::records::recipient::{FIRST_RETRY, Interest, Progress, Recipient};
use crate::records::subject::Subject;

impl Delivery<'_> {
    /// One of ours. Its start is owed to its audience, and its end also to all who may be showing it.
    pub(super) fn truth_changed(&mut self, id: &SubjectId, requester: Option<&Requester>) {
        let cx = self.cx;
        let Some(ledger) = self.ledger(id) else { return };
        let (stands, audience) = (ledger.subject.stands(), audience(cx, &ledger.subject));
        ledger.make_room(cx, audience.len());
        for recipient in ledger.affected(cx, id.originator().into_iter().chain(requester.map(|it| &it.who.user))) {
            // A repeat goes again to those who match, and leaves a withdrawal as it is.
            let is_selected = recipient.interest == Interest::Nearby || (id.is_ad_hoc() && !recipient.is_for_receipt());
            match stands && is_selected {
                true if recipient.is_in_audience() => recipient.mark_pending(),
                true => {}
                false => take_truth(recipient, stands),
            }
        }
        if !stands {
            selection::unwatch(cx, ledger);
            id.is_ad_hoc().then(|| lists::end(cx, id));
        }
        allow_for_late_receipts(cx, ledger);
        let interest = if stands { standing_interest(&ledger.subject) } else { Interest::Ended };
        ledger.reserve(audience.len());
        // Whoever raises an alert gets a receipt in its place.
        for device in audience.iter().filter(|device| !stands || Some(&device.user) != id.originator()) {
            mark_pending(cx, ledger, device, &interest);
        }
        self.select(id, Scope::All);
        let (Some(Requester { who, confirmation }), Some(ledger)) = (requester, self.ledger(id)) else { return };
        for device in Directory::of(cx, id.service, &who.user).of_sender(who) {
            match (id.originator(), stands, confirmation) {
                (Some(_), true, _) => note_originator(cx, ledger, &device, *confirmation),
                (.., Confirmation::Response) => await_acknowledgement(cx, ledger, who, &device, &interest),
                (Some(originator), ..) if *originator == who.user && !audience.iter().any(|it| it.user == who.user) => {
                    // The receipt says all there is to say, but only to the client that it names.
                    let may_be_several = who.identity.is_none() && device.address().is_some();
                    let is_named =
                        |client: &str| if client.is_empty() { !may_be_several } else { client == who.client };
                    for recipient in of_sender(cx, ledger, who, &device).filter(|it| is_named(&it.device.client)) {
                        (recipient.interest, recipient.may_show) = (Interest::EndOnly, false);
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
        let Some(ledger) = self.ledger(id) else { return };
        ledger.of_user(cx, user).iter_mut().for_each(|recipient| take_truth(recipient, true));
        let (mut devices, mut interest) =
            (audience_of_user(cx, &ledger.subject, user), standing_interest(&ledger.subject));
        if devices.is_empty() {
            (devices, interest) = (Directory::of(cx, id.service, user).all(), Interest::Addressee);
        }
        devices.iter().for_each(|device| mark_pending(cx, ledger, device, &interest));
    }

    pub(super) fn relay_end(&mut self, id: &SubjectId, user: &Uri, reach: EndReach) {
        let cx = self.cx;
        let Some(ledger) = self.ledger(id) else { return };
        (ledger.subject.last_denied, ledger.has_changed) = (cx.now, true);
        if reach != EndReach::Nobody {
            for recipient in ledger.all(cx).filter(|it| !it.is_for_receipt() && it.interest != Interest::Ended) {
                if reach == EndReach::Everyone || has_left(cx, id, recipient) {
                    take_truth(recipient, false);
                }
                // The partner's own request for this user may be on its way, and one notification is enough.
                if recipient.interest == Interest::Ended {
                    recipient.progress = Progress::Pending { due: cx.now + FIRST_RETRY, failure: None };
                }
            }
        }
        let recipients = ledger.of_user(cx, user);
        recipients.iter_mut().for_each(|recipient| take_truth(recipient, false));
        let is_known_to_show = recipients.iter().any(|recipient| recipient.interest == Interest::Ended);
        let is_originator = id.originator() == Some(user);
        let mut devices = audience_of_user(cx, &ledger.subject, user);
        if !is_known_to_show && (devices.is_empty() || is_originator) {
            devices = Directory::of(cx, id.service, user).all();
        }
        devices.iter().for_each(|device| mark_pending(cx, ledger, device, &Interest::Ended));
    }

    pub(super) fn infer_end(&mut self, id: &SubjectId, user: &Uri) {
        let cx = self.cx;
        let recipients = self.ledger(id).into_iter().flat_map(|ledger| ledger.of_user(cx, user));
        recipients.filter(|it| it.interest != Interest::Ended).for_each(|recipient| take_truth(recipient, false));
    }

    /// A device that is owed an emergency's end may just have taken its start to replace an imminent peril that stands.
    pub(super) fn restore_perils(&mut self) {
        let cx = self.cx;
        let is_ours =
            |(id, ledger): &(&SubjectId, &mut Ledger)| id.kind == Kind::Emergency && !ledger.subject.is_partners;
        let is_owed_end = |it: &&mut Recipient| it.interest == Interest::Ended && it.is_due(cx.now);
        let mut affected = Vec::new();
        for (id, ledger) in self.ledgers.iter_mut().filter(is_ours) {
            let devices: Vec<_> = ledger.loaded().filter(is_owed_end).map(|it| it.device.clone()).collect();
            affected.extend((!devices.is_empty()).then(|| (id.beside(Kind::ImminentPeril), devices)));
        }
        for (id, devices) in affected {
            let Some(peril) = self.ledger(&id).filter(|peril| peril.subject.stands()) else { continue };
            for device in &devices {
                let was_told = |it: &&mut Recipient| it.progress == Progress::Told && it.device.route == device.route;
                peril.of_user(cx, &device.user).iter_mut().filter(was_told).for_each(Recipient::mark_pending);
            }
        }
    }

    pub(super) fn requested(&mut self, id: &SubjectId, by: &ClientRef) {
        let cx = self.cx;
        let Some(ledger) = self.ledger(id) else { return };
        for recipient in
            ledger.of_user(cx, &by.user).iter_mut().filter(|it| !it.is_in_audience() && !it.is_for_receipt())
        {
            take_truth(recipient, true);
        }
        allow_for_late_receipts(cx, ledger);
        self.asking(id, by);
    }

    pub(super) fn asking(&mut self, id: &SubjectId, by: &ClientRef) {
        let cx = self.cx;
        let ledger = self.ledger_or_blank(id, true);
        for device in Directory::of(cx, id.service, &by.user).of_sender(by) {
            ledger.place(cx, &device, false).may_show = true;
        }
    }

    /// Something that is no attempt at delivery tells the client of the subject all the same.
    pub(super) fn note_open(&mut self, id: &SubjectId, to: &ClientRef, number: u32, stands: bool, until: Instant) {
        let cx = self.cx;
        let Some(ledger) = self.ledger(id) else { return };
        for device in Directory::of(cx, id.service, &to.user).of_sender(to) {
            of_sender(cx, ledger, to, &device).for_each(|recipient| recipient.sent(number, stands, until));
        }
    }

    pub(super) fn confirmed(&mut self, id: &SubjectId, by: &ClientRef, stands: bool) {
        let cx = self.cx;
        let Some(ledger) = self.ledger(id) else { return };
        for device in Directory::of(cx, id.service, &by.user).of_sender(by) {
            for recipient in of_sender(cx, ledger, by, &device) {
                recipient.close_response();
                recipient.may_show |= stands;
                if recipient.wants() == Some(stands) { recipient.confirm() } else { recipient.mark_pending() }
            }
        }
    }

    /// What the 200 would have said goes by MESSAGE at once, and so does the receipt that it would have stood for.
    pub(super) fn unconfirmed(&mut self, id: &SubjectId, to: &ClientRef) {
        let cx = self.cx;
        let Some(ledger) = self.ledger(id) else { return };
        for device in Directory::of(cx, id.service, &to.user).of_sender(to) {
            for recipient in of_sender(cx, ledger, to, &device) {
                recipient.close_response();
                recipient.mark_pending();
            }
            for receipt in
                ledger.of_user(cx, &to.user).iter_mut().filter(|it| it.is_for_receipt() && is_at(it, &device))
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

/// A receipt for an earlier alert of the user's may still arrive, and its device then shows the one that stands now.
fn allow_for_late_receipts(cx: &Context, ledger: &mut Ledger) {
    let Some(originator) = ledger.subject.id.originator().cloned() else { return };
    let recipients = ledger.of_user(cx, &originator);
    for index in 0..recipients.len() {
        if recipients[index].is_for_receipt() && recipients[index].open.iter().any(|transaction| transaction.stands) {
            let device = recipients[index].device.clone();
            recipients
                .iter_mut()
                .filter(|it| it.device.may_be(&device))
                .for_each(|recipient| recipient.may_show = true);
        }
    }
}

/// The client that raised a subject is not in its audience either, but the partner still tells that one itself.
fn has_left(cx: &Context, id: &SubjectId, recipient: &Recipient) -> bool {
    !recipient.is_in_audience() && !Affiliations::load(cx, id.service, &recipient.device.user).includes(&id.target)
}

/// What follows for a recipient that is not in the audience.
pub(super) fn take_truth(recipient: &mut Recipient, stands: bool) {
    recipient.note_state(stands);
    recipient.interest = match recipient.is_for_receipt() {
        true if recipient.wants() == Some(stands) => return,
        true => Interest::OutdatedReceipt,
        false if !stands && (recipient.may_show || recipient.interest == Interest::Ended) => Interest::Ended,
        false => Interest::EndOnly,
    };
    recipient.mark_pending();
}

fn mark_pending(cx: &Context, ledger: &mut Ledger, device: &Device, interest: &Interest) {
    let recipient = ledger.place(cx, device, false);
    recipient.interest = interest.clone();
    recipient.mark_pending();
}

/// Clients at one of our identities are one device. Behind a partner's server, only the client ID tells them apart.
fn of_sender<'a>(
    cx: &Context,
    ledger: &'a mut Ledger,
    sender: &ClientRef,
    device: &Device,
) -> impl Iterator<Item = &'a mut Recipient> {
    let is_same = move |it: &Device| {
        it.route == device.route && (sender.identity.is_some() || it.client == sender.client || it.client.is_empty())
    };
    ledger.of_user(cx, &sender.user).iter_mut().filter(move |it| !it.is_for_receipt() && is_same(&it.device))
}

/// The client that raised an alert shows it too. A 200 stands for its receipt, which is kept in case of a late
/// cancellation.
fn note_originator(cx: &Context, ledger: &mut Ledger, device: &Device, confirmation: Confirmation) {
    ledger.place(cx, device, false).may_show = true;
    if let Some(start) = ledger.subject.start.as_ref().filter(|_| confirmation == Confirmation::Response) {
        let receipt = Receipt::of_raised(&start.sender, ledger.subject.is_for_group, &device.client);
        let recipient = ledger.place(cx, device, true);
        (recipient.interest, recipient.progress) = (Interest::Receipt(receipt.into()), Progress::Told);
    }
}

/// The 200 tells the requester. If no ACK shows that it arrived, a MESSAGE does.
fn await_acknowledgement(cx: &Context, ledger: &mut Ledger, who: &ClientRef, device: &Device, interest: &Interest) {
    mark_pending(cx, ledger, device, interest);
    for recipient in of_sender(cx, ledger, who, device).filter(|it| it.interest == *interest) {
        recipient.progress = Progress::InCall { due: cx.now + FIRST_RETRY };
        recipient.may_show |= *interest != Interest::Ended;
    }
}
