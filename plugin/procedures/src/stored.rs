//! The format of stored values: a version byte, then postcard.
//!
//! Postcard names no fields, so any change to a stored type needs a new version and a reader for the old one.
//! A key is words with spaces between them; the first says what kind of record it is. A record's key is also the
//! key of its timer and the token of its requests.

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) const FORMAT: u8 = 1;

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, vec![FORMAT]).expect("every stored type is serializable")
}

/// Traps on a value that it cannot read: to treat one as absent would lose an alert in silence.
pub(crate) fn decode<T: DeserializeOwned>(key: &str, bytes: &[u8]) -> T {
    let value = bytes.strip_prefix(&[FORMAT]).and_then(|rest| postcard::from_bytes(rest).ok());
    value.unwrap_or_else(|| panic!("the stored value of {key:?} is damaged, or of another format"))
}

/// The kind of record that a key names.
pub(crate) fn kind(key: &str) -> &str {
    key.split(' ').next().unwrap_or_default()
}
