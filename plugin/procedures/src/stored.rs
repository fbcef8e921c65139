//! The format of stored values: a version byte, then postcard.
//!
//! Postcard names no fields, so any change to a stored type needs a new version, and a pass in `records/migrate/`.
//! That leaves the other types' values alone, so they may have an older version byte.
//!
//! A key is words with spaces between them; the first says what kind of record it is. A record's key is also the
//! key of its timer and the token of its requests.

use mcx_contract::system::Level;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::counter::Counter;
use crate::host::Host;

pub(crate) const FORMAT: u8 = 3;

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    encode_in(value, 128)
}

/// With room for so many bytes to begin with.
pub(crate) fn encode_in(value: &impl Serialize, capacity: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(capacity);
    bytes.push(FORMAT);
    postcard::to_extend(value, bytes).expect("every stored type is serializable")
}

/// A damaged value is reported, and gives None.
pub(crate) fn decode<T: DeserializeOwned>(host: &dyn Host, key: &str, bytes: &[u8]) -> Option<T> {
    let value = match bytes.split_first() {
        Some((1..=FORMAT, rest)) => postcard::from_bytes(rest).ok(),
        _ => None,
    };
    if value.is_none() {
        report_damage(host, key);
    }
    value
}

/// The values of the keys with this prefix, but for the damaged ones.
pub(crate) fn scan<T: DeserializeOwned>(host: &dyn Host, prefix: &str) -> Vec<T> {
    host.scan(prefix).iter().filter_map(|(key, bytes)| decode(host, key, bytes)).collect()
}

pub(crate) fn report_damage(host: &dyn Host, key: &str) {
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
