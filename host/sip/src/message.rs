//! Between the component's values and SIP messages, for hosts that have no SIP stack of their own.

use std::fmt::Display;
use std::io::Write;

use mcx_syntax::header::{header, is_named};
pub use mcx_syntax::message::Message;
use mcx_syntax::message::{Start, reason, write_headers};

use mcx_bindings::wit::{Outgoing, Reply, Request, RequestCopy, Response};

/// A message as the component takes it. None for a response.
pub fn request(message: Message) -> Option<Request> {
    let Start::Request { method, uri } = message.start else { return None };
    Some(Request { method, uri, headers: message.headers, body: message.body })
}

/// A message as an outcome has it. None for a request.
pub fn response(message: Message) -> Option<Response> {
    let Start::Response { status, reason } = message.start else { return None };
    Some(Response { status, reason, headers: message.headers, body: message.body })
}

/// A response with nothing but its status, such as the 408 or the 503 of a request that got none.
pub fn bare_response(status: u16) -> Response {
    Response { status, reason: reason(status).into(), headers: Vec::new(), body: Vec::new() }
}

/// All that is reported of a response that nobody waits for.
pub fn status_only(status: u16) -> Response {
    Response { status, reason: String::new(), headers: Vec::new(), body: Vec::new() }
}

/// The response to `request`. `to_tag` is used if neither the request nor the reply has one.
pub fn reply_to(request: &Message, reply: Reply, to_tag: &str) -> Message {
    let Response { status, reason, headers, body } = reply.response;
    let mut message = request.response(status, &reason, reply.to_tag.as_deref().unwrap_or(to_tag));
    if (180..300).contains(&status) {
        message.headers.extend(request.headers.iter().filter(|(name, _)| is_named(name, "Record-Route")).cloned());
    }
    message.headers.extend(headers);
    Message { body, ..message }
}

/// A request that a hop answers itself, one way or another, if it is there (RFC 3261, 11).
pub(crate) fn probe(hop: &str, sender: String) -> Outgoing {
    let copy = RequestCopy { number: 0, uri: hop.to_owned(), destination: None, flow: None, insert: Vec::new() };
    Outgoing {
        token: String::new(),
        method: "OPTIONS".into(),
        sender,
        headers: vec![header("Max-Forwards", "0")],
        body: Vec::new(),
        insert_at: 0,
        report_by: Some(0),
        dialog: None,
        copies: vec![copy],
    }
}

/// Whether someone waits for the outcome, and needs the whole response.
pub fn is_awaited(outgoing: &Outgoing) -> bool {
    outgoing.report_by.is_none()
}

/// A MESSAGE to a member. Only its status is wanted, and the component's own timer sends it again.
pub fn is_notification(outgoing: &Outgoing) -> bool {
    outgoing.method == "MESSAGE" && outgoing.dialog.is_none() && !is_awaited(outgoing)
}

/// The body of one copy, in pieces.
pub fn body_of<'a>(outgoing: &'a Outgoing, copy: &'a RequestCopy) -> [&'a [u8]; 3] {
    let (before, after) = outgoing.body.split_at(outgoing.body.len().min(outgoing.insert_at as usize));
    [before, &copy.insert, after]
}

/// One copy on the wire. `via` is such as "SIP/2.0/UDP 192.0.2.1:5060". `unique` must be a new word for each
/// request: it makes the branch, and outside a dialog the Call-ID and the From tag.
pub fn render(outgoing: &Outgoing, copy: &RequestCopy, via: &str, unique: &str) -> Vec<u8> {
    let mut out = Vec::with_capacity(768 + outgoing.body.len() + copy.insert.len());
    write_start(&mut out, outgoing, copy, via, (unique, format_args!("z9hG4bK{unique}")), true);
    write_headers(&mut out, &outgoing.headers);
    write_body(&mut out, outgoing, copy);
    out
}

pub(crate) fn write_start(
    out: &mut Vec<u8>,
    outgoing: &Outgoing,
    RequestCopy { uri, .. }: &RequestCopy,
    via: &str,
    (unique, branch): (impl Display, impl Display),
    adds_max_forwards: bool,
) {
    let Outgoing { method, sender, .. } = outgoing;
    let _ = write!(out, "{method} {uri} SIP/2.0\r\nVia: {via};rport;branch={branch}\r\n");
    if adds_max_forwards {
        out.extend_from_slice(b"Max-Forwards: 70\r\n");
    }
    let _ = match &outgoing.dialog {
        None => {
            write!(out, "From: <{sender}>;tag={unique}\r\nTo: <{uri}>\r\nCall-ID: {unique}\r\nCSeq: 1 {method}\r\n")
        }
        Some(mcx_bindings::wit::Dialog { call_id, from_tag, to_uri, to_tag, sequence }) => {
            let to_tag = to_tag.as_ref().map(|tag| format!(";tag={tag}")).unwrap_or_default();
            write!(
                out,
                "From: <{sender}>;tag={from_tag}\r\nTo: <{to_uri}>{to_tag}\r\nCall-ID: {call_id}\r\nCSeq: {sequence} {method}\r\n"
            )
        }
    };
}

pub(crate) fn write_body(out: &mut Vec<u8>, outgoing: &Outgoing, copy: &RequestCopy) {
    let body = body_of(outgoing, copy);
    let _ = write!(out, "Content-Length: {}\r\n\r\n", body.iter().map(|piece| piece.len()).sum::<usize>());
    for piece in body {
        out.extend_from_slice(piece);
    }
}
