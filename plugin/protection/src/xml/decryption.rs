//! Decrypts whatever a document marks as encrypted, and leaves its other octets as they are.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use mcx_syntax::uri::percent_decode;
use mcx_wire::xml::{Element, escape, without_declaration};

use super::marks::{encrypted_mark, holds_encrypted_data, is_encrypted_data, is_encrypted_uri};
use super::{AES_128_GCM, URI_CIPHER, URI_DOMAIN};
use crate::Key;
use crate::octets::from_base64;
use crate::primitives::IV_BYTES;

/// `root` was read from `text`.
pub(super) fn decrypt(text: &str, root: &Element, key: &Key) -> Result<String> {
    // 9.3.2: a whole body may be one EncryptedData.
    if is_encrypted_data(root) {
        return well_formed(open_element(root, key)?);
    }
    let mut replacements = Vec::new();
    open_marked(root, key, &mut replacements)?;
    let mut out = String::with_capacity(text.len());
    let mut copied = 0;
    for (place, plain) in replacements {
        out += &text[copied..place.start];
        out += &plain;
        copied = place.end;
    }
    well_formed(out + &text[copied..])
}

/// Adds each place that is encrypted, and what is to stand there, in the order of the text.
fn open_marked(element: &Element, key: &Key, replacements: &mut Vec<(Range<usize>, String)>) -> Result<()> {
    if is_encrypted_data(element) {
        replacements.push((element.place.clone(), without_declaration(&open_element(element, key)?).to_owned()));
        return Ok(());
    }
    let mark = encrypted_mark(element);
    ensure!(
        mark.is_none() || holds_encrypted_data(element),
        "<{}> is marked as encrypted, and has no EncryptedData",
        element.name
    );
    for attribute in &element.attributes {
        if mark == Some(attribute) {
            replacements.push((attribute.place.clone(), "Normal".into()));
        } else if is_encrypted_uri(attribute) {
            let uri = open_uri(attribute.value.trim(), key)?;
            replacements.push((attribute.place.clone(), escape(&uri).to_string().replace('\'', "&apos;")));
        }
    }
    for child in &element.children {
        open_marked(child, key, replacements)?;
    }
    Ok(())
}

/// The reader's own words might quote the plaintext.
fn well_formed(text: String) -> Result<String> {
    ensure!(Element::parse(text.as_bytes()).is_ok(), "it is not XML once it is decrypted");
    Ok(text)
}

fn utf_8(plain: Vec<u8>) -> Result<String> {
    String::from_utf8(plain).ok().context("a plaintext is not UTF-8")
}

fn open_element(data: &Element, key: &Key) -> Result<String> {
    let algorithm = data.find(&["EncryptionMethod"]).and_then(|method| method.attribute("Algorithm"));
    ensure!(algorithm.is_none_or(|named| named == AES_128_GCM), "an element's cipher is not AES-128-GCM");
    key.require_named(data.find(&["KeyInfo", "KeyName"]).map(|name| name.text.as_str()))?;
    let value = data.find(&["CipherData", "CipherValue"]).context("an EncryptedData has no CipherValue")?;
    let value = from_base64(value.text.as_bytes())?;
    let (iv, sealed) = value.split_at_checked(IV_BYTES).context("a ciphertext is cut short")?;
    utf_8(key.decrypt(iv, sealed)?)
}

/// 9.3.4.3.
fn open_uri(uri: &str, key: &Key) -> Result<String> {
    let (_, user) = uri[..uri.len() - URI_DOMAIN.len()].split_once(':').context("an encrypted URI has no scheme")?;
    let parameter = |name: &str| {
        let mut pairs = user.split(';').skip(1).filter_map(|pair| pair.split_once('='));
        pairs.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| percent_decode(value))
    };
    let is_known = parameter("alg").is_none_or(|named| named.eq_ignore_ascii_case(URI_CIPHER));
    ensure!(is_known, "an encrypted URI's cipher is not {URI_CIPHER}");
    key.require_named(parameter("key-id").as_deref())?;
    let iv = from_base64(parameter("iv").context("an encrypted URI has no iv")?.as_bytes())?;
    let sealed = from_base64(percent_decode(user.split(';').next().unwrap_or_default()).as_bytes())?;
    utf_8(key.decrypt(&iv, &sealed)?)
}
