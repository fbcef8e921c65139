//! Whom the host trusts, and the imports `tokens` and `crypto`.

use anyhow::{Context, Result};
use jsonwebtoken::{Algorithm, Header};
use mcx_support::keys::Handset;
use mcx_support::tokens::{claims, nested, third_party};
use mcx_testkit::{Inspect, Message};
use serde_json::{Value, json};

use crate::network::Link;
use crate::scene::{Alert, Scene, has_status, same};
use crate::site::now;

/// Its Via names the trusted address, and only the packet's source does not.
pub(super) fn untrusted(scene: &Scene) -> Result<()> {
    let socket = scene.target.network.untrusted.clone().context("there is no --untrusted")?;
    let what = format!("an alert from {}", socket.local_addr()?.ip());
    let response = scene.request_by(&Link::Udp(socket, scene.target.address), scene.alice.alert(scene.group))?;
    has_status(&what, &response, 403)
}

fn sign(scene: &Scene, claims: &Value) -> Result<String> {
    Ok(jsonwebtoken::encode(&Header::new(Algorithm::ES256), claims, &scene.target.token_key)?)
}

/// The S-CSCF's REGISTER, with Erin's own in its body.
fn register(scene: &Scene, token: &str) -> Result<Message> {
    scene.request(third_party(&scene.erin, &[nested(&scene.erin, token)]))
}

pub(super) fn bad_tokens(scene: &Scene) -> Result<()> {
    let sound = sign(scene, &claims(&scene.erin))?;
    let others = sign(scene, &claims(&scene.bob))?;
    let (signed, _) = sound.rsplit_once('.').context("a token has three parts")?;
    let (_, payload) = signed.split_once('.').context("a token has three parts")?;
    let (_, others_signature) = others.rsplit_once('.').context("a token has three parts")?;
    let mut tokens = vec![
        ("another token's signature".to_owned(), format!("{signed}.{others_signature}")),
        // The header is {"alg":"none"}.
        ("no signature".to_owned(), format!("eyJhbGciOiJub25lIn0.{payload}.")),
    ];
    for (claim, value) in [("exp", json!(1_000_000_000)), ("iss", json!("another")), ("aud", json!("another"))] {
        let mut changed = claims(&scene.erin);
        changed[claim] = value.clone();
        tokens.push((format!("{claim} = {value}"), sign(scene, &changed)?));
    }
    for (fault, token) in tokens {
        has_status(&format!("a REGISTER whose token has {fault}"), &register(scene, &token)?, 403)?;
    }
    Ok(())
}

pub(super) fn sound_token(scene: &Scene) -> Result<()> {
    has_status("a REGISTER with a sound token", &register(scene, &sign(scene, &claims(&scene.erin))?)?, 200)?;
    let alert = scene.raise_for(&[&scene.erin])?;
    scene.notification(&alert, &scene.erin)?;
    Ok(())
}

/// TS 33.180. The host opens Carol's alert with her key, and protects it for Bob with his.
pub(super) fn protection(scene: &Scene) -> Result<()> {
    let upload = "the upload of a key (which also needs a site under 30 days old, and clocks within 5 minutes)";
    let [bob, carol] = [&scene.bob, &scene.carol].map(|device| Handset::new(device, now()));
    for handset in [&bob, &carol] {
        scene.accepted(upload, handset.upload())?;
    }
    scene.accepted("a protected PUBLISH", bob.seal(bob.affiliate(&[scene.group])))?;
    let alert = Alert::new(&carol, scene.group);
    scene.accepted("a protected alert", carol.seal(alert.request))?;
    let is_alert = |it: &Message| {
        it.uri() == Some(&bob.identity) && bob.can_read(it) && bob.read(it).flag("alert-ind") == Some(true)
    };
    let notification = scene.expect("a MESSAGE of the alert that the member's key opens", is_alert)?;
    same(
        "the sender that the member is told",
        bob.read(&notification).text("calling-user-id"),
        Some(carol.user.clone()),
    )?;
    scene.accepted("a protected cancellation", carol.seal(carol.cancel(scene.group)))?;
    Ok(())
}
