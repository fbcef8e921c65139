//! Requests that the host sends, and their outcomes.

use anyhow::{Context, Result, ensure};
use mcx_syntax::header::address_uri;
use mcx_testkit::{Edit, Inspect, Message};

use crate::scene::{Alert, Scene, T1, branch, has_header, has_status, responds_to, same};
use crate::site::UNREACHABLE;

/// RFC 3261, 8.1.1.
pub(super) fn request_headers(scene: &Scene) -> Result<()> {
    let alert = scene.raise_for(&[&scene.bob, &scene.carol])?;
    let mut copies = Vec::new();
    for member in [&scene.bob, &scene.carol] {
        let copy = scene.notification(&alert, member)?;
        for name in ["Via", "Max-Forwards", "From", "To", "Call-ID", "CSeq", "Content-Length", "P-Asserted-Identity"] {
            ensure!(copy.header(name).is_some(), "the MESSAGE has no {name}");
        }
        let is_rfc_3261 = branch(&copy).is_some_and(|branch| branch.starts_with("z9hG4bK"));
        ensure!(is_rfc_3261, "the MESSAGE's branch does not begin with z9hG4bK");
        ensure!(copy.tag("From").is_some(), "the MESSAGE's From has no tag");
        same("the MESSAGE's To", address_uri(&copy.header("To").unwrap_or_default()), &member.identity)?;
        same("the user that is inserted in the body", copy.text("request-uri"), Some(member.user.clone()))?;
        copies.push(copy);
    }
    ensure!(branch(&copies[0]) != branch(&copies[1]), "two members' MESSAGEs have one branch");
    ensure!(copies[0].header("Call-ID") != copies[1].header("Call-ID"), "two members' MESSAGEs have one Call-ID");
    Ok(())
}

pub(super) fn destination(scene: &Scene) -> Result<()> {
    let hops = scene.target.network.hops;
    let alert = scene.raise_for(&[&scene.bob, &scene.dave])?;
    let by_default = scene.notification(&alert, &scene.bob)?;
    same("the hop of a MESSAGE with no destination", by_default.link.local()?, hops.next_hop)?;
    let direct = scene.notification(&alert, &scene.dave)?;
    same("the hop of a MESSAGE with a destination", direct.link.local()?, hops.other_hop)
}

/// RFC 3261, 8.1.2. The site's next hop has `lr`.
pub(super) fn route(scene: &Scene) -> Result<()> {
    let alert = scene.raise_for(&[&scene.bob])?;
    has_header("the MESSAGE", &scene.notification(&alert, &scene.bob)?.message, "Route", &scene.route())
}

/// RFC 3261, 17.1.2.2.
pub(super) fn timer_e(scene: &Scene) -> Result<()> {
    scene.inbox.answer_manually(&scene.dave.identity);
    let alert = scene.raise_for(&[&scene.dave])?;
    let first = scene.notification(&alert, &scene.dave)?;
    let is_copy = |it: &Message| it.method().is_some() && branch(it) == branch(&first);
    let again = scene.expect("a retransmission of the MESSAGE", is_copy)?;
    ensure!(again.message == first.message, "the retransmission differs from the MESSAGE");
    again.reply_with(200)
}

/// RFC 3261, 8.1.3.1.
pub(super) fn timer_f(scene: &Scene) -> Result<()> {
    let (request, _) = scene.forward(&Alert::new(&scene.alice, &scene.partners_group()))?;
    let what = "the final response to an alert that the partner never answers";
    let is_final = |it: &Message| it.status() >= Some(200) && responds_to(it, &request);
    let response = scene.expect_within(64 * T1 + scene.target.timeout, what, is_final)?;
    has_status("an alert that the partner never answers", &response, 408)
}

/// RFC 3261, 8.1.3.1. The hop asks for TCP, and refuses the connection.
pub(super) fn unsendable(scene: &Scene) -> Result<()> {
    let response = scene.request(scene.alice.alert(&format!("police@{UNREACHABLE}")))?;
    // The component passes a 503 on as 500, as a proxy does (16.7), and says why.
    has_status("an alert for a partner that cannot be reached", &response, 500)?;
    same("the warning that its sender gets", response.warning().as_str(), "the next server is unavailable")
}

/// RFC 3261, 17.1.3.
pub(super) fn stray_responses(scene: &Scene) -> Result<()> {
    let (request, forwarded) = scene.forward(&Alert::new(&scene.alice, &scene.partners_group()))?;
    let own = branch(&forwarded).context("the MESSAGE's Via has no branch")?;
    let via = forwarded.header("Via").unwrap_or_default().replace(&own, "z9hG4bKanother");
    forwarded.reply_with(100)?;
    forwarded.reply(&forwarded.response(200, "OK", "far").with("Via", &via))?;
    forwarded.reply_with(403)?;
    let what = "an alert that the partner refused after a 100 and another branch's 200";
    has_status(what, &scene.final_response(what, &request)?, 403)
}

pub(super) fn retry_after_failure(scene: &Scene) -> Result<()> {
    scene.inbox.answer_manually(&scene.bob.identity);
    let alert = scene.raise_for(&[&scene.bob])?;
    let mut attempts = Vec::new();
    scene.attempt(&alert, &scene.bob, &mut attempts)?.reply_with(480)?;
    scene.attempt(&alert, &scene.bob, &mut attempts)?.reply_with(200)
}

pub(super) fn retry_after_silence(scene: &Scene) -> Result<()> {
    scene.inbox.answer_manually(&scene.dave.identity);
    let alert = scene.raise_for(&[&scene.dave])?;
    let mut attempts = Vec::new();
    let first = scene.attempt(&alert, &scene.dave, &mut attempts)?;
    scene.attempt(&alert, &scene.dave, &mut attempts)?.reply_with(200)?;
    first.reply_with(200)
}

/// Carol refuses each attempt, and so shows when the component's retries are due. Bob's first 200 may have crossed the
/// first retry, so only the later ones count.
pub(super) fn success(scene: &Scene) -> Result<()> {
    scene.inbox.answer_manually(&scene.carol.identity);
    let alert = scene.raise_for(&[&scene.bob, &scene.carol])?;
    let is_for_bob = |it: &Message| alert.is_in(it, &scene.bob.identity);
    let mut answered = vec![branch(&scene.notification(&alert, &scene.bob)?.message)];
    let mut attempts = Vec::new();
    for _ in 0..2 {
        scene.attempt(&alert, &scene.carol, &mut attempts)?.reply_with(480)?;
    }
    scene.affiliate(&scene.alice)?;
    answered.extend(scene.inbox.take_all(is_for_bob).iter().map(|it| branch(it)));
    for status in [480, 200] {
        scene.attempt(&alert, &scene.carol, &mut attempts)?.reply_with(status)?;
    }
    let repeated = scene.inbox.take_all(|it| is_for_bob(it) && !answered.contains(&branch(it)));
    ensure!(repeated.is_empty(), "a member who answered 200 is still sent the alert");
    Ok(())
}

pub(super) fn well_formed(scene: &Scene) -> Result<()> {
    let alert = scene.raise_for(&[&scene.bob])?;
    let notification = scene.notification(&alert, &scene.bob);
    let malformed = scene.inbox.malformed();
    ensure!(malformed.is_empty(), "the host sent what is not SIP: {}", malformed.join("; "));
    notification?;
    Ok(())
}
