//! A body on its way out (TS 24.379 6.6.2 and 6.6.3). It is read once, and then sealed for any number of keys.

use anyhow::{Result, anyhow};
use mcx_syntax::header::{Header, header, is_named};
use mcx_wire::Body;
use mcx_wire::body::{MAX_PARTS, unused_boundary};
use mcx_wire::documents::Switches;
use mcx_wire::xml::as_utf_8;

use super::SIGNATURES_TYPE;
use super::encryption::{Filling, MAX_ELEMENTS, Stencil};
use super::signing::Signatures;
use crate::octets::write;
use crate::{Key, Nonces};

/// A body that is ready to be sealed.
pub struct Template {
    boundary: String,
    parts: Vec<Part>,
    signatures: Option<Signatures>,
    /// The media type of each part that is left out, and why. It could not be protected, or would not be accepted.
    pub omitted: Vec<(String, String)>,
}

struct Part {
    /// Its delimiter and its headers.
    head: String,
    stencil: Stencil,
    is_signed: bool,
}

impl Template {
    /// None for a body without XML, which goes as it is. `insert_at` is the offset in `body` at which copies differ.
    /// With an error, the body must not be sent.
    pub fn new(headers: &[Header], body: &[u8], insert_at: Option<usize>, switches: Switches) -> Result<Option<Self>> {
        // A sender adds parts of its own to those that it passes on, and so may have more than anyone takes.
        let Body(parts) = Body::parse_up_to(usize::MAX, headers, body)?;
        if !parts.iter().any(|part| part.is_xml()) {
            return Ok(None);
        }
        let boundary = unused_boundary(parts.iter().map(|part| &part.bytes[..]));
        let mut template = Self { boundary, parts: Vec::new(), signatures: None, omitted: Vec::new() };
        let room = MAX_PARTS - usize::from(switches.integrity);
        let mut ids: Vec<String> = Vec::new();
        let mut signed_ids = Vec::new();
        for part in &parts {
            // A part keeps its Content-ID, since a header may refer to it.
            let is_free = |id: &String| !id.is_empty() && !ids.contains(id);
            let is_anothers = |id: &String| parts.iter().any(|other| other.content_id() == Some(id));
            let fresh = || (1..).map(|number| format!("{number}@mcx")).find(|id| is_free(id) && !is_anothers(id));
            let is_signed = switches.integrity && part.is_xml();
            let id = part.content_id().map(str::to_owned).filter(is_free).or(is_signed.then(fresh).flatten());
            let gap = insert_at.filter(|_| part.encoded.is_none());
            let gap = gap.and_then(|at| at.checked_sub(part.bytes.as_ptr().addr() - body.as_ptr().addr()));
            let gap = gap.filter(|it| *it < part.bytes.len());
            let stencil = if template.parts.len() == room {
                Err(anyhow!("the body would pass the limit of {MAX_PARTS} parts"))
            } else if part.is_xml() {
                as_utf_8(&part.bytes).and_then(|text| Stencil::cut(&text, gap, switches.confidentiality))
            } else {
                Ok(Stencil::plain(&part.bytes))
            };
            match stencil {
                Ok(stencil) => {
                    let head = format!("--{}\r\n{}\r\n", template.boundary, part.head_with_id(id.as_deref()));
                    template.parts.push(Part { head, stencil, is_signed });
                    signed_ids.extend(id.clone().filter(|_| is_signed));
                }
                Err(error) => template.omitted.push((part.media_type().to_owned(), format!("{error:#}"))),
            }
            ids.extend(id);
        }
        template.signatures = (!signed_ids.is_empty()).then(|| Signatures::of(&signed_ids));
        Ok(Some(template))
    }

    /// The most that a part of this size, which is not a list of URIs, adds to a sealed body.
    pub fn most_bytes(clear: usize) -> usize {
        const SMALLEST_ELEMENT: usize = 21;
        const ELEMENT: usize = 400;
        const SIGNATURE: usize = 1000;
        2 * clear + ELEMENT * (clear / SMALLEST_ELEMENT).min(MAX_ELEMENTS) + SIGNATURE
    }

    /// Gives a message's headers the Content-Type of the sealed body.
    pub fn describe(&self, headers: &mut Vec<Header>) {
        headers.retain(|(name, _)| !is_named(name, "Content-Type"));
        if !self.parts.is_empty() {
            headers.push(header("Content-Type", format!("multipart/mixed;boundary={}", self.boundary)));
        }
    }

    /// One copy's body: encrypted, and then signed.
    pub fn seal(&self, key: &Key, nonces: &mut Nonces, insert: &[u8]) -> Vec<u8> {
        if self.parts.is_empty() {
            return Vec::new();
        }
        let mut out = Vec::with_capacity(6000);
        let mut signed = Vec::with_capacity(self.parts.len());
        let mut filling = Filling::new(self.parts.iter().map(|part| &part.stencil), key, nonces, insert);
        for Part { head, stencil, is_signed } in &self.parts {
            out.extend_from_slice(head.as_bytes());
            let start = out.len();
            stencil.fill(&mut filling, &mut out);
            if *is_signed {
                signed.push((start as u32, out.len() as u32));
            }
            out.extend_from_slice(b"\r\n");
        }
        if let Some(signatures) = &self.signatures {
            write(&mut out, &["--", &self.boundary, "\r\nContent-Type: ", SIGNATURES_TYPE, "\r\n\r\n"]);
            signatures.append(key, &signed, &mut out);
            out.extend_from_slice(b"\r\n");
        }
        write(&mut out, &["--", &self.boundary, "--\r\n"]);
        out
    }
}
