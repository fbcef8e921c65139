//! Message bodies, plain or multipart (RFC 2046, 5.1). Parts are slices of the body, so they stay byte for byte.

use anyhow::{Context, Result, ensure};
use mcx_syntax::header::{self, Header, Headers};
use mcx_syntax::message::{parse_headers, split_head};
use mcx_syntax::text::one_line;
use memchr::memmem;
use serde::{Deserialize, Serialize};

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
        visit_parts(headers, bytes, |part, _| body.0.push(part))?;
        Ok(body)
    }

    /// The first part of this media type.
    pub fn part(&self, media_type: &str) -> Option<&Part<'a>> {
        self.0.iter().find(|part| part.is(media_type))
    }

    /// The Content-Type header and the bytes. Several parts make a multipart.
    pub fn write(&self) -> (Header, Vec<u8>) {
        self.write_with(&[])
    }

    /// The same, with these after its own parts.
    pub fn write_with(&self, attachments: &[Attachment]) -> (Header, Vec<u8>) {
        if let ([part], []) = (&self.0[..], attachments) {
            return (header::header("Content-Type", &part.content_type), part.bytes.to_vec());
        }
        let own = self.0.iter().map(|part| (one_line(&part.content_type), part.bytes));
        let parts: Vec<_> = own.chain(attachments.iter().map(|it| (it.head.as_str().into(), &it.bytes[..]))).collect();
        let boundary = unused_boundary(parts.iter().map(|(_, bytes)| *bytes));
        let mut out = Vec::with_capacity(parts.iter().map(|(_, bytes)| bytes.len() + 100).sum());
        for (head, bytes) in &parts {
            ["--", &boundary, "\r\nContent-Type: ", head, "\r\n\r\n"].iter().for_each(|it| out.extend(it.as_bytes()));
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

/// A part that is only passed on, with all its MIME headers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attachment {
    /// The value of Content-Type, and then the other headers, each after a line end.
    head: String,
    bytes: Vec<u8>,
}

impl Attachment {
    /// One that has no other header than its type.
    pub fn of(part: &Part) -> Self {
        Self { head: one_line(&part.content_type).into_owned(), bytes: part.bytes.to_vec() }
    }

    /// Those parts of a body that are wanted.
    pub fn all_in(headers: &[Header], bytes: &[u8], is_wanted: impl Fn(&Part) -> bool) -> Result<Vec<Self>> {
        let describes_content = |name: &str| {
            name.get(..8).is_some_and(|start| start.eq_ignore_ascii_case("Content-"))
                && !["Content-Type", "Content-Length"].iter().any(|other| name.eq_ignore_ascii_case(other))
        };
        let mut all = Vec::new();
        visit_parts(headers, bytes, |part, headers| {
            if is_wanted(&part) {
                let mut attachment = Self::of(&part);
                for (name, value) in headers.iter().filter(|(name, _)| describes_content(name)) {
                    attachment.head += &format!("\r\n{name}: {}", one_line(&header::unfold(value)));
                }
                all.push(attachment);
            }
        })?;
        Ok(all)
    }

    /// Its bytes, with its headers.
    pub fn size(&self) -> usize {
        self.head.len() + self.bytes.len()
    }

    /// Its Content-ID, without the angle brackets.
    pub fn content_id(&self) -> Option<&str> {
        self.head.lines().skip(1).find_map(content_id)
    }

    /// Whether both have the same Content-ID.
    pub fn has_content_id_of(&self, other: &Self) -> bool {
        self.content_id().is_some_and(|id| other.content_id() == Some(id))
    }

    /// Its headers, each with its line end, and with this Content-ID in place of its own.
    pub fn head_with_id(&self, id: Option<&str>) -> String {
        let others = self.head.lines().skip(1).filter(|line| content_id(line).is_none());
        let lines = self.head.lines().take(1).chain(others).map(|line| format!("{line}\r\n"));
        let id = id.map(|id| format!("Content-ID: <{id}>\r\n"));
        ["Content-Type: ".into()].into_iter().chain(lines).chain(id).collect()
    }

    /// Replaces its content.
    pub fn set_content(&mut self, bytes: Vec<u8>) {
        self.bytes = bytes;
    }

    /// Its type and its content.
    pub fn part(&self) -> Part<'_> {
        Part::new(self.head.lines().next().unwrap_or_default(), &self.bytes)
    }
}

fn content_id(line: &str) -> Option<&str> {
    let (_, value) = line.split_once(':').filter(|(name, _)| name.eq_ignore_ascii_case("Content-ID"))?;
    Some(value.trim().trim_start_matches('<').trim_end_matches('>'))
}

/// Passes each part to `visit`, with its headers.
fn visit_parts<'a>(headers: &[Header], bytes: &'a [u8], mut visit: impl FnMut(Part<'a>, &[Header])) -> Result<()> {
    if bytes.trim_ascii().is_empty() {
        return Ok(());
    }
    headers.value("Content-Type").context("the body has no Content-Type")?;
    let mut count = 0;
    descend(headers, bytes, 0, &mut |part, headers| {
        count += 1;
        ensure!(count <= MAX_PARTS, "the body has more than the limit of {MAX_PARTS} parts");
        visit(part, headers);
        Ok(())
    })
}

fn descend<'a>(
    headers: &[Header],
    bytes: &'a [u8],
    nesting: usize,
    visit: &mut dyn FnMut(Part<'a>, &[Header]) -> Result<()>,
) -> Result<()> {
    let content_type = headers.value("Content-Type").unwrap_or("text/plain".into());
    if !content_type.get(..10).is_some_and(|kind| kind.eq_ignore_ascii_case("multipart/")) {
        return visit(Part::new(&content_type, bytes), headers);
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
        descend(&headers, content, nesting + 1, visit)?;
    }
    Ok(())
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
