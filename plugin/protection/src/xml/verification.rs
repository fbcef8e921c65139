//! Checks the signatures part (9.3.5) against the other parts' octets as they came.

use std::borrow::Cow;

use anyhow::{Context, Result, anyhow, ensure};
use bergshamra_c14n::{C14nMode, canonicalize_doc};
use bergshamra_xml::{Document, NodeId, NodeSet, uppsala};
use crypto_bigint::CtEq;
use mcx_syntax::uri::percent_decode;
use mcx_wire::Part;
use mcx_wire::body::MAX_PARTS;
use mcx_wire::xml::{MAX_DEPTH, as_utf_8};

use super::{HMAC_SHA_256, SHA_256, XML_SIGNATURE};
use crate::octets::from_base64;
use crate::primitives::whole;
use crate::{Key, sha256};

/// A signature takes about 800. Canonical XML can cost the square of its size, and comes before any proof of a key.
const MAX_BYTES: usize = 32 << 10;

/// An element of the signatures part.
#[derive(Clone, Copy)]
struct Node<'a>(&'a Document<'a>, NodeId);

impl<'a> Node<'a> {
    fn all(self, name: &str) -> impl Iterator<Item = Self> + use<'a> {
        let found = self.0.child_elements_by_name_ns(self.1, XML_SIGNATURE, name);
        found.into_iter().map(move |id| Self(self.0, id))
    }

    fn optional(self, name: &str) -> Result<Option<Self>> {
        let mut all = self.all(name);
        let first = all.next();
        ensure!(all.next().is_none(), "a signature has two <{name}>");
        Ok(first)
    }

    fn required(self, name: &str) -> Result<Self> {
        self.optional(name)?.with_context(|| format!("a signature has no <{name}>"))
    }

    fn text(self) -> String {
        self.0.text_content_deep(self.1)
    }

    fn attribute(self, name: &str) -> &'a str {
        self.0.get_attribute(self.1, name).unwrap_or_default().trim()
    }

    /// Taken as a CanonicalizationMethod or a Transform, it gives the canonical form of these nodes.
    fn canonical(self, document: &Document, nodes: impl Fn(C14nMode) -> NodeSet) -> Result<Vec<u8>> {
        let mode = C14nMode::from_uri(self.attribute("Algorithm")).context("a canonicalisation is unknown")?;
        let list = self.0.first_child_element_by_name_ns(self.1, C14nMode::Exclusive.uri(), "InclusiveNamespaces");
        let prefixes: Vec<_> =
            list.into_iter().flat_map(|id| Self(self.0, id).attribute("PrefixList").split_whitespace()).collect();
        canonicalize_doc(document, mode, Some(&nodes(mode)), &prefixes).map_err(|_| anyhow!("it has no canonical form"))
    }
}

fn parse(text: &str) -> Result<Document<'_>> {
    ensure!(text.len() <= MAX_BYTES, "XML to be canonicalised passes the limit of {MAX_BYTES} bytes");
    let parser = uppsala::Parser::new().with_forbid_dtd(true).with_max_depth(MAX_DEPTH as u32);
    parser.parse(text).ok().context("the signatures, or a part that they transform, are not XML")
}

/// Every signature must hold, and every XML part must have one.
pub(super) fn verify(signatures: &[u8], parts: &[Part], key: &Key) -> Result<()> {
    let ids: Vec<_> = parts.iter().map(Part::content_id).collect();
    let is_repeated = |(index, id): (usize, &Option<&str>)| id.is_some() && ids[..index].contains(id);
    ensure!(!ids.iter().enumerate().any(is_repeated), "two parts have one Content-ID");
    let text = as_utf_8(signatures)?;
    let document = parse(&text)?;
    let root = Node(&document, document.document_element().context("the signatures part is empty")?);
    let mut covered = Vec::new();
    for signature in root.all("Signature") {
        for reference in signed_info(signature, key)?.all("Reference") {
            let uri = percent_decode(reference.attribute("URI"));
            let id = uri.split_once(':').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("cid")).map(|(_, id)| id);
            let index = ids.iter().position(|own| own.is_some() && *own == id).context("a signature names no part")?;
            ensure!(covered.len() < MAX_PARTS, "there are more than the limit of {MAX_PARTS} references");
            // No clause says whether a part is signed before its transfer encoding or after.
            let Part { bytes, encoded, .. } = &parts[index];
            check_digest(reference, bytes).or_else(|fault| check_digest(reference, encoded.ok_or(fault)?))?;
            covered.push(index);
        }
    }
    let is_sound = |(index, part): (usize, &Part)| covered.contains(&index) || !part.is_xml();
    ensure!(!covered.is_empty() && parts.iter().enumerate().all(is_sound), "an XML part has no signature");
    Ok(())
}

/// The SignedInfo of a signature that holds.
fn signed_info<'a>(signature: Node<'a>, key: &Key) -> Result<Node<'a>> {
    let name = signature.all("KeyInfo").flat_map(|info| info.all("KeyName")).next();
    key.require_named(name.map(Node::text).as_deref())?;
    let info = signature.required("SignedInfo")?;
    let method = info.required("SignatureMethod")?;
    ensure!(method.attribute("Algorithm") == HMAC_SHA_256, "a signature is not HMAC-SHA256");
    let bits = method.optional("HMACOutputLength")?.map_or(Some(256), |length| length.text().trim().parse().ok());
    let bits: usize =
        bits.filter(|bits| (128..=256).contains(bits)).context("an HMACOutputLength is not 128 to 256")?;
    let Node(document, id) = info;
    let canonical =
        info.required("CanonicalizationMethod")?.canonical(document, |mode| match mode.with_comments() {
            true => NodeSet::tree_with_comments(id, document),
            false => NodeSet::tree_without_comments(id, document),
        })?;
    let value = from_base64(signature.required("SignatureValue")?.text().as_bytes())?;
    let expected = key.sign(&canonical, &whole(&canonical));
    let holds = value.len() * 8 == bits && expected[..value.len()].ct_eq(&value[..]).to_bool();
    ensure!(holds, "a signature is wrong, or was made with another key");
    Ok(info)
}

fn check_digest(reference: Node, part: &[u8]) -> Result<()> {
    ensure!(reference.required("DigestMethod")?.attribute("Algorithm") == SHA_256, "a digest is not SHA-256");
    let mut octets = Cow::Borrowed(part);
    if let Some(transform) = reference.optional("Transforms")?.map(|it| it.required("Transform")).transpose()? {
        let text = as_utf_8(part)?;
        let document = parse(&text)?;
        octets = transform.canonical(&document, |_| NodeSet::all(&document))?.into();
    }
    let digest = from_base64(reference.required("DigestValue")?.text().as_bytes())?;
    ensure!(digest == sha256(&[&octets]), "a part has changed since it was signed");
    Ok(())
}
