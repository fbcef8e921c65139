//! The little of SDP that a back-to-back user agent must know (RFC 3264).

use mcx_contract::types;
use mcx_wire::{Body, Service};

use crate::sip::response::{Refusable, Response};

pub(crate) const MEDIA_TYPE: &str = "application/sdp";

/// The SDP of a body, if it has any. It is passed on unread, so this checks only that it describes some media.
pub(crate) fn find(body: &Body) -> Refusable<Option<Vec<u8>>> {
    let Some(part) = body.part(MEDIA_TYPE) else { return Ok(None) };
    let text = part.bytes.trim_ascii();
    if !text.starts_with(b"v=0") || !text.windows(3).any(|start| start == b"\nm=") {
        return Err(Response::refusal(488, "the SDP is unreadable, or has no media"));
    }
    // The line end before a multipart boundary belongs to the boundary, and some senders write only that one.
    Ok(Some(if part.bytes.ends_with(b"\n") { part.bytes.to_vec() } else { [&part.bytes[..], b"\r\n"].concat() }))
}

/// The same, for a response, which cannot be refused.
pub(crate) fn of_response(response: &types::Response) -> Option<Vec<u8>> {
    find(&Body::parse(&response.headers, &response.body).ok()?).ok()?
}

fn lines(sdp: &[u8]) -> impl Iterator<Item = &[u8]> {
    sdp.split_inclusive(|&byte| byte == b'\n')
}

fn is_origin(line: &[u8]) -> bool {
    line.starts_with(b"o=")
}

/// The version in the o= line, and the text around it, which names the session.
fn origin(sdp: &[u8]) -> Option<(&str, u64, &str)> {
    let line = str::from_utf8(lines(sdp).find(|line| is_origin(line))?).ok()?.trim_end();
    let (before, rest) = line.split_at(line.match_indices(' ').nth(1)?.0);
    let (version, after) = rest[1..].split_once(' ')?;
    Some((before, version.parse().ok()?, after))
}

/// Whether two descriptions differ in nothing but their origins.
pub(crate) fn is_same_media(one: &[u8], other: &[u8]) -> bool {
    let content = |sdp| lines(sdp).filter(|line| !is_origin(line)).map(<[u8]>::trim_ascii).filter(|it| !it.is_empty());
    content(one).eq(content(other))
}

/// `next` as the version that follows `previous` (8).
pub(crate) fn succeeding(previous: &[u8], next: &[u8]) -> Vec<u8> {
    let Some((before, version, after)) = origin(previous) else { return next.to_vec() };
    let own = format!("{before} {} {after}\r\n", version.saturating_add((!is_same_media(previous, next)).into()));
    lines(next).flat_map(|line| if is_origin(line) { own.as_bytes() } else { line }).copied().collect()
}

/// `next` for a party that has had `previous`. It passes unchanged, unless it comes from another source.
pub(crate) fn continuing(previous: &[u8], next: &[u8]) -> Vec<u8> {
    let session = |sdp| origin(sdp).map(|(before, _, after)| (before, after));
    if session(previous) == session(next) { next.to_vec() } else { succeeding(previous, next) }
}

/// The offer for a caller who has made none. It names no address, so nothing is sent until a later one does (8.4).
pub(crate) fn placeholder(service: Service, session: u64) -> Vec<u8> {
    const SPEECH: &str = "m=audio 9 RTP/AVP 96 8 0\r\na=rtpmap:96 AMR-WB/16000\r\n";
    let streams = match service {
        Service::Mcptt => format!("{SPEECH}m=application 9 udp MCPTT\r\n"),
        Service::Mcvideo => {
            format!("{SPEECH}m=video 9 RTP/AVP 97\r\na=rtpmap:97 H264/90000\r\nm=application 9 udp MCVideo\r\n")
        }
        Service::Mcdata => {
            "m=message 9 TCP/MSRP *\r\na=accept-types:*\r\na=path:msrp://0.0.0.0:9/none;tcp\r\na=setup:actpass\r\n"
                .into()
        }
    };
    format!("v=0\r\no=mcx {} 1 IN IP4 0.0.0.0\r\ns=-\r\nc=IN IP4 0.0.0.0\r\nt=0 0\r\n{streams}", session >> 2)
        .into_bytes()
}

/// The answer to a placeholder, as the caller's offer. It may have taken the missing address for a call on hold.
pub(crate) fn as_offer(answer: &[u8]) -> Vec<u8> {
    let is_hold = |line: &[u8]| [&b"a=inactive"[..], b"a=recvonly", b"a=sendonly"].contains(&line.trim_ascii());
    lines(answer).filter(|line| !is_hold(line)).flatten().copied().collect()
}
