//! One part of a body. Its media type and its content are read here, once, for all who judge or use it.

use std::borrow::Cow;

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;
use mcx_syntax::header::{self, Header, Headers};
use mcx_syntax::text::one_line;
use quoted_printable::ParseMode;
use serde::{Deserialize, Serialize};

use crate::encoding;

const TRANSFER_ENCODING: &str = "Content-Transfer-Encoding";
const CONTENT_ENCODING: &str = "Content-Encoding";

/// One part of a body.
#[derive(Clone, Debug, PartialEq)]
pub struct Part<'a> {
    /// The Content-Type, with its parameters. That of a part that was read has nothing between the two.
    pub content_type: String,
    /// The content. That of XML, SDP or a SIP message is decoded.
    pub bytes: Cow<'a, [u8]>,
    /// Its other MIME headers, each after a line end.
    pub(crate) headers: String,
    /// The content as it came, if it has been decoded since.
    pub encoded: Option<&'a [u8]>,
}

/// A Content-Type in the one form that is compared and passed on. White space and comments may stand round each token
/// (RFC 3261 25.1, RFC 2045 5.1).
pub(super) fn normal_content_type(value: &str) -> String {
    let (media_type, parameters) = value.split_at(value.find(';').unwrap_or(value.len()));
    let (kind, subtype) = media_type.split_once('/').map(|(kind, subtype)| (token(kind), token(subtype))).unzip();
    match kind.flatten().zip(subtype.flatten()) {
        Some((kind, subtype)) => [kind, "/", subtype, &one_line(&parameters.replace('\t', " "))].concat(),
        None => "application/octet-stream".into(),
    }
}

/// The first token, after any comment.
fn token(text: &str) -> Option<&str> {
    let text = text.trim_start();
    let text = text.strip_prefix('(').and_then(|rest| rest.split_once(')')).map_or(text, |(_, rest)| rest.trim_start());
    let is_in_token = |letter: char| letter.is_ascii_alphanumeric() || "-.!#$&^%*_+`'~".contains(letter);
    text.split(|letter| !is_in_token(letter)).next().filter(|token| !token.is_empty())
}

impl<'a> Part<'a> {
    /// A part of this type.
    pub fn new(content_type: &str, bytes: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self {
            content_type: content_type.to_owned(),
            bytes: bytes.as_ref().into(),
            headers: String::new(),
            encoded: None,
        }
    }

    /// One that has come with these headers. Content that mcx may read is decoded; any other passes on as it came.
    pub(super) fn read(content_type: String, headers: &[Header], bytes: &'a [u8]) -> Self {
        let mut part = Self { content_type, bytes: bytes.into(), headers: String::new(), encoded: None };
        let is_read_here = part.is_xml() || part.is("application/sdp") || part.is("message/sip");
        let decoded = if is_read_here { decode(headers, bytes).ok() } else { None };
        let mut skipped = &["Content-Type", "Content-Length", TRANSFER_ENCODING, CONTENT_ENCODING][..];
        match decoded {
            Some(Cow::Owned(content)) => (part.bytes, part.encoded) = (content.into(), Some(bytes)),
            Some(Cow::Borrowed(_)) => {}
            None => skipped = &skipped[..2],
        }
        for (name, value) in headers {
            let describes_content = name.get(..8).is_some_and(|start| start.eq_ignore_ascii_case("Content-"));
            if describes_content && !skipped.iter().any(|other| name.eq_ignore_ascii_case(other)) {
                part.headers += &format!("\r\n{name}: {}", one_line(&header::unfold(value)));
            }
        }
        part
    }

    /// Its type and subtype.
    pub fn media_type(&self) -> &str {
        self.content_type.split(';').next().unwrap_or_default()
    }

    /// Whether it has this media type.
    pub fn is(&self, media_type: &str) -> bool {
        self.media_type().eq_ignore_ascii_case(media_type)
    }

    /// Whether its media type is one of XML's (RFC 7303).
    pub fn is_xml(&self) -> bool {
        let ending = self.media_type().as_bytes().last_chunk::<4>();
        ending.is_some_and(|ending| ending.eq_ignore_ascii_case(b"+xml") || ending.eq_ignore_ascii_case(b"/xml"))
    }

    /// Whether it names an encoding that has not been undone.
    pub(crate) fn is_encoded(&self) -> bool {
        self.header(TRANSFER_ENCODING).or(self.header(CONTENT_ENCODING)).is_some()
    }

    /// Its Content-ID, without the angle brackets.
    pub fn content_id(&self) -> Option<&str> {
        Some(self.header("Content-ID")?.trim_start_matches('<').trim_end_matches('>'))
    }

    /// Its headers, each with its line end, and with this Content-ID in place of its own.
    pub fn head_with_id(&self, id: Option<&str>) -> String {
        let mut head = format!("Content-Type: {}\r\n", one_line(&self.content_type));
        for line in self.headers.lines().skip(1).filter(|line| value_of(line, "Content-ID").is_none()) {
            head += line;
            head += "\r\n";
        }
        head.extend(id.map(|id| format!("Content-ID: <{id}>\r\n")));
        head
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.headers.lines().find_map(|line| value_of(line, name))
    }
}

fn value_of<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    line.split_once(':').filter(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

/// Undoes a part's transfer encoding (RFC 2045, 6), and then its compression.
fn decode<'a>(headers: &[Header], bytes: &'a [u8]) -> Result<Cow<'a, [u8]>> {
    let named = headers.value(TRANSFER_ENCODING);
    let content = match named.as_deref().and_then(token).map(str::to_ascii_lowercase).as_deref() {
        None | Some("7bit" | "8bit" | "binary") => Cow::Borrowed(bytes),
        Some("base64") => {
            let letters: Vec<u8> = bytes.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
            STANDARD_PAD_INDIFFERENT.decode(letters)?.into()
        }
        Some("quoted-printable") => quoted_printable::decode(bytes, ParseMode::Robust)?.into(),
        Some(_) => anyhow::bail!("the transfer encoding is unknown"),
    };
    Ok(encoding::inflate(headers, &content)?.map_or(content, Cow::Owned))
}

/// A part that is kept to be passed on, with all its MIME headers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attachment {
    /// The value of Content-Type, and then the other headers, each after a line end.
    pub(super) head: String,
    pub(super) bytes: Vec<u8>,
}

impl Attachment {
    /// A copy of this part.
    pub fn of(part: &Part) -> Self {
        Self { head: one_line(&part.content_type).into_owned() + &part.headers, bytes: part.bytes.to_vec() }
    }

    /// Its bytes, with its headers.
    pub fn size(&self) -> usize {
        self.head.len() + self.bytes.len()
    }

    /// The part that it is a copy of.
    pub fn part(&self) -> Part<'_> {
        let (content_type, headers) = self.head.split_at(self.head.find('\r').unwrap_or(self.head.len()));
        Part { headers: headers.to_owned(), ..Part::new(content_type, &self.bytes) }
    }
}

#[cfg(test)]
mod tests {
    use super::normal_content_type;

    #[test]
    fn every_spelling_of_a_media_type_has_one_form() {
        for spelling in
            ["a/b+xml", " a / b+xml ", "a/b+xml\u{b}", "a/b+xml\u{a0}", "(x) a (y)/(z) b+xml (w)", "a/b+xml, c/d"]
        {
            assert_eq!(normal_content_type(spelling), "a/b+xml", "{spelling:?}");
        }
        assert_eq!(normal_content_type("a/b+xml\t;\tcharset=\"x\""), "a/b+xml; charset=\"x\"");
        assert_eq!(["", "a", "a/", "/b;c=d"].map(normal_content_type), ["application/octet-stream"; 4]);
    }
}
