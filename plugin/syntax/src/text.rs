//! Text files as people save them.

use std::borrow::Cow;

use anyhow::{Context, Result};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes by the byte-order mark, else by the `declared` encoding, else as UTF-8 or, failing that, Windows-1252.
///
/// Editors change a file's encoding and leave its declaration, so a declared UTF that the bytes belie is ignored.
pub fn decode<'a>(bytes: &'a [u8], declared: Option<&str>) -> Result<Cow<'a, str>> {
    let (marked, bytes) = mark(bytes);
    let encoding = match (marked, declared) {
        (Some(encoding), _) => encoding,
        (None, Some(label)) => Encoding::for_label_no_replacement(label.as_bytes())
            .with_context(|| format!("unknown encoding {label:?}"))?
            .output_encoding(),
        (None, None) => UTF_8,
    };
    match encoding.decode_without_bom_handling_and_without_replacement(bytes) {
        None if encoding == UTF_8 && marked.is_none() => Ok(WINDOWS_1252.decode_without_bom_handling(bytes).0),
        text => text.with_context(|| format!("the text is not valid {}", encoding.name())),
    }
}

/// Whether [`decode`], with nothing declared, can only guess that these bytes are Windows-1252.
pub fn is_guessed(bytes: &[u8]) -> bool {
    mark(bytes).0.is_none() && str::from_utf8(bytes).is_err()
}

/// The encoding that the first bytes give away, and the text after any byte-order mark.
fn mark(bytes: &[u8]) -> (Option<&'static Encoding>, &[u8]) {
    match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, length)), _) => (Some(encoding), &bytes[length..]),
        (None, [1..=127, 0, ..]) => (Some(UTF_16LE), bytes),
        (None, [0, 1..=127, ..]) => (Some(UTF_16BE), bytes),
        (None, _) => (None, bytes),
    }
}

/// Finds the line of an offset, in time that does not grow with the text.
pub struct Lines(Vec<usize>);

impl Lines {
    /// Indexes the line ends of `text`.
    pub fn new(text: &str) -> Self {
        Self(memchr::memchr_iter(b'\n', text.as_bytes()).collect())
    }

    /// The line, counted from 1, that holds this byte.
    pub fn at(&self, offset: usize) -> u32 {
        u32::try_from(self.0.partition_point(|&end| end < offset) + 1).unwrap_or(u32::MAX)
    }
}

/// Someone else's text as one harmless line: control characters are spelled out.
pub fn one_line(text: &str) -> Cow<'_, str> {
    let unsafe_in_a_line = |c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}');
    // With no early exit, the first test is vectorised.
    let is_plain = text.bytes().fold(true, |is_plain, byte| is_plain & (b' '..=b'~').contains(&byte));
    if is_plain || !text.contains(unsafe_in_a_line) {
        return text.into();
    }
    let spell = |c: char| if unsafe_in_a_line(c) { c.escape_default().to_string() } else { c.to_string() };
    text.chars().map(spell).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_saved_form_reads_the_same() {
        let little: Vec<u8> = "é€".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = "é€".encode_utf16().flat_map(u16::to_be_bytes).collect();
        for (bytes, declared) in [
            ("aé€".as_bytes().to_vec(), None),
            ("aé€".as_bytes().to_vec(), Some("UTF-16")),
            ("\u{feff}aé€".as_bytes().to_vec(), Some("windows-1252")),
            ([b"\xff\xfea\0", &little[..]].concat(), Some("UTF-8")),
            ([b"\0a", &big[..]].concat(), None),
            (b"a\xe9\x80".to_vec(), Some("UTF-8")),
            (b"a\xe9\xa4".to_vec(), Some("ISO-8859-15")),
        ] {
            assert_eq!(decode(&bytes, declared).unwrap(), "aé€", "{bytes:?}");
        }
    }

    #[test]
    fn broken_text_is_refused() {
        assert!(decode(b"\xff\xfea", None).unwrap_err().to_string().contains("UTF-16LE"));
        assert!(decode(b"a", Some("klingon")).unwrap_err().to_string().contains("klingon"));
    }

    #[test]
    fn line_breaks_are_spelled_out() {
        assert_eq!(one_line("é\r\n\u{1b}"), "é\\r\\n\\u{1b}");
    }
}
