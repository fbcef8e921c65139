//! Signalling protection: TS 24.379 6.6 and 7.3.1A, and TS 33.180 5.4 and 9.3.

mod alerts;
mod calls;
mod documents;
mod one_reading;
mod partners;
mod policy;
mod properties;
mod refusals;
mod spellings;
mod uploads;
mod vectors;

use crate::keys::*;
use crate::prelude::*;
use crate::tokens;

const INTEGRITY: &str = "139 integrity protection check failed";
const DECRYPTION: &str = "140 unable to decrypt XML content";
const REQUIRED: &str = "[policy]\nprotection = \"required\"";

fn keyed() -> Site {
    with_keys(tokens::trusting(site()), Clock::START)
}

/// A service configuration for every service, with these elements under `<on-network>`.
fn configured(site: Site, switches: &str) -> Site {
    let params =
        format!("<service-configuration-params><on-network>{switches}</on-network></service-configuration-params>");
    site.file("documents/service.xml", format!("<service-configuration-info>{params}</service-configuration-info>"))
}

fn token(device: &Device) -> String {
    tokens::sign(&tokens::claims(device))
}

/// The PUBLISH for service authorisation, in clear.
fn authorisation(device: &Device) -> Message {
    settings(device, ("access-token", &token(device)))
}

fn sign_in(lab: &mut Lab, device: &Device) -> Handset {
    let handset = Handset::new(device, lab.now());
    lab.accepted(handset.seal_with_upload(authorisation(device)));
    handset
}

/// They sign in with a key each, and affiliate to `fire`.
fn join<const N: usize>(lab: &mut Lab, service: Service, names: [&str; N]) -> [Handset; N] {
    devices(service, names).map(|device| {
        let handset = sign_in(lab, &device);
        lab.accepted(handset.seal(device.affiliate(&["fire"])));
        handset
    })
}

#[track_caller]
fn refuses(lab: &mut Lab, request: Message, warning: &str) {
    assert_eq!(lab.refused(request, 403).warning(), warning);
}

/// Why each recipient of the only alert has not heard.
fn waiting(lab: &mut Lab) -> Vec<(String, String)> {
    let recipients = lab.host.alerts().unwrap().remove(0).recipients;
    recipients.into_iter().filter_map(|it| Some((it.user, it.waiting?))).collect()
}

fn text(message: &Message) -> String {
    String::from_utf8_lossy(&message.body).into()
}

/// With one character changed, soon after this text.
fn damaged(message: Message, after: &str) -> Message {
    let at = text(&message).find(after).unwrap() + after.len() + 2;
    let mut body = message.body.clone();
    body[at] = if body[at] == b'A' { b'B' } else { b'A' };
    Message { body, ..message }
}
