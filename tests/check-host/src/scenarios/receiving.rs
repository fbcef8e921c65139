//! Requests that come to the host, and its responses.

use std::io::Write;

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::write::GzEncoder;
use mcx_syntax::header::{Headers, header, parameter};
use mcx_testkit::{Device, Edit, Inspect, Message, Service, info};

use crate::scene::{Alert, LATE, Scene, branch, has_header, has_status, responds_to, same};

pub(super) fn alert(scene: &Scene) -> Result<()> {
    for service in Service::ALL {
        let client =
            |device: &Device| Device { service, server: format!("sip:{service}-pf@mc.example"), ..device.clone() };
        let [alice, bob, carol] = [&scene.alice, &scene.bob, &scene.carol].map(client);
        scene.accepted("a PUBLISH of no affiliation", carol.affiliate(&[]))?;
        scene.affiliate(&bob)?;

        let alert = Alert::new(&alice, scene.group);
        scene.accepted("an alert", alert.request.clone())?;
        let notification = scene.notification(&alert, &bob)?;
        same("the location that a member gets", notification.part("location"), alert.request.part("location"))?;
        let is_receipt = |it: &Message| it.uri() == Some(&alice.identity) && it.flag("alert-ind-rcvd") == Some(true);
        scene.expect("the alert's receipt", is_receipt)?;

        scene.affiliate(&carol)?;
        let late = scene.notification(&alert, &carol)?;
        same("the sender that a late member is told", late.text("calling-user-id"), Some(alice.user.clone()))?;

        scene.inbox.take_all(|it| [&alice, &bob, &carol].iter().any(|device| it.uri() == Some(&device.identity)));
        scene.accepted("a cancellation", alice.cancel(scene.group))?;
        for member in [&bob, &carol] {
            let is_cancellation =
                |it: &Message| it.uri() == Some(&member.identity) && it.flag("alert-ind") == Some(false);
            scene.expect(&format!("the cancellation's MESSAGE to {}", member.identity), is_cancellation)?;
        }
    }
    Ok(())
}

/// RFC 3261, 8.2.6.2.
pub(super) fn response_headers(scene: &Scene) -> Result<()> {
    let mut request = scene.stamp(&scene.udp(), scene.alice.affiliate(&[scene.group]));
    request.headers.insert(1, header("Via", "SIP/2.0/UDP handset.invalid;branch=z9hG4bKhandset"));
    let response = scene.accepted("a PUBLISH", request.clone())?;

    let branches = |message: &Message| -> Vec<_> {
        message.headers.items("Via").iter().map(|via| parameter(via, "branch").map(str::to_owned)).collect()
    };
    same("the list of the response's Via branches", branches(&response), branches(&request))?;
    for name in ["From", "Call-ID", "CSeq"] {
        has_header("the response", &response, name, &request.header(name).unwrap_or_default())?;
    }
    ensure!(response.tag("To").is_some(), "the response's To has no tag");
    ensure!(response.header("SIP-ETag").is_some(), "the response lacks the component's SIP-ETag");
    has_header("the response", &response, "Content-Length", "0")
}

/// RFC 3261, 7.3.1 and 7.3.3.
pub(super) fn header_forms(scene: &Scene) -> Result<()> {
    scene.affiliate(&scene.bob)?;
    let alert = Alert::new(&scene.alice, scene.group);
    let request = scene.stamp(&scene.udp(), alert.request.clone());
    let mut text = String::from_utf8(request.to_bytes())?;
    for (usual, other) in [
        ("\nVia:", "\nv:"),
        ("\nFrom:", "\nf:"),
        ("\nTo:", "\nt:"),
        ("\nCall-ID:", "\ni:"),
        ("\nCSeq:", "\ncseq:"),
        ("\nContent-Length:", "\nl:"),
        ("\nP-Asserted-Identity:", "\np-asserted-identity :"),
        ("\nContent-Type: multipart/mixed;", "\nc: multipart/mixed;\r\n "),
    ] {
        text = text.replacen(usual, other, 1);
    }
    let is_final = |it: &Message| it.status() >= Some(200) && responds_to(it, &request);
    let response = scene.send_until(&scene.udp(), text.as_bytes(), "the final response to the alert", is_final)?;
    has_status("the alert", &response, 200)?;
    has_header("the response", &response, "Call-ID", &request.header("Call-ID").unwrap_or_default())?;
    scene.notification(&alert, &scene.bob)?;
    Ok(())
}

pub(super) fn binary_body(scene: &Scene) -> Result<()> {
    scene.affiliate(&scene.bob)?;
    let alert = Alert::new(&scene.alice, scene.group);
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(&alert.request.body)?;
    let request = Message { body: encoder.finish()?, ..alert.request.clone() }.with("Content-Encoding", "gzip");
    scene.accepted("an alert in gzip", request)?;
    scene.notification(&alert, &scene.bob)?;
    Ok(())
}

/// A PUBLISH that has had its 200. Each run of the procedure gives another entity tag.
pub(super) struct Published {
    request: Message,
    response: Message,
}

impl Published {
    pub(super) fn new(scene: &Scene) -> Result<Self> {
        let request = scene.stamp(&scene.udp(), scene.bob.affiliate(&[scene.group]));
        let response = scene.accepted("a PUBLISH", request.clone())?;
        Ok(Self { request, response })
    }

    pub(super) fn is_not_run_again(&self, scene: &Scene) -> Result<()> {
        // The first transaction may have had its response more than once.
        scene.affiliate(&scene.carol)?;
        scene.inbox.take_all(|it| responds_to(it, &self.request));
        let again = scene.accepted("the retransmitted PUBLISH", self.request.clone())?;
        let first = self.response.header("SIP-ETag").context("the response has no SIP-ETag")?;
        has_header("the second 200", &again, "SIP-ETag", &first).context("the PUBLISH was run twice")
    }
}

pub(super) fn retransmission(scene: &Scene) -> Result<()> {
    Published::new(scene)?.is_not_run_again(scene)
}

pub(super) fn late_retransmission(scene: &Scene) -> Result<()> {
    let published = Published::new(scene)?;
    std::thread::sleep(LATE);
    published.is_not_run_again(scene)
}

pub(super) fn early_retransmission(scene: &Scene) -> Result<()> {
    let alert = Alert::new(&scene.alice, &scene.partners_group());
    let (request, forwarded) = scene.forward(&alert)?;
    scene.send(request.clone())?;
    // It follows the retransmission through the host.
    let (_, next) = scene.forward(&Alert::new(&scene.alice, &scene.partners_group()))?;
    next.reply_with(200)?;
    forwarded.reply_with(200)?;
    has_status("the alert", &scene.final_response("the alert", &request)?, 200)?;

    let server = scene.partners_server();
    let others = scene.inbox.take_all(|it| alert.is_in(it, &server) && branch(it) != branch(&forwarded));
    ensure!(others.is_empty(), "the alert was forwarded to the partner in a second transaction");
    Ok(())
}

/// RFC 3261, 8.2.2.2.
pub(super) fn merged_request(scene: &Scene) -> Result<()> {
    let Published { request, .. } = Published::new(scene)?;
    let via = request.header("Via").unwrap_or_default() + "-forked";
    has_status("the same PUBLISH by another branch", &scene.request(request.with("Via", &via))?, 482)
}

pub(super) fn deferred_reply(scene: &Scene) -> Result<()> {
    // More than a host is likely to have workers.
    let mut waiting = Vec::new();
    for _ in 0..12 {
        waiting.push(scene.forward(&Alert::new(&scene.alice, &scene.partners_group()))?);
    }
    scene.affiliate(&scene.bob).context("while alerts wait for a partner")?;

    let warning = "399 partner.example \"120 not here\"";
    for (request, forwarded) in waiting {
        let refusal = forwarded.response(403, "Forbidden", "far").with("Warning", warning);
        forwarded.reply(&refusal.with_parts(&[info(Service::Mcptt, &[("alert-ind", "false")])]))?;
        let response = scene.final_response("an alert that the partner refused", &request)?;
        has_status("an alert that the partner refused", &response, 403)?;
        same("the warning that the sender gets", response.warning().as_str(), "120 not here")?;
        same("the alert-ind that the sender gets", response.flag("alert-ind"), Some(false))?;
    }
    Ok(())
}

/// A proxy relays the request, and the checker then answers it with 200. Any other host sends the component's 404.
pub(super) fn not_ours(scene: &Scene) -> Result<()> {
    let uri = format!("sip:somebody@{}", scene.target.network.hops.next_hop);
    let request = scene.alice.request("MESSAGE", &[("text/plain".into(), "Hello".into())]);
    let request = request.to(&uri).with("To", &format!("<{uri}>"));
    let request = scene.stamp(&scene.udp(), request.without("Accept-Contact").without("P-Asserted-Service"));
    let response = scene.request(request.clone())?;
    let relayed = scene.inbox.take_all(|it| it.uri() == Some(&uri));
    match relayed.first() {
        Some(relayed) => same("the relayed body", &relayed.body, &request.body),
        None => has_status("a MESSAGE for somebody else, which was not relayed,", &response, 404),
    }
}
