//! Signalling protection (TS 33.180): keys, encryption and signatures. It knows no procedure, and has no clock and no
//! source of chance of its own.
//!
//! [`Received`] opens a body with a [`Key`], and [`Template`] seals one. A client's key comes in a [`mikey::IMessage`],
//! under the keys of a [`kms`]. No error and no `Debug` output here holds a key.

pub mod eccsi;
mod key;
pub mod kms;
pub mod mikey;
mod octets;
mod primitives;
pub mod sakke;
pub mod spk;
mod xml;

pub use key::{Key, KeyId, Nonces, Purpose, Secret};
pub use primitives::sha256;
pub use xml::{Fault, Received, SIGNATURES_TYPE, Template, without_xml};
