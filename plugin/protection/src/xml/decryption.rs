//! Decrypts whatever a document marks as encrypted, and leaves its other octets as they are.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use mcx_syntax::uri::percent_decode;
use mcx_wire::xml::{Element, escape, without_declaration};

use super::tags::Tag;
use super::{AES_128_GCM, URI_CIPHER, URI_DOMAIN};
use crate::Key;
use crate::octets::from_base64;
use crate::primitives::IV_BYTES;

pub(super) fn is_marked(tag: &Tag) -> bool {
    tag.is_encrypted_data() || tag.encrypted_mark().is_some() || tag.attributes.iter().any(|it| it.is_encrypted())
}

/// `tags` are those of `text`.
pub(super) fn decrypt(text: &str, tags: &[Tag], key: &Key) -> Result<String> {
    let mut out = String::with_capacity(text.len());
    let mut copied = 0;
    let mut replace = |place: &Range<usize>, new: &str| {
        out += &text[std::mem::replace(&mut copied, place.end)..place.start];
        out += new;
    };
    let mut opened_until = 0;
    for (index, tag) in tags.iter().enumerate() {
        if tag.whole.start < opened_until {
            continue;
        } else if tag.is_encrypted_data() {
            let plain = open_element(&text[tag.whole.clone()], key)?;
            // 9.3.2: a whole body may be one EncryptedData.
            if index == 0 {
                return well_formed(plain);
            }
            replace(&tag.whole, without_declaration(&plain));
            opened_until = tag.whole.end;
            continue;
        }
        let mark = tag.encrypted_mark().map(|mark| &mark.place);
        if mark.is_some() {
            let has_data = tags.get(index + 1).is_some_and(|it| it.parent == Some(index) && it.is_encrypted_data());
            ensure!(has_data, "<{}> is marked as encrypted, and has no EncryptedData", tag.local_name());
        }
        for attribute in &tag.attributes {
            if mark == Some(&attribute.place) {
                replace(&attribute.place, "Normal");
            } else if attribute.is_encrypted() {
                let uri = open_uri(&attribute.value, key)?;
                replace(&attribute.place, &escape(&uri).to_string().replace('\'', "&apos;"));
            }
        }
    }
    replace(&(text.len()..text.len()), "");
    well_formed(out)
}

/// The reader's own words might quote the plaintext.
fn well_formed(text: String) -> Result<String> {
    ensure!(Element::parse(text.as_bytes()).is_ok(), "it is not XML once it is decrypted");
    Ok(text)
}

fn utf_8(plain: Vec<u8>) -> Result<String> {
    String::from_utf8(plain).ok().context("a plaintext is not UTF-8")
}

fn open_element(text: &str, key: &Key) -> Result<String> {
    let data = Element::parse(text.as_bytes())?;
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
