//! The format of stored values: a version byte, then postcard.
//!
//! Postcard names no fields, so any change to a stored type but an [`Appended`] part needs a new version, and a reader
//! for the old one.
//! A key is words with spaces between them; the first says what kind of record it is. A record's key is also the
//! key of its timer and the token of its requests.

use std::marker::PhantomData;

use mcx_contract::system::Level;
use serde::de::{DeserializeOwned, Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::counter::Counter;
use crate::host::Host;

pub(crate) const FORMAT: u8 = 2;
pub(crate) const FIRST_FORMAT: u8 = 1;

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    encode_in(value, 128)
}

/// With room for so many bytes to begin with.
pub(crate) fn encode_in(value: &impl Serialize, capacity: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(capacity);
    bytes.push(FORMAT);
    postcard::to_extend(value, bytes).expect("every stored type is serializable")
}

/// For a type that is the same in every format. A damaged value is reported, and gives None.
pub(crate) fn decode<T: DeserializeOwned>(host: &dyn Host, key: &str, bytes: &[u8]) -> Option<T> {
    decode_or_upgrade(host, key, bytes, |same: T| same)
}

/// The values of the keys with this prefix, but for the damaged ones.
pub(crate) fn scan<T: DeserializeOwned>(host: &dyn Host, prefix: &str) -> Vec<T> {
    host.scan(prefix).iter().filter_map(|(key, bytes)| decode(host, key, bytes)).collect()
}

/// For a type that was `Old` in format 1.
pub(crate) fn decode_or_upgrade<Old: DeserializeOwned, T: DeserializeOwned>(
    host: &dyn Host,
    key: &str,
    bytes: &[u8],
    upgrade: impl FnOnce(Old) -> T,
) -> Option<T> {
    let value = match bytes.split_first() {
        Some((&FORMAT, rest)) => postcard::from_bytes(rest).ok(),
        Some((&FIRST_FORMAT, rest)) => postcard::from_bytes(rest).ok().map(upgrade),
        _ => None,
    };
    if value.is_none() {
        report_damage(host, key);
    }
    value
}

fn report_damage(host: &dyn Host, key: &str) {
    host.log(Level::Error, &format!("the stored value of {key:?} is damaged, and what it held is lost"));
    host.count(Counter::NAMES[Counter::RecordsDamaged as usize], 1);
}

/// A key of these words, or with an empty last one a prefix. `format!` takes several times as long.
pub(crate) fn key_of(words: &[&str]) -> String {
    words.join(" ")
}

/// The kind of record that a key names.
pub(crate) fn kind(key: &str) -> &str {
    key.split(' ').next().unwrap_or_default()
}

/// The last part of a value, which an earlier writer did not know of. Without it, it has its default.
#[derive(Default)]
pub(crate) struct Appended<T>(pub(crate) T);

impl<T: Serialize> Serialize for Appended<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (1_u8, &self.0).serialize(serializer)
    }
}

impl<'de, T: Deserialize<'de> + Default> Deserialize<'de> for Appended<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(2, AppendedVisitor(PhantomData))
    }
}

struct AppendedVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de> + Default> Visitor<'de> for AppendedVisitor<T> {
    type Value = Appended<T>;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("a mark and a value, or nothing")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Self::Value, A::Error> {
        // Any byte reads as the mark, so this fails only at the end.
        if parts.next_element::<u8>().is_err() {
            return Ok(Appended::default());
        }
        parts.next_element()?.map(Appended).ok_or_else(|| Error::invalid_length(1, &self))
    }
}
