//! What the requests of a call say.

use mcx_syntax::Uri;
use mcx_wire::documents::Priority;
use mcx_wire::{Body, Field, Info, Service};

use super::outbound::Offer;
use super::session::Party;
use crate::answer::{Answer, Refusable};
use crate::context::Context;
use crate::delivery::{Delivery, Route};
use crate::notice::Location;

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
    Ok(Some(if part.bytes.ends_with(b"\n") { part.bytes.to_vec() } else { [part.bytes, b"\r\n"].concat() }))
}

/// What the others in a call are to learn, and the deliveries that owe them the same by MESSAGE.
pub(crate) struct News {
    pub(crate) info: Info,
    pub(crate) location: Option<Location>,
    pub(crate) priority: Priority,
    pub(crate) deliveries: Vec<Delivery>,
}

impl News {
    /// The INVITE that tells one party. It counts as the deliveries' first attempt.
    pub(super) fn offer_for(&mut self, cx: &Context, party: &Party) -> Offer {
        let reaches =
            |route: &Route| matches!(route, Route::Sip { uri, .. } if party.is_server || *uri == party.address);
        Offer {
            priority: Some(self.priority),
            info: Some(self.info.clone().with(Field::RequestUri, &party.user).to_xml()),
            parts: self
                .location
                .iter()
                .map(|location| (location.content_type.clone(), location.bytes.clone()))
                .collect(),
            carries: self
                .deliveries
                .iter_mut()
                .filter_map(|delivery| delivery.entrust(cx, &party.user, reaches))
                .collect(),
            ..Offer::default()
        }
    }

    /// The same words, which no delivery waits on.
    pub(super) fn copy(&self) -> Self {
        Self {
            info: self.info.clone(),
            location: self.location.clone(),
            priority: self.priority,
            deliveries: Vec::new(),
        }
    }

    /// Sends by MESSAGE whatever no INVITE carries.
    pub(crate) fn finish(self, cx: &Context) {
        self.deliveries.into_iter().for_each(|delivery| delivery.run(cx));
    }
}

/// The party at the end of a route, and the hop to it. Calls do not reach radios.
pub(super) fn party_at(
    cx: &Context,
    service: Service,
    user: &Uri,
    client: &str,
    route: &Route,
) -> Option<(Party, Option<String>)> {
    let Route::Sip { uri, hop } = route else { return None };
    let is_server = !cx.site.settings.user_home(service, user)?.is_here();
    Some((Party { user: user.clone(), client: client.to_owned(), address: uri.clone(), is_server }, hop.clone()))
}
