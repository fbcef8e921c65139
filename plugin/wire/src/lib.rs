//! The bodies, headers and documents of the 3GPP mission-critical services.
//!
//! Readers take every form that implementations are known to send; writers give the one form that the schemas allow.
//! Start with [`Service`], the table of names, and [`Info`], the body that nearly every message has.

pub mod body;
pub mod charging;
pub mod documents;
pub mod encoding;
pub mod headers;
pub mod info;
pub mod location;
pub mod parts;
pub mod pidf;
mod service;
pub mod xml;

pub use body::{Attachment, Body, Part};
pub use info::{Extension, Field, Info};
pub use service::{Names, Service};
