//! Message bodies, plain or multipart (RFC 2046, 5.1). Parts stay byte for byte, but for their encoding.

mod part;

use anyhow::{Context, Result, ensure};
use mcx_syntax::header::{self, Header, Headers, is_named};
use mcx_syntax::message::{parse_headers, split_head};
use mcx_syntax::text::one_line;
use memchr::memmem;

use crate::encoding::MAX_INFLATED_BYTES;
pub use part::{Attachment, Part};

/// The most parts that a body may have. An INVITE with everything has five.
pub const MAX_PARTS: usize = 32;
const MAX_NESTING: usize = 3;

/// The parts of a body, with nested multiparts flattened. A plain body is one part, and an empty one none.
#[derive(Clone, Debug, Default)]
pub struct Body<'a>(pub Vec<Part<'a>>);

impl<'a> Body<'a> {
    /// Reads the body of a message with these headers.
    pub fn parse(headers: &[Header], bytes: &'a [u8]) -> Result<Self> {
        Self::parse_up_to(MAX_PARTS, headers, bytes)
    }

    /// The same, with this limit on its parts.
    pub fn parse_up_to(limit: usize, headers: &[Header], bytes: &'a [u8]) -> Result<Self> {
        let mut body = Self::default();
        if !bytes.trim_ascii().is_empty() {
            headers.value("Content-Type").context("the body has no Content-Type")?;
            body.descend(limit, headers, bytes, 0)?;
        }
        Ok(body)
    }

    fn descend(&mut self, limit: usize, headers: &[Header], bytes: &'a [u8], nesting: usize) -> Result<()> {
        let content_type = part::normal_content_type(&headers.value("Content-Type").unwrap_or("text/plain".into()));
        if !content_type.get(..10).is_some_and(|kind| kind.eq_ignore_ascii_case("multipart/")) {
            ensure!(self.0.len() < limit, "the body has more than the limit of {limit} parts");
            self.0.push(Part::read(content_type, headers, bytes));
            let decoded: usize = self.0.iter().filter(|it| it.encoded.is_some()).map(|it| it.bytes.len()).sum();
            ensure!(decoded <= MAX_INFLATED_BYTES, "the parts decode past the limit of {MAX_INFLATED_BYTES} bytes");
            return Ok(());
        }
        ensure!(nesting < MAX_NESTING, "multiparts are nested deeper than the limit of {MAX_NESTING}");
        let boundary = header::parameter(&content_type, "boundary").filter(|boundary| !boundary.is_empty());
        let boundary = boundary.context("the multipart Content-Type has no boundary")?;
        for section in sections(bytes, boundary).context("the multipart boundary does not occur in the body")? {
            let (head, content) = match section {
                [b'\r', b'\n', content @ ..] | [b'\n', content @ ..] => (&[][..], content),
                _ => split_head(section).unwrap_or((section, &[])),
            };
            let (headers, intact) = parse_headers(head);
            ensure!(intact, "a part of the multipart has no empty line after its headers");
            self.descend(limit, &headers, content, nesting + 1)?;
        }
        Ok(())
    }

    /// The first part of this media type.
    pub fn part(&self, media_type: &str) -> Option<&Part<'a>> {
        self.0.iter().find(|part| part.is(media_type))
    }

    /// The Content-Type header and the bytes. Several parts make a multipart.
    pub fn write(&self) -> (Header, Vec<u8>) {
        self.write_with(&[])
    }

    /// Makes it the body of a message with these headers. Each part keeps its own.
    pub fn replace(&self, headers: &mut Vec<Header>) -> Vec<u8> {
        headers.retain(|(name, _)| !is_named(name, "Content-Type"));
        if self.0.is_empty() {
            return Vec::new();
        }
        let (content_type, bytes) = Body::default().write_with(&Vec::from_iter(self.0.iter().map(Attachment::of)));
        headers.push(content_type);
        bytes
    }

    /// As [`Body::write`], with these after its own parts.
    pub fn write_with(&self, attachments: &[Attachment]) -> (Header, Vec<u8>) {
        if let ([part], []) = (&self.0[..], attachments) {
            return (header::header("Content-Type", &part.content_type), part.bytes.to_vec());
        }
        let own = self.0.iter().map(|part| (one_line(&part.content_type), &part.bytes[..]));
        let parts: Vec<_> = own.chain(attachments.iter().map(|it| (it.head.as_str().into(), &it.bytes[..]))).collect();
        let boundary = unused_boundary(parts.iter().map(|(_, bytes)| *bytes));
        let mut out = Vec::with_capacity(parts.iter().map(|(_, bytes)| bytes.len() + 100).sum());
        for (head, bytes) in &parts {
            for piece in ["--", &boundary, "\r\nContent-Type: ", head, "\r\n\r\n"] {
                out.extend(piece.as_bytes());
            }
            out.extend_from_slice(bytes);
            out.extend_from_slice(b"\r\n");
        }
        out.extend_from_slice(format!("--{boundary}--\r\n").as_bytes());
        (header::header("Content-Type", format!("multipart/mixed;boundary={boundary}")), out)
    }
}

/// A multipart boundary that none of these contents holds.
pub fn unused_boundary<'a>(contents: impl Iterator<Item = &'a [u8]> + Clone) -> String {
    let mut boundary = String::from("mcx-part");
    // Each round takes the digit that follows the boundary least often, so few rounds find an unused one.
    let uses = |text: &str| contents.clone().map(|bytes| memmem::find_iter(bytes, text).count()).sum::<usize>();
    while uses(&format!("--{boundary}")) > 0 {
        boundary.extend(('0'..='9').min_by_key(|digit| uses(&format!("--{boundary}{digit}"))));
    }
    boundary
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
