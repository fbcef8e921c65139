//! TCP, and the choice between it and UDP (RFC 3261, 18).

use std::net::Shutdown;

use anyhow::{Context, Result, bail, ensure};
use mcx_testkit::{Inspect, Message};

use super::dialogs::{Subscription, routed_subscribe};
use crate::network::{Arrived, Link};
use crate::scene::{Scene, has_status, responds_to, same};

/// A larger request needs a transport with congestion control (18.1.1).
const LARGEST_FOR_UDP: usize = 1300;

fn came_by(what: &str, request: &Arrived, transport: &str) -> Result<()> {
    let what = format!("{what} of {} bytes", request.to_bytes().len());
    same(&format!("the transport of {what}"), request.link.transport(), transport)?;
    let via = request.header("Via").unwrap_or_default();
    ensure!(via.starts_with(&format!("SIP/2.0/{transport} ")), "{what} came by {transport}, with the Via {via}");
    Ok(())
}

/// Two requests in a row, with the second cut in two (18.3).
pub(super) fn stream(scene: &Scene) -> Result<()> {
    let link = scene.tcp()?;
    let [first, second] = [&scene.bob, &scene.carol].map(|device| scene.stamp(&link, device.affiliate(&[scene.group])));
    let bytes = second.to_bytes();
    let (begun, rest) = bytes.split_at(bytes.len() - 20);
    for (request, bytes) in [(&first, [&first.to_bytes(), begun].concat()), (&second, rest.to_vec())] {
        let is_final = |it: &Message| responds_to(it, request) && it.status() >= Some(200);
        let response = scene.send_until(&link, &bytes, "the final response to a PUBLISH over TCP", is_final)?;
        has_status("a PUBLISH over TCP", &response, 200)?;
        let is_on_connection = response.link.transport() == "TCP" && response.link.local()? == link.local()?;
        ensure!(is_on_connection, "the response did not come on the request's connection");
    }
    Ok(())
}

pub(super) fn by_size(scene: &Scene) -> Result<()> {
    scene.accepted("a PUBLISH of no affiliation", scene.bob.affiliate(&[]))?;
    let subscription = Subscription::start(scene, routed_subscribe(scene))?;
    ensure!(subscription.first_notify.to_bytes().len() <= LARGEST_FOR_UDP, "even an empty NOTIFY is too large for UDP");
    came_by("a NOTIFY", &subscription.first_notify, "UDP")?;
    subscription.end(scene)?;

    let alert = scene.raise_for(&[&scene.bob])?;
    came_by("a MESSAGE", &scene.notification(&alert, &scene.bob)?, "TCP")
}

pub(super) fn fallback(scene: &Scene) -> Result<()> {
    let alert = scene.raise_for(&[&scene.dave])?;
    came_by("a MESSAGE", &scene.notification(&alert, &scene.dave)?, "UDP")
}

pub(super) fn reconnection(scene: &Scene) -> Result<()> {
    scene.inbox.answer_manually(&scene.bob.identity);
    for _ in 0..3 {
        // The first alert opens the connection, and the second finds it open.
        scene.notification(&scene.raise_for(&[&scene.bob])?, &scene.bob)?.reply_with(200)?;
        let notification = scene.notification(&scene.raise_for(&[])?, &scene.bob)?;
        notification.reply_with(200)?;
        let Link::Tcp(stream) = &notification.link else { bail!("a large MESSAGE came by UDP") };
        stream.shutdown(Shutdown::Write)?;
        // Only a host that has seen our FIN closes its side.
        stream.set_read_timeout(Some(scene.target.timeout))?;
        while stream.peek(&mut [0]).context("the host did not close its side of the connection")? > 0 {}
    }
    Ok(())
}
