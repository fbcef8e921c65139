//! The requests that a SIP stack makes by itself for an INVITE of ours.

use mcx_syntax::header::{Headers, address_uri, header, is_named, parameter};
use mcx_syntax::route::Routing;

use mcx_bindings::wit::{Outgoing, RequestCopy, Response};

/// The component may have used some numbers after the INVITE's, for PRACK.
const BYE_SEQUENCE_GAP: u32 = 100;

/// The To tag, which tells the dialogs of a forked INVITE apart.
pub(crate) fn remote_tag(response: &Response) -> Option<String> {
    Some(parameter(&response.headers.value("To")?, "tag")?.to_owned())
}

/// A request with the INVITE's target, route, dialog and sequence number, and nothing else. So is its CANCEL.
pub(crate) fn sibling(invite: &Outgoing, method: &str) -> Outgoing {
    Outgoing {
        token: String::new(),
        method: method.into(),
        sender: invite.sender.clone(),
        headers: invite.headers.iter().filter(|(name, _)| is_named(name, "Route")).cloned().collect(),
        body: Vec::new(),
        insert_at: 0,
        report_by: Some(0),
        dialog: invite.dialog.clone(),
        copies: invite.copies.iter().map(|copy| RequestCopy { insert: Vec::new(), ..copy.clone() }).collect(),
    }
}

/// RFC 3261, 17.1.1.3 for a refusal, and 13.2.2.4 for a 2xx.
pub fn ack(invite: &Outgoing, response: &Response) -> Outgoing {
    let mut ack = sibling(invite, "ACK");
    let (Some(dialog), Some(copy)) = (&mut ack.dialog, ack.copies.first_mut()) else { return ack };
    let contacts = response.headers.items("Contact");
    let target = contacts.first().map_or(&*copy.uri, |contact| address_uri(contact)).to_owned();
    if response.status < 300 && dialog.to_tag.is_none() && !contacts.is_empty() {
        let routing = Routing::of(&Vec::from_iter(response.headers.items("Record-Route").into_iter().rev()), &target);
        ack.headers = routing.headers;
        copy.uri = routing.uri;
        copy.destination = Some(routing.hop);
    } else if response.status < 300 && target != copy.uri {
        match ack.headers.last_mut() {
            // A strict router has taken the target's place.
            Some(last) if copy.destination.as_ref() == Some(&copy.uri) => {
                *last = header("Route", format!("<{target}>"))
            }
            Some(_) => copy.uri = target,
            None => {
                copy.uri = target.clone();
                copy.destination = Some(target);
                copy.flow = None;
            }
        }
    }
    dialog.to_tag = remote_tag(response).or(dialog.to_tag.take());
    ack
}

/// The BYE that follows this ACK when the call has gone to another device, or has been given up. Nobody awaits it.
pub fn bye(ack: &Outgoing) -> Outgoing {
    let mut bye = Outgoing { method: "BYE".into(), ..ack.clone() };
    bye.headers.push(header("P-Asserted-Identity", format!("<{}>", bye.sender)));
    if let Some(dialog) = &mut bye.dialog {
        dialog.sequence = dialog.sequence.saturating_add(BYE_SEQUENCE_GAP);
    }
    bye
}

/// The To tags of an INVITE's 2xx responses: one for each device that has taken the call.
#[derive(Default)]
pub(crate) struct RemoteTags(Vec<Option<String>>);

impl RemoteTags {
    /// Bounds what a faulty peer can make us send.
    const MOST: usize = 32;

    /// Whether this response is the first 2xx of its device.
    pub(crate) fn insert(&mut self, response: &Response) -> bool {
        let tag = remote_tag(response);
        let is_new = response.status < 300 && !self.0.contains(&tag) && self.0.len() < Self::MOST;
        if is_new {
            self.0.push(tag);
        }
        is_new
    }
}
