//! The parts that our requests share.

use mcx_contract::types::{Outgoing, RequestCopy};
use mcx_syntax::{Header, Uri, header};
use mcx_wire::{Attachment, Body, Service};

/// One request, whose outcome someone awaits.
pub(crate) fn single(
    token: &str,
    method: &str,
    sender: &str,
    headers: Vec<Header>,
    body: &Body,
    copy: RequestCopy,
) -> Outgoing {
    let outgoing = Outgoing {
        token: token.to_owned(),
        method: method.to_owned(),
        sender: sender.to_owned(),
        headers,
        body: Vec::new(),
        insert_at: 0,
        report_by: None,
        dialog: None,
        copies: vec![copy],
    };
    with_parts(outgoing, body, &[])
}

/// Gives a request that has no body this one.
pub(crate) fn with_parts(mut outgoing: Outgoing, body: &Body, attachments: &[Attachment]) -> Outgoing {
    if !body.0.is_empty() {
        let content_type;
        (content_type, outgoing.body) = body.write_with(attachments);
        outgoing.headers.push(content_type);
    }
    outgoing
}

pub(crate) fn copy(number: u64, uri: String, destination: Option<String>) -> RequestCopy {
    RequestCopy { number, uri, destination, flow: None, insert: Vec::new() }
}

/// Who sends a request, and for which service.
pub(crate) fn asserting(identity: &Uri, service: Service) -> Vec<Header> {
    vec![header("P-Asserted-Identity", format!("<{identity}>")), header("P-Asserted-Service", service.names().icsi)]
}
