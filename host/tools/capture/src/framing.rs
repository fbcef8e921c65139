//! Cuts a run of bytes into SIP messages, and says of each whether it is whole.
//!
//! In a pcap, Content-Length says where a message ends. Text has other line ends than the wire had, so there a message
//! ends where the next begins, and Content-Length only checks the result.

use mcx_syntax::header::{self, Headers};
use mcx_syntax::message::{Malformed, after_keep_alives, split_head};
use mcx_syntax::{Message, capture};

use crate::packet::Loss;
use crate::streams::{Piece, Run};
use crate::{Form, PacketInfo, Place, dots, starts};

/// Copying drops the line ends after a message's last line.
const TRAILING_BYTES: usize = 4;
const USE_A_PCAP: &str = "capture to a file with tcpdump -w";
const UNKNOWN_STREAM_LOSS: &str = "the text or the packet was cut off, or a TCP segment is missing";
const UNKNOWN_DATAGRAM_LOSS: &str = "the text or the packet was cut off, or a filter by port dropped an IP fragment";

/// A request or a response.
pub(crate) struct Found {
    pub(crate) seen: PacketInfo,
    pub(crate) is_request: bool,
    pub(crate) message: Result<Message, String>,
    /// The lines that could be read of a faulty message, to know its retransmission by.
    pub(crate) head: Option<Message>,
    pub(crate) doubts: Vec<String>,
}

pub(crate) fn messages(run: &Run, form: Form, warnings: &mut Vec<String>) -> Vec<Found> {
    let bytes = &run.bytes[..];
    let mut found = Vec::new();
    let mut starts = starts::all(bytes).peekable();
    let mut end = 0;
    let mut lines = (0, 0);
    let mut has_warned = false;
    loop {
        let start = starts.find(|start| *start >= end);
        let skipped = &bytes[end..start.unwrap_or(bytes.len())];
        let is_filler = |byte: &u8| byte.is_ascii_whitespace() || *byte == 0 || (form != Form::Pcap && *byte == b'.');
        let follows_other_bytes = !skipped.iter().all(is_filler);
        if run.is_stream && follows_other_bytes && !std::mem::replace(&mut has_warned, true) {
            let place = run.pieces_of(end, end)[0].seen.place;
            warnings.push(format!("{place} continues a TCP message that the capture has only in part"));
        }
        let Some(start) = start else { return found };
        let next = starts.peek().copied().unwrap_or(bytes.len());
        let mut doubts = Vec::new();
        let piece = &run.pieces_of(start, start)[0];
        let mut seen = piece.seen.clone();
        let message;
        (message, end) = match form {
            Form::Pcap => exact(run, start, next),
            Form::Copied => (copied(bytes, start, next, &mut doubts), next),
            _ => (printed(run, start, next, form, &mut doubts), next),
        };
        if follows_other_bytes && run.is_stream && after_keep_alives(&bytes[end..]).starts_with(b"--") {
            // A boundary follows, so this is a `message/sip` part of the message whose beginning is missing.
            continue;
        }
        let is_open_ended =
            |message: &Message| content_length(message).is_none() && message.body.trim_ascii().is_empty();
        if form != Form::Pcap && message.as_ref().is_ok_and(is_open_ended) {
            doubts.push("it has neither a body nor a Content-Length, so it may be cut off".into());
        }
        if follows_other_bytes && !run.is_stream && form != Form::Copied {
            doubts
                .push("other bytes come before it in its packet, as in a tunnel, so its source may be another".into());
        }
        if let (Form::Copied, Place::Line(first)) = (form, seen.place) {
            // Counting goes on from the last message, unless this one is in another packet.
            lines = if lines.0 < piece.offset { (piece.offset, 0) } else { lines };
            lines = (start, lines.1 + bytes[lines.0..start].iter().filter(|byte| **byte == b'\n').count());
            seen.place = Place::Line(first + lines.1);
        }
        let head = message.is_err().then(|| readable_head(&bytes[start..next], form)).flatten();
        found.push(Found { seen, is_request: !bytes[start..].starts_with(b"SIP/2.0"), message, head, doubts });
    }
}

/// Whether ngrep's text of a datagram has less than the message's headers announce.
pub(crate) fn is_cut_short(payload: &[u8], form: Form) -> bool {
    let bytes = restored(payload, form);
    let missing = Message::parse_nested(&bytes).ok().and_then(|message| shortfall(&message));
    starts::opens(payload) && (split_head(&bytes).is_none() || missing.is_some())
}

/// The message at `start`, and where it ends. `next` is where the next one seems to begin.
fn exact(run: &Run, start: usize, next: usize) -> (Result<Message, String>, usize) {
    let bytes = &run.bytes[start..];
    let end = run.bytes.len();
    if run.is_stream {
        return match Message::parse_stream(bytes, usize::MAX) {
            Ok(Some((message, length))) => (Ok(message), start + length),
            Ok(None) if next < end => (Err("its body is shorter than its Content-Length".into()), next),
            Ok(None) => {
                (Err(incomplete(run.loss.map_or("the capture ends before the request does", Loss::cause))), end)
            }
            Err(fault) => (Err(malformed(&fault)), next),
        };
    }
    match run.loss {
        Some(loss) => (Err(incomplete(loss.cause())), end),
        None => (Message::parse(bytes).map_err(|fault| malformed(&fault)), end),
    }
}

fn copied(bytes: &[u8], start: usize, end: usize, doubts: &mut Vec<String>) -> Result<Message, String> {
    // The reader takes the first line's indentation off every line.
    let line = bytes[..start].rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
    let indent = &line[..line.iter().take_while(|byte| b" \t".contains(byte)).count()];
    let text = String::from_utf8_lossy(&[indent, &bytes[start..end]].concat()).into_owned();
    let message = if bytes[start..].starts_with(b"SIP/2.0") {
        let lines: Vec<_> = text.lines().map(str::trim).collect();
        Message::parse_nested(lines.join("\n").as_bytes()).map_err(|fault| fault.cause)?
    } else {
        capture::read(&text).map_err(|fault| fault.to_string())?.0
    };
    doubts.extend(shortfall(&message).filter(|missing| *missing > TRAILING_BYTES).map(cut_off_or_edited));
    Ok(message)
}

/// A message as tcpdump or ngrep printed it.
fn printed(run: &Run, start: usize, end: usize, form: Form, doubts: &mut Vec<String>) -> Result<Message, String> {
    let pieces = run.pieces_of(start, end);
    let loss = run.loss.filter(|_| end == run.bytes.len());
    let cut_off = |what: String| {
        let guess = if run.is_stream { UNKNOWN_STREAM_LOSS } else { UNKNOWN_DATAGRAM_LOSS };
        incomplete(&format!("{what}; {}", loss.map_or(guess, Loss::cause)))
    };
    let text = &run.bytes[start..end];
    let bytes = restored(text, form);
    let parsed = Message::parse_nested(&bytes);
    let is_bodiless = parsed.as_ref().is_ok_and(|message| content_length(message) == Some(0)) && loss.is_none();
    if split_head(&bytes).is_none() && !is_bodiless {
        return Err(cut_off("it ends within its headers".into()));
    }
    let mut message = parsed.map_err(|fault| malformed(&fault))?;
    if message.headers.value("Content-Encoding").is_some_and(|coding| !coding.eq_ignore_ascii_case("identity")) {
        return Err(format!("its body is compressed, and the text has dots for its bytes; {USE_A_PCAP}"));
    }
    let seems_whole = loss.is_none() && ends_properly(&message.body);
    match (shortfall(&message), content_length(&message)) {
        (Some(missing), _) if form == Form::Ngrep => {
            let at = padded_join(pieces, end - message.body.len(), missing)
                .ok_or_else(|| cut_off(format!("its body lacks {missing} bytes")))?;
            let text = [&run.bytes[start..at], &b" ".repeat(missing), &run.bytes[at..end]].concat();
            message = Message::parse_nested(&restored(&text, form)).map_err(|fault| malformed(&fault))?;
            doubts.push(format!("{missing} bytes that it lacks are taken to be spaces, hidden in ngrep's padding"));
        }
        (Some(missing), _) if missing <= TRAILING_BYTES && seems_whole => {}
        // People edit this form, to try a variation of a request.
        (Some(missing), _) if form == Form::NgrepByLine && seems_whole => doubts.push(cut_off_or_edited(missing)),
        (Some(missing), _) => return Err(cut_off(format!("its body lacks {missing} bytes"))),
        (None, Some(length)) => fit(&mut message, length, form, doubts).map_err(cut_off)?,
        (None, None) if loss.is_some() => return Err(cut_off("it has no Content-Length".into())),
        (None, None) => {}
    }
    if pieces.iter().any(|piece| piece.is_guessed) || (pieces.len() > 2 && !pieces[0].is_numbered) {
        doubts.push("its packets are joined in the order of the file, since the text does not number them".into());
    }
    doubts.extend(lost_bytes(&message, text, form));
    Ok(message)
}

/// Deals with a body that is not shorter than its Content-Length.
fn fit(message: &mut Message, length: usize, form: Form, doubts: &mut Vec<String>) -> Result<(), String> {
    let body = &mut message.body;
    let is_filler = |byte: &u8| byte.is_ascii_whitespace() || *byte == b'.';
    if body[length..].iter().all(is_filler) {
        body.truncate(length);
    } else if form == Form::Ngrep {
        doubts.push(format!(
            "{} bytes follow the end that its Content-Length gives, and are left out",
            body.len() - length
        ));
        body.truncate(length);
    } else if body.trim_ascii_end().iter().filter(|byte| **byte != b'\r').count() > length {
        doubts.push("its body is longer than its Content-Length, so it was edited or other text follows it".into());
    } else if form == Form::Tcpdump && !ends_properly(body) {
        // Bare line feeds have each been given a carriage return, which can hide a shortfall.
        return Err("its body ends in the middle of a line".into());
    }
    Ok(())
}

/// A warning, if dots in the message may stand for bytes that decide something.
fn lost_bytes(message: &Message, text: &[u8], form: Form) -> Option<String> {
    let tool = if form == Form::Tcpdump { "tcpdump" } else { "ngrep" };
    // Any character beyond ASCII is at least two bytes in UTF-8.
    let has_dots = |bytes: &[u8]| starts::position(bytes, b"..").is_some();
    let header = message.headers.iter().find(|(_, value)| has_dots(value));
    let is_signed = starts::position(text, b"SignatureValue").is_some();
    let part = match header {
        _ if message.uri().is_some_and(|uri| uri.contains("..")) => "its Request-URI".into(),
        _ if has_dots(&message.body) => "its body".into(),
        Some((name, _)) => format!("its {name} header"),
        None if is_signed && form != Form::Tcpdump => "its signed body".to_owned(),
        None => return None,
    };
    Some(format!(
        "{tool} prints dots for bytes that are not plain text, so {part} may differ from what was sent; {USE_A_PCAP}"
    ))
}

/// The text with the line ends of the wire.
fn restored(text: &[u8], form: Form) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    if form == Form::Tcpdump {
        for &byte in text.iter().filter(|byte| **byte != b'\r') {
            bytes.extend((byte == b'\n').then_some(b'\r'));
            bytes.push(byte);
        }
    } else {
        bytes.extend(text);
        // Copying drops the last line feed, and leaves the dot of its carriage return.
        let lacks_line_feed = ["\n.", ">.", "--."].iter().any(|end| text.ends_with(end.as_bytes()));
        bytes.extend((form == Form::NgrepByLine && lacks_line_feed).then_some(b'\n'));
        dots::restore_carriage_returns(&mut bytes);
        dots::restore(&mut bytes);
    }
    bytes
}

/// The one place in a body where two packets meet and padding may hide this many spaces.
fn padded_join(pieces: &[Piece], body_start: usize, missing: usize) -> Option<usize> {
    let mut joins = pieces.windows(2).filter(|pair| pair[1].offset >= body_start && pair[0].padding >= missing);
    joins.next().filter(|_| joins.next().is_none()).map(|pair| pair[1].offset)
}

fn readable_head(text: &[u8], form: Form) -> Option<Message> {
    let bytes = if matches!(form, Form::Pcap | Form::Copied) { text.to_vec() } else { restored(text, form) };
    let whole_lines = &bytes[..bytes.iter().rposition(|byte| *byte == b'\n')?];
    Message::parse_nested(after_keep_alives(whole_lines)).map_or_else(|fault| fault.head.map(|head| *head), Some)
}

fn content_length(message: &Message) -> Option<usize> {
    header::number(&message.headers.value("Content-Length")?).map(|length| length.try_into().unwrap_or(usize::MAX))
}

fn shortfall(message: &Message) -> Option<usize> {
    content_length(message)?.checked_sub(message.body.len()).filter(|missing| *missing > 0)
}

/// Whether a body ends with a line, a tag or a closing boundary.
fn ends_properly(body: &[u8]) -> bool {
    body.ends_with(b"\n") || body.ends_with(b"\r") || body.ends_with(b">") || body.ends_with(b"--")
}

fn cut_off_or_edited(missing: usize) -> String {
    format!("its body is {missing} bytes shorter than its Content-Length, so it was cut off or edited")
}

fn incomplete(cause: &str) -> String {
    format!("it is incomplete: {cause}")
}

fn malformed(fault: &Malformed) -> String {
    format!("it is malformed: {fault}")
}
