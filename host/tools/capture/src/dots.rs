//! Turns ngrep's dots back into line ends and white space, where the syntax leaves no other reading.
//!
//! One dot stands for one byte, so nothing here changes a length.

use mcx_syntax::header::{self, Headers};
use mcx_syntax::message::{parse_headers, split_head};

use crate::starts::{is_token, position};

/// Bodies nest no deeper than this in real traffic, and the stack must last on any input.
const MAX_DEPTH: usize = 6;

/// `ngrep -W byline` shows a carriage return as a dot at the end of the line.
pub(crate) fn restore_carriage_returns(bytes: &mut [u8]) {
    for at in 0..bytes.len() {
        if bytes[at..].starts_with(b".\n") {
            bytes[at] = b'\r';
        }
    }
}

/// Restores a message or a body part: its headers, and its body as far as the type is known.
pub(crate) fn restore(entity: &mut [u8]) {
    restore_entity(entity, 0);
}

fn restore_entity(entity: &mut [u8], depth: usize) {
    if !entity.contains(&b'\n') {
        restore_head(entity);
    }
    let Some((head, body)) = split_head(entity) else { return };
    let (headers, _) = parse_headers(head);
    let body_start = entity.len() - body.len();
    let body = &mut entity[body_start..];
    let content_type = headers.value("Content-Type").unwrap_or_default();
    match header::bare(&content_type).to_ascii_lowercase().as_str() {
        _ if depth == MAX_DEPTH => {}
        "message/sip" | "message/sipfrag" => restore_entity(body, depth + 1),
        "application/sdp" => restore_line_ends(body, |after| matches!(after, [] | [b'a'..=b'z', b'=', ..])),
        kind if kind.ends_with("xml") => restore_xml(body),
        kind if kind.starts_with("multipart/") => {
            let boundary = header::parameter(&content_type, "boundary").unwrap_or_default();
            restore_parts(body, format!("--{}", boundary.trim_matches('"')).as_bytes(), depth);
        }
        _ => {}
    }
}

fn dots_at(bytes: &[u8], at: usize) -> usize {
    bytes[at..].iter().take_while(|byte| **byte == b'.').count()
}

fn write_line_ends(dots: &mut [u8]) {
    for (dot, byte) in dots.iter_mut().rev().zip(b"\n\r".iter().cycle()) {
        *dot = *byte;
    }
}

fn opens_a_header(bytes: &[u8]) -> bool {
    let dotted_name = bytes.iter().take(64).take_while(|byte| is_token(**byte) || **byte == b'.').count();
    let name = &bytes[..dotted_name];
    !name.is_empty() && position(name, b"..").is_none() && bytes[dotted_name..].trim_ascii_start().starts_with(b":")
}

fn restore_head(entity: &mut [u8]) {
    let mut at = 0;
    while at < entity.len() {
        let count = dots_at(entity, at);
        let after = &entity[at + count..];
        if count >= 2 && opens_a_header(after) && !(count == 4 && has_nested_headers(&entity[..at])) {
            write_line_ends(&mut entity[at + count - 2..at + count]);
        } else if count >= 4 && !is_inside_a_value(&entity[..at]) {
            // An odd dot is the last header's own.
            let start = at + usize::from(count == 5);
            return write_line_ends(&mut entity[start..start + 4]);
        } else if count == 2 && (after.is_empty() || after.starts_with(b" ")) && !is_inside_a_value(&entity[..at]) {
            write_line_ends(&mut entity[at..at + 2]);
        }
        at += count.max(1);
    }
}

/// The body of a `message/sipfrag` may begin with a header.
fn has_nested_headers(head: &[u8]) -> bool {
    position(&head[head.len().saturating_sub(512)..], b"message/sip").is_some()
}

/// Within quotes or angle brackets, dots are the letters of a name in another script.
fn is_inside_a_value(head: &[u8]) -> bool {
    let line = head[head.len().saturating_sub(1024)..].rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
    let count = |wanted| line.iter().filter(|byte| **byte == wanted).count();
    count(b'"') % 2 == 1 || count(b'<') > count(b'>')
}

fn restore_line_ends(body: &mut [u8], begins_a_line: fn(&[u8]) -> bool) {
    let mut at = 0;
    while at < body.len() {
        let count = dots_at(body, at);
        if count > 0 && begins_a_line(&body[at + count..]) {
            write_line_ends(&mut body[at..at + count]);
        }
        at += count.max(1);
    }
}

fn restore_parts(body: &mut [u8], delimiter: &[u8], depth: usize) {
    let mut part_start = None;
    let mut from = 0;
    while let Some(found) = position(&body[from..], delimiter) {
        let at = from + found;
        let dots_before = body[from..at].iter().rev().take(2).take_while(|byte| **byte == b'.').count();
        if let Some(start) = part_start {
            restore_entity(&mut body[start..at - dots_before], depth + 1);
        } else {
            restore_line_ends(&mut body[..at], <[u8]>::is_empty);
        }
        write_line_ends(&mut body[at - dots_before..at]);
        from = at + delimiter.len();
        if body[from..].starts_with(b"--") {
            return restore_line_ends(&mut body[from..], <[u8]>::is_empty);
        }
        let dots_after = dots_at(body, from).min(2);
        write_line_ends(&mut body[from..from + dots_after]);
        from += dots_after;
        part_start = Some(from);
    }
}

/// Dots are white space between two tags, and between the attributes of one.
fn restore_xml(body: &mut [u8]) {
    let mut is_in_tag = false;
    let mut quote = None;
    let mut at = 0;
    while at < body.len() {
        let gap = body[at..].iter().take_while(|byte| **byte == b'.' || byte.is_ascii_whitespace()).count();
        if gap == 0 {
            match (body[at], quote) {
                (byte, Some(open)) if byte == open => quote = None,
                (byte @ (b'"' | b'\''), None) if is_in_tag => quote = Some(byte),
                (byte @ (b'<' | b'>'), None) => is_in_tag = byte == b'<',
                _ => {}
            }
            at += 1;
            continue;
        }
        let before = at.checked_sub(1).map(|last| body[last]);
        let after = &body[at + gap..];
        let is_space = if is_in_tag {
            // A single dot may be part of a name.
            quote.is_none() && (gap > 1 || matches!(before, Some(b'"' | b'\'')) || after.starts_with(b"xmlns"))
        } else {
            matches!(before, None | Some(b'>'))
                && matches!(after, [] | [b'<', ..])
                && !is_whole_text(&body[..at], after)
        };
        if is_space {
            write_white_space(&mut body[at..at + gap]);
        }
        at += gap;
    }
}

/// After a line feed that ngrep kept, dots are indentation. Others are line ends.
fn write_white_space(gap: &mut [u8]) {
    let (before, after) = gap.split_at_mut(position(gap, b"\n").unwrap_or(gap.len()));
    for dots in before.split_mut(|byte| *byte != b'.') {
        write_line_ends(dots);
    }
    for dot in after.iter_mut().filter(|byte| **byte == b'.') {
        *dot = b'\t';
    }
}

/// Between an element's own two tags, dots may be its text in another script.
fn is_whole_text(before: &[u8], after: &[u8]) -> bool {
    let tag = &before[before.iter().rposition(|byte| *byte == b'<').unwrap_or(0)..];
    after.starts_with(b"</") && !tag.starts_with(b"</") && !tag.starts_with(b"<!") && !tag.ends_with(b"/>")
}
