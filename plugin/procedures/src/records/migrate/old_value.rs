//! An entry of an older format, which is read part by part and then replaced.

use postcard::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::event::{Context, Instant};

pub(super) struct OldValue<'a> {
    pub(super) key: &'a str,
    pub(super) expires: Option<Instant>,
    /// 1 or 2.
    pub(super) format: u8,
    /// What has yet to be read.
    pub(super) rest: &'a [u8],
}

impl OldValue<'_> {
    pub(super) fn replace(self, cx: &Context, value: &impl Serialize) -> Result<()> {
        cx.put_until(self.key, value, self.expires);
        Ok(())
    }

    pub(super) fn take<T: DeserializeOwned>(&mut self) -> Result<T> {
        let (part, rest) = postcard::take_from_bytes(self.rest)?;
        self.rest = rest;
        Ok(part)
    }

    /// A part that format 1 did not have.
    pub(super) fn since_format_2<T: DeserializeOwned + Default>(&mut self) -> Result<T> {
        if self.format == 1 { Ok(T::default()) } else { self.take() }
    }

    /// Format 2 grew by parts at a value's end, each after a byte 1. An earlier writer's value ends before them.
    pub(super) fn appended<T: DeserializeOwned + Default>(&mut self) -> Result<T> {
        if self.rest.is_empty() {
            return Ok(T::default());
        }
        self.take::<u8>()?;
        self.take()
    }
}
