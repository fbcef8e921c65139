//! Communications.

mod callees;
mod dialogs;
mod groups;
mod no_media;
mod offers;
mod one_to_one;
mod parts;
mod pre_established;
mod x_2_2;

use crate::prelude::*;

/// No real network uses these, so they can come only from the document.
const NORMAL: &str = "test.1";
const PERIL: &str = "test.5";
const EMERGENCY: &str = "test.9";

type Values = &'static [(&'static str, &'static str)];
const START: Values = &[("emergency-ind", "true"), ("alert-ind", "false")];
const START_WITH_ALERT: Values = &[("emergency-ind", "true"), ("alert-ind", "true")];
const END: Values = &[("emergency-ind", "false")];
const END_WITH_ALERT: Values = &[("emergency-ind", "false"), ("alert-ind", "false")];

fn calling() -> Site {
    site().priorities("test", [1, 5, 9])
}

fn priority(request: &Message) -> String {
    request.header("Resource-Priority").unwrap_or_default()
}

/// Emergency, alert and imminent peril.
fn indicators(message: &Message) -> [Option<bool>; 3] {
    ["emergency-ind", "alert-ind", "imminentperil-ind"].map(|name| message.flag(name))
}

fn pick_up(lab: &mut Lab, invite: &Sent) -> Dialog {
    lab.answer_with(invite, answer(invite, 2000));
    Dialog::of_callee(invite, 2000)
}

/// The caller's side, once it has acknowledged its 200.
fn confirm(lab: &mut Lab, transaction: usize) -> Dialog {
    let response = lab.response(transaction);
    assert_eq!(response.code(), 200, "{}", response.warning());
    let mut dialog = Dialog::of_caller(&response);
    lab.begin(dialog.request("ACK"));
    dialog
}

/// Both sides of a call that was answered, and the INVITE that the callee got.
fn connect(lab: &mut Lab, invite: Message) -> (Dialog, Dialog, Sent) {
    let transaction = lab.begin(invite);
    let offered = lab.take().single();
    let callee = pick_up(lab, &offered);
    (confirm(lab, transaction), callee, offered)
}

/// A re-INVITE that the other side accepts. Gives what that side got, and the response.
fn change(lab: &mut Lab, dialog: &mut Dialog, service: Service, values: &[(&str, &str)]) -> (Sent, Message) {
    let transaction = lab.begin(dialog.reinvite(service, values));
    let offered = lab.take().single();
    pick_up(lab, &offered);
    lab.begin(dialog.request("ACK"));
    (offered, lab.response(transaction))
}

/// Nothing of any call is left in the store.
fn is_clear(lab: &Lab) -> bool {
    !lab.state().iter().any(|(key, _)| {
        ["session ", "dialog ", "call ", "ringing ", "pre-established "].iter().any(|kind| key.starts_with(kind))
    })
}
