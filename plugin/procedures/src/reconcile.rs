//! What must end when the operator's documents change.

use mcx_contract::system::Level;

use crate::context::Context;
use crate::controlling::standing::Alert;
use crate::controlling::{affiliation, owned_group, roster};
use crate::participating::affiliations::Affiliations;

pub(crate) fn run(cx: &Context) {
    for (service, group, user) in roster::all(cx) {
        if owned_group(cx, service, &group).is_some_and(|document| document.has_member(service, &user)) {
            continue;
        }
        cx.log(Level::Info, format_args!("{user} is no longer a member of {group}, and is de-affiliated in {service}"));
        affiliation::expel(cx, service, &group, &user);
        let mut record = Affiliations::load(cx, service, &user);
        if record.includes(&group) {
            record.settle(&group, |_, _| None);
            record.save(cx);
        }
    }
    // A document that went missing by mistake must not end an emergency, so its alerts stay.
    for Alert { service, target, user, .. } in Alert::all(cx).into_iter().filter(|alert| alert.is_for_group) {
        if owned_group(cx, service, &target).is_none() {
            let line =
                format_args!("the alert of {user} stands, and cannot be cancelled until {target} has a document again");
            cx.log(Level::Warning, line);
        }
    }
}
