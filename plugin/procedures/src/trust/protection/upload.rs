//! The CSK upload (TS 33.180, 5.4). The cheap checks go first, and the pairing last.

use anyhow::{Context as _, anyhow};
use mcx_protection::kms::Certificate;
use mcx_protection::mikey::{IMessage, Name};
use mcx_protection::{Fault, Key, Purpose};
use mcx_syntax::Uri;
use mcx_wire::{Service, xml};

use super::opening::refusal;
use super::pace;
use crate::event::{Context, SECOND};
use crate::records::bindings::{self, Csk};
use crate::records::uids;
use crate::sip::response::{Refusable, Response};

fn held(cx: &Context, service: Service, user: &Uri, message: &IMessage) -> Option<Csk> {
    let digest = message.digest();
    bindings::of(cx, service, user).into_iter().find_map(|binding| binding.csk.filter(|csk| csk.digest == digest))
}

/// A client may send its current upload again for as long as its binding lasts, in any key period.
pub(super) fn repeated(cx: &Context, service: Service, identities: &[Uri], part: &[u8]) -> Option<(Uri, Csk)> {
    let user = identities.iter().find_map(|identity| bindings::authorised_user(cx, service, identity))?;
    let csk = held(cx, service, &user, &IMessage::parse(part).ok()?)?;
    Some((user, csk))
}

/// Who has signed an I_MESSAGE from these identities, and the key in it.
pub(super) fn take(cx: &Context, service: Service, identities: &[Uri], part: &[u8]) -> Refusable<(Uri, Csk)> {
    let refuse = |error: anyhow::Error| {
        refusal(cx, &Fault::Decryption(format!("the key upload is refused: {error:#}")), identities.first())
    };
    let message = IMessage::parse(part).and_then(|message| check(cx, message)).map_err(refuse)?;
    let receiver = cx.site.own_keys().find(|(kms, own)| message.is_for(kms, &own.keys));
    let (kms, own) = receiver.context("no key set here is for its receiver and its key period").map_err(refuse)?;
    let verified = message.verify(kms, &own.keys).map_err(refuse)?;
    let spelling = signer(cx, service, identities, &message.sender, (kms, own.keys.period))?;
    let spelling = spelling.ok_or_else(|| refuse(anyhow!("its hidden sender is no user here")))?;
    let user = xml::identity(&spelling).context("its sender is unreadable").map_err(refuse)?;
    // The core reports one REGISTER for each identity of an implicit set.
    if let Some(csk) = held(cx, service, &user, &message) {
        return Ok((user, csk));
    } else if cx.site.profile(service, &user, None).is_none() {
        return Err(refuse(anyhow!("its sender {user} has no {service} profile here")));
    }
    pace::admit(cx, &user)?;
    let receiver = own.receiver().context("the server's key set is unusable; run mcx check").map_err(refuse)?;
    let key = Key::derive(&verified.unwrap_key(receiver).map_err(refuse)?, message.key_id, &spelling).into();
    Ok((user, Csk { key, time: message.time, digest: message.digest() }))
}

fn check(cx: &Context, message: IMessage) -> anyhow::Result<IMessage> {
    anyhow::ensure!(message.key_id.is_for(Purpose::Csk), "its key is not a CSK");
    let distance = message.time.abs_diff(cx.now / SECOND);
    let skew = cx.site.protection().policy.skew_seconds;
    anyhow::ensure!(distance <= skew, "its time is {distance} seconds from ours, past policy.upload-skew-seconds");
    Ok(message)
}

/// The sender's ID, spelt as it goes into the keys.
fn signer(
    cx: &Context,
    service: Service,
    identities: &[Uri],
    name: &Name,
    (kms, period): (&Certificate, u64),
) -> Refusable<Option<String>> {
    let uid = match name {
        Name::Uri(uri) => return Ok(Some(uri.clone())),
        Name::Uid(uid) => uid,
    };
    let mut bound = identities.iter().filter_map(|identity| bindings::user_at(cx, service, identity));
    match bound.find(|user| kms.uid(user.as_str(), period) == *uid) {
        Some(user) => Ok(Some(user.to_string())),
        None => uids::user(cx, kms, period, uid).map_err(|uids::Unfinished| {
            Response::refusal(500, "the hidden identities of this key period are being listed")
                .header("Retry-After", "2")
        }),
    }
}
