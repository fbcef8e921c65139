//! What the requests of a call say.

use mcx_syntax::Header;
use mcx_wire::{Attachment, Body, Service};

use super::session::Party;
use crate::event::Context;
use crate::records::devices::{Device, Route};
use crate::sip::answer::{Answer, Refusable};
use crate::sip::location::Location;

pub(super) const SDP: &str = "application/sdp";

pub(super) fn info_package(service: Service) -> String {
    format!("g.3gpp.{service}-info")
}

/// The SDP of a body, if it has any. It is passed on unread, so this checks only that it describes some media.
pub(super) fn sdp(body: &Body) -> Refusable<Option<Vec<u8>>> {
    let Some(part) = body.part(SDP) else { return Ok(None) };
    let text = part.bytes.trim_ascii();
    if !text.starts_with(b"v=0") || !text.windows(3).any(|start| start == b"\nm=") {
        return Err(Answer::refusal(488, "the SDP is unreadable, or has no media"));
    }
    // The line end before a multipart boundary belongs to the boundary, and some senders write only that one.
    Ok(Some(if part.bytes.ends_with(b"\n") { part.bytes.to_vec() } else { [&part.bytes[..], b"\r\n"].concat() }))
}

/// The same, for a response, which cannot be refused.
pub(super) fn sdp_in(headers: &[Header], bytes: &[u8]) -> Option<Vec<u8>> {
    sdp(&Body::parse(headers, bytes).ok()?).ok()?
}

pub(super) fn parts(location: Option<&Location>, attachments: &[Attachment]) -> Vec<Attachment> {
    location.map(|location| Attachment::of(&location.part())).into_iter().chain(attachments.iter().cloned()).collect()
}

/// The party at a device, and the hop to it. Calls do not reach radios.
pub(super) fn party_at(cx: &Context, service: Service, device: &Device) -> Option<(Party, Option<String>)> {
    let Some(Route::Sip { uri, hop }) = &device.route else { return None };
    let (user, client) = (device.user.clone(), device.client.clone());
    let is_server = !cx.site.settings.user_home(service, &user)?.is_here();
    Some((Party { user, client, address: uri.clone(), is_server }, hop.clone()))
}
