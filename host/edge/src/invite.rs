//! The requests that follow from an INVITE of ours.

use mcx_host::wit::{Outgoing, Response};
use mcx_syntax::header::{Headers, address_uri, header, is_named, parameter};

/// It has the INVITE's target, route, dialog and sequence number, and nothing else.
fn sibling(invite: &Outgoing, method: &str) -> Outgoing {
    let routes = invite.headers.iter().filter(|(name, _)| is_named(name, "Route")).cloned().collect();
    Outgoing { method: method.into(), headers: routes, body: Vec::new(), ..invite.clone() }
}

/// RFC 3261, 9.1.
pub(crate) fn cancel(invite: &Outgoing) -> Outgoing {
    sibling(invite, "CANCEL")
}

/// RFC 3261, 17.1.1.3 for a refusal, and 13.2.2.4 for a 2xx.
pub(crate) fn ack(invite: &Outgoing, response: &Response) -> Outgoing {
    let mut ack = sibling(invite, "ACK");
    let (Some(dialog), Some(copy)) = (&mut ack.dialog, ack.copies.first_mut()) else { return ack };
    if response.status < 300 {
        if dialog.to_tag.is_none() {
            ack.headers =
                response.headers.items("Record-Route").iter().rev().map(|route| header("Route", route)).collect();
        }
        if let Some(contact) = response.headers.items("Contact").first() {
            copy.uri = address_uri(contact).to_owned();
        }
        let route = ack.headers.items("Route").first().map(|route| address_uri(route).to_owned());
        copy.destination = route.or_else(|| Some(copy.uri.clone()));
    }
    let to = response.headers.value("To").unwrap_or_default();
    dialog.to_tag = parameter(&to, "tag").map(str::to_owned).or(dialog.to_tag.take());
    ack
}
