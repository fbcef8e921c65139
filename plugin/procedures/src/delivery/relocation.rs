//! Finds a device again before something from an earlier event is sent to it.

use mcx_syntax::Uri;
use mcx_wire::Service;

use super::subject_delivery::{SubjectDelivery, apply_state};
use crate::event::Context;
use crate::event::change::ClientRef;
use crate::records::devices::{Device, Directory, Reach, bucket};
use crate::records::page::Page;
use crate::records::recipient::{Interest, Recipient};
use crate::records::{bindings, subjects};

pub(super) fn of_due(cx: &Context, delivery: &mut SubjectDelivery) {
    let service = delivery.subject.id.service;
    for page in delivery.pages.values_mut() {
        let mut index = 0;
        while let Some(recipient) = page.recipients.get_mut(index) {
            if !recipient.is_located && recipient.is_due(cx.now) {
                let user = recipient.device.user.clone();
                let directory = Directory::of(cx, service, &user);
                let is_taken = |identity| bindings::user_at(cx, service, identity).is_some_and(|owner| owner != user);
                if recipient.device.address().is_some_and(is_taken) && directory.is_local() {
                    recipient.device.route = None;
                }
                let elsewhere = relocate(recipient, &directory);
                add_copies(page, index, elsewhere);
                if delivery.subject.id.is_ad_hoc() {
                    spare_those_that_match(page, &user);
                }
            }
            index += 1;
        }
    }
}

/// Whether the device would now be sought at another address.
pub(super) fn has_moved(cx: &Context, service: Service, recipient: &Recipient) -> bool {
    let mut relocated = recipient.clone();
    relocate(&mut relocated, &Directory::of(cx, service, &recipient.device.user));
    relocated.device.route != recipient.device.route
}

/// These clients will never have a binding again, so a cancellation must go to where they last were.
pub(crate) fn note_last_addresses(cx: &Context, clients: &[(Service, ClientRef)]) {
    for subject in subjects::all(cx) {
        let service = subject.id.service;
        let mut delivery = SubjectDelivery::of_stored(subject);
        for (_, client) in clients.iter().filter(|(of, _)| *of == service) {
            for recipient in
                delivery.of_user(cx, &client.user).iter_mut().filter(|it| it.device.client == client.client)
            {
                recipient.device.route =
                    Directory::of(cx, service, &client.user).of_sender(client).swap_remove(0).route;
            }
        }
        delivery.save(cx);
    }
}

/// Gives the other devices that may be the recipient's.
fn relocate(recipient: &mut Recipient, directory: &Directory) -> Vec<Device> {
    recipient.is_located = true;
    let device = &mut recipient.device;
    device.key.take();
    let mut found = directory.of_client(&device.client);
    if device.client.is_empty() {
        // Devices that have not named themselves are told apart by their identities alone.
        found.extend(directory.all().into_iter().filter(|it| it.route == device.route));
    }
    found.retain(|it| it.route.is_some());
    if let Some(same) = found.iter().find(|it| it.route == device.route) {
        if device.reach != Reach::Bound {
            device.reach = same.reach;
        }
        if device.client == same.client {
            device.key.clone_from(&same.key);
        }
        return Vec::new();
    }
    let shows_nothing = device.route.is_none() || matches!(recipient.interest, Interest::Receipt(_));
    if found.first().is_some_and(|first| first.reach == Reach::Bound || shows_nothing) {
        let first = found.remove(0);
        if recipient.interest == Interest::Ended {
            // The start may have reached another of the user's devices, at the address that this one leaves.
            found.extend(directory.all().into_iter().filter(|it| it.route.is_some() && it.route == device.route));
        }
        device.route = first.route;
        device.reach = first.reach;
    } else {
        // An end goes to the last address even so: a user who is disabled or removed will never have another.
        let is_worth_trying = recipient.interest == Interest::Ended && device.route.is_some();
        device.reach = if is_worth_trying { Reach::Guessed } else { Reach::Unbound };
    }
    found
}

/// A withdrawal that has been sent on to another of the user's devices must not reach one that still matches.
fn spare_those_that_match(page: &mut Page, user: &Uri) {
    let range = page.of_user(bucket(user), user);
    let recipients = &mut page.recipients[range];
    let routes: Vec<_> = recipients.iter().filter(|it| it.is_in_audience()).map(|it| it.device.route.clone()).collect();
    for withdrawn in
        recipients.iter_mut().filter(|it| it.interest == Interest::Ended && routes.contains(&it.device.route))
    {
        apply_state(withdrawn, true);
    }
}

fn add_copies(page: &mut Page, index: usize, devices: Vec<Device>) {
    for device in devices {
        let model = &page.recipients[index];
        let range = page.of_user(device.bucket, &device.user);
        let has_one = |it: &Recipient| it.interest == model.interest && it.device.route == device.route;
        if !page.recipients[range].iter().any(has_one) {
            let mut copy = Recipient::new(device, model.interest.clone());
            copy.mark_pending();
            page.push(copy);
        }
    }
}
