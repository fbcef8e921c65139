//! Finds where SIP messages begin, among other bytes and whatever has become of their line ends.

use mcx_syntax::message::after_keep_alives;

const VERSION: &[u8] = b"SIP/2.0";
/// Where no line end comes before a request, only its method tells where it begins.
const METHODS: [&str; 14] = [
    "ACK",
    "BYE",
    "CANCEL",
    "INFO",
    "INVITE",
    "MESSAGE",
    "NOTIFY",
    "OPTIONS",
    "PRACK",
    "PUBLISH",
    "REFER",
    "REGISTER",
    "SUBSCRIBE",
    "UPDATE",
];
/// How far back a search looks, which keeps it linear on any input.
const MAX_LOOK_BACK: usize = 2048;

/// The offset of `wanted` in `bytes`.
pub(crate) fn position(bytes: &[u8], wanted: &[u8]) -> Option<usize> {
    bytes.windows(wanted.len()).position(|window| window[0] == wanted[0] && window == wanted)
}

/// Whether a message begins at once, after any keep-alives.
pub(crate) fn opens(bytes: &[u8]) -> bool {
    find(after_keep_alives(bytes)) == Some(0)
}

/// The offset of the first request line or status line that is not in a `message/sip` body.
pub(crate) fn find(bytes: &[u8]) -> Option<usize> {
    all(bytes).next()
}

/// The offsets of all such lines, in order.
pub(crate) fn all(bytes: &[u8]) -> impl Iterator<Item = usize> {
    let versions = (0..bytes.len()).filter(|&at| bytes[at] == VERSION[0] && bytes[at..].starts_with(VERSION));
    let mut earliest = 0;
    versions.filter_map(move |at| {
        let start = match &bytes[at + VERSION.len()..] {
            [b' ', b'1'..=b'6', b'0'..=b'9', b'0'..=b'9', ..] => at,
            after if ends_a_request_line(after) => at - request_line_length(near(&bytes[..at]))?,
            _ => return None,
        };
        let before = near(&bytes[..start]);
        let is_quoted = matches!(before.last(), Some(b' ' | b'\t' | b'"')) && !begins_a_line(before);
        (start >= earliest && !is_quoted && !is_nested(before)).then(|| {
            earliest = at + VERSION.len();
            start
        })
    })
}

pub(crate) fn is_token(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-!%*_+`'~".contains(&byte)
}

fn near(before: &[u8]) -> &[u8] {
    &before[before.len().saturating_sub(MAX_LOOK_BACK)..]
}

fn begins_a_line(before: &[u8]) -> bool {
    before.iter().rfind(|byte| !b" \t\0".contains(byte)).is_none_or(|byte| *byte == b'\n')
}

/// The line end may be a dot or two, or be spelled out, as in `\r\n`.
fn ends_a_request_line(after: &[u8]) -> bool {
    let line = after[..after.len().min(MAX_LOOK_BACK)].split(|byte| *byte == b'\n').next().unwrap_or_default();
    let ending = line.trim_ascii_end();
    after.starts_with(b"..") || !(ending.starts_with(b"/") || ending.contains(&b' '))
}

/// The length of the method and the Request-URI, with their spaces, at the end of `before`.
fn request_line_length(before: &[u8]) -> Option<usize> {
    let without = |bytes: &[u8], is_skipped: fn(u8) -> bool| {
        let kept = bytes.iter().rposition(|byte| !is_skipped(*byte)).map_or(0, |last| last + 1);
        (kept < bytes.len()).then_some(kept)
    };
    let uri_end = without(before, |byte| byte == b' ')?;
    let uri_start = without(&before[..uri_end], |byte| !byte.is_ascii_whitespace())?;
    let method_end = without(&before[..uri_start], |byte| byte == b' ')?;
    let word_start = without(&before[..method_end], is_token)?;
    let word = &before[word_start..method_end];
    let known = METHODS.iter().filter(|method| word.ends_with(method.as_bytes())).map(|method| method.len()).max();
    let is_own_line = begins_a_line(&before[..word_start]);
    let method_length = match known {
        Some(length) if !(is_own_line && word.iter().all(u8::is_ascii_uppercase)) => length,
        _ if is_own_line => word.len(),
        _ => return None,
    };
    before[uri_start..uri_end].contains(&b':').then_some(before.len() - method_end + method_length)
}

/// Whether the headers that end here announce a `message/sip` or `message/sipfrag` body.
fn is_nested(before: &[u8]) -> bool {
    let text = String::from_utf8_lossy(before).to_ascii_lowercase();
    if !text.contains("message/sip") {
        return false;
    }
    let text = if text.contains('\n') { text } else { text.replace("..", "\n") };
    let is_blank = |line: &&str| !line.replace("\\r", "").replace("\\n", "").contains(char::is_alphanumeric);
    let mut headers = text.lines().rev().skip_while(is_blank).map_while(|line| line.split_once(':'));
    headers.any(|(name, value)| matches!(name.trim(), "content-type" | "c") && value.trim().starts_with("message/sip"))
}
