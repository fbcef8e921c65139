//! Message bodies, plain or multipart (RFC 2046, 5.1). Parts are slices of the body, so they stay byte for byte.

use anyhow::{Context, Result, ensure};
use mcx_syntax::header::{self, Header, Headers};
use mcx_syntax::message::{parse_headers, split_head};
use memchr::memmem;

/// The most parts that a body may have. An INVITE with everything has five.
pub const MAX_PARTS: usize = 32;
const MAX_NESTING: usize = 3;

/// One part of a body.
#[derive(Clone, Debug, PartialEq)]
pub struct Part<'a> {
    /// The Content-Type, with its parameters.
    pub content_type: String,
    /// The content.
    pub bytes: &'a [u8],
}

impl<'a> Part<'a> {
    /// A part of this type.
    pub fn new(content_type: &str, bytes: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { content_type: content_type.to_owned(), bytes: bytes.as_ref() }
    }

    /// Whether it has this media type.
    pub fn is(&self, media_type: &str) -> bool {
        header::bare(&self.content_type).eq_ignore_ascii_case(media_type)
    }
}

/// The parts of a body, with nested multiparts flattened. A plain body is one part, and an empty one none.
#[derive(Clone, Debug, Default)]
pub struct Body<'a>(pub Vec<Part<'a>>);

impl<'a> Body<'a> {
    /// Reads the body of a message with these headers.
    pub fn parse(headers: &[Header], bytes: &'a [u8]) -> Result<Self> {
        let mut body = Self::default();
        if !bytes.trim_ascii().is_empty() {
            let content_type = headers.value("Content-Type").context("the body has no Content-Type")?;
            body.add(&content_type, bytes, 0)?;
        }
        Ok(body)
    }

    /// The first part of this media type.
    pub fn part(&self, media_type: &str) -> Option<&Part<'a>> {
        self.0.iter().find(|part| part.is(media_type))
    }

    fn add(&mut self, content_type: &str, bytes: &'a [u8], nesting: usize) -> Result<()> {
        if !content_type.get(..10).is_some_and(|kind| kind.eq_ignore_ascii_case("multipart/")) {
            ensure!(self.0.len() < MAX_PARTS, "the body has more than the limit of {MAX_PARTS} parts");
            self.0.push(Part::new(content_type, bytes));
            return Ok(());
        }
        ensure!(nesting < MAX_NESTING, "multiparts are nested deeper than the limit of {MAX_NESTING}");
        let boundary = header::parameter(content_type, "boundary").filter(|boundary| !boundary.is_empty());
        let boundary = boundary.context("the multipart Content-Type has no boundary")?;
        for section in sections(bytes, boundary).context("the multipart boundary does not occur in the body")? {
            let (head, content) = match section {
                [b'\r', b'\n', content @ ..] | [b'\n', content @ ..] => (&[][..], content),
                _ => split_head(section).unwrap_or((section, &[])),
            };
            let (headers, intact) = parse_headers(head);
            ensure!(intact, "a part of the multipart has no empty line after its headers");
            self.add(&headers.value("Content-Type").unwrap_or("text/plain".into()), content, nesting + 1)?;
        }
        Ok(())
    }

    /// The Content-Type header and the bytes. Several parts make a multipart.
    pub fn write(&self) -> (Header, Vec<u8>) {
        if let [part] = &self.0[..] {
            return (header::header("Content-Type", &part.content_type), part.bytes.to_vec());
        }
        let mut boundary = String::from("mcx-part");
        // Each round takes the digit that follows the boundary least often, so few rounds find an unused one.
        let uses = |text: &str| self.0.iter().map(|part| memmem::find_iter(part.bytes, text).count()).sum::<usize>();
        while uses(&format!("--{boundary}")) > 0 {
            boundary.extend(('0'..='9').min_by_key(|digit| uses(&format!("--{boundary}{digit}"))));
        }
        let mut out = Vec::with_capacity(self.0.iter().map(|part| part.bytes.len() + 100).sum());
        for part in &self.0 {
            let content_type = mcx_syntax::text::one_line(&part.content_type);
            out.extend_from_slice(format!("--{boundary}\r\nContent-Type: {content_type}\r\n\r\n").as_bytes());
            out.extend_from_slice(part.bytes);
            out.extend_from_slice(b"\r\n");
        }
        out.extend_from_slice(format!("--{boundary}--\r\n").as_bytes());
        (header::header("Content-Type", format!("multipart/mixed;boundary={boundary}")), out)
    }
}

/// What lies between the delimiters. The last may be missing. None if there is no delimiter at all.
fn sections<'a>(bytes: &'a [u8], boundary: &str) -> Option<Vec<&'a [u8]>> {
    let delimiter = format!("--{boundary}");
    let mut sections = Vec::new();
    let mut open = None;
    for start in memmem::find_iter(bytes, &delimiter).filter(|&start| start == 0 || bytes[start - 1] == b'\n') {
        let after = start + delimiter.len();
        let line_end = memchr::memchr(b'\n', &bytes[after..]).map_or(bytes.len(), |length| after + length + 1);
        let rest_of_line = bytes[after..line_end].trim_ascii();
        if rest_of_line.is_empty() || rest_of_line == b"--" {
            sections.extend(open.replace(line_end).map(|open| without_line_end(&bytes[open..start])));
            if rest_of_line == b"--" {
                return Some(sections);
            }
        }
    }
    sections.extend(Some(without_line_end(&bytes[open?..])).filter(|last| !last.trim_ascii().is_empty()));
    Some(sections)
}

fn without_line_end(bytes: &[u8]) -> &[u8] {
    bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(bytes)
}
