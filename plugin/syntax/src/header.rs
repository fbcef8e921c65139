//! Header names and the grammar of their values (RFC 3261, 7.3 and 25).

use std::borrow::Cow;

use crate::text::one_line;

/// A header's name and value.
pub type Header = (String, Vec<u8>);

/// Makes a header. A line break in the value is spelled out, so that it cannot start another.
pub fn header(name: &str, value: impl AsRef<str>) -> Header {
    (name.to_owned(), one_line(value.as_ref()).into_owned().into_bytes())
}

const COMPACT_NAMES: [(&str, &str); 15] = [
    ("a", "Accept-Contact"),
    ("b", "Referred-By"),
    ("c", "Content-Type"),
    ("e", "Content-Encoding"),
    ("f", "From"),
    ("i", "Call-ID"),
    ("k", "Supported"),
    ("l", "Content-Length"),
    ("m", "Contact"),
    ("o", "Event"),
    ("r", "Refer-To"),
    ("s", "Subject"),
    ("t", "To"),
    ("v", "Via"),
    ("x", "Session-Expires"),
];

/// Whether a name as received, perhaps compact, is the header `full`.
pub fn is_named(name: &str, full: &str) -> bool {
    if name.len() != 1 {
        return name.eq_ignore_ascii_case(full);
    }
    COMPACT_NAMES.iter().any(|(short, long)| name.eq_ignore_ascii_case(short) && full.eq_ignore_ascii_case(long))
}

/// Reads headers by their full names.
pub trait Headers {
    /// The value of each header with this name, unfolded and trimmed.
    fn values<'a>(&'a self, name: &str) -> impl Iterator<Item = Cow<'a, str>>;

    /// The value of the first header with this name.
    fn value(&self, name: &str) -> Option<Cow<'_, str>> {
        self.values(name).next()
    }

    /// The items of a comma-separated header, over all its lines.
    fn items(&self, name: &str) -> Vec<String> {
        let mut items = Vec::new();
        for value in self.values(name) {
            items.extend(split(&value, ',').filter(|item| !item.is_empty()).map(str::to_owned));
        }
        items
    }
}

impl Headers for [Header] {
    fn values<'a>(&'a self, name: &str) -> impl Iterator<Item = Cow<'a, str>> {
        self.iter().filter(move |(found, _)| is_named(found, name)).map(|(_, value)| unfold(value))
    }
}

/// A header's value on one line.
pub fn unfold(value: &[u8]) -> Cow<'_, str> {
    let value = value.trim_ascii();
    let text = str::from_utf8(value).map_or_else(|_| String::from_utf8_lossy(value), Cow::Borrowed);
    if memchr::memchr2(b'\r', b'\n', value).is_none() {
        return text;
    }
    let lines: Vec<_> = text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty()).collect();
    lines.join(" ").into()
}

/// The offset of the first ASCII `wanted` outside quotes and angle brackets.
fn find_outside(text: &str, wanted: char) -> Option<usize> {
    // Up to the first of these, nothing is inside anything.
    let start = memchr::memchr3(wanted as u8, b'"', b'<', text.as_bytes())?;
    let mut quoted = false;
    let mut escaped = false;
    let mut bracketed = false;
    text.bytes()
        .skip(start)
        .position(|byte| {
            match byte {
                _ if escaped => escaped = false,
                b'\\' if quoted => escaped = true,
                b'"' if !bracketed => quoted = !quoted,
                _ if quoted => {}
                b'>' => bracketed = false,
                _ if bracketed => {}
                _ if char::from(byte) == wanted => return true,
                b'<' => bracketed = true,
                _ => {}
            }
            false
        })
        .map(|offset| start + offset)
}

/// Splits at each ASCII `separator` outside quotes and angle brackets, and trims the pieces.
pub fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = find_outside(text, separator);
        rest = end.map(|end| &text[end + 1..]);
        Some(text[..end.unwrap_or(text.len())].trim())
    })
}

/// A value without its parameters.
pub fn bare(value: &str) -> &str {
    split(value, ';').next().unwrap_or_default()
}

/// A parameter of a value, without its quotes. One that has no value gives "".
pub fn parameter<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    split(value, ';').skip(1).find_map(|parameter| {
        let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        key.trim().eq_ignore_ascii_case(name).then(|| value.trim().trim_matches('"'))
    })
}

/// The URI of an address, with or without angle brackets. Without them, parameters belong to the header.
pub fn address_uri(value: &str) -> &str {
    match find_outside(value, '<') {
        Some(start) => value[start + 1..].split('>').next().unwrap_or_default().trim(),
        None => bare(value),
    }
}

/// A decimal number. One too large to hold becomes the largest that is.
pub fn number(text: &str) -> Option<u64> {
    let text = text.trim();
    let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    digits.then(|| text.parse().unwrap_or(u64::MAX))
}

/// Text as a quoted string.
pub fn quote(text: &str) -> String {
    format!("\"{}\"", one_line(text).replace('\\', "\\\\").replace('"', "\\\""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_respect_quotes_and_brackets() {
        let headers = [("M".to_owned(), b"\"Doe, \\\"J\\\" <x>\" <sip:a,b@h;lr>;q=1,\r\n\tsip:c@h;tag=2".to_vec())];
        let items = headers.items("Contact");
        assert_eq!(items.iter().map(|item| address_uri(item)).collect::<Vec<_>>(), ["sip:a,b@h;lr", "sip:c@h"]);
        assert_eq!(parameter(&items[0], "lr"), None);
        assert_eq!(parameter(&items[1], "TAG"), Some("2"));
    }

    #[test]
    fn numbers_never_wrap() {
        assert_eq!(number("4294967296"), Some(1 << 32));
        assert_eq!(number("18446744073709551616"), Some(u64::MAX));
        assert_eq!([number("-1"), number("+1"), number("")], [None; 3]);
    }

    #[test]
    fn text_cannot_leave_its_header() {
        assert_eq!(header("X", "a\r\nVia: b").1, b"a\\r\\nVia: b");
        assert_eq!(quote("a\"\n"), r#""a\"\\n""#);
    }
}
