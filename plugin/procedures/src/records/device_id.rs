//! Tells one of a user's handsets from another, for what it reports and for what it alone is told.

use std::fmt;

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use super::bindings;
use super::devices::Device;
use crate::event::Context;

/// A location report names no client, so clients that share an identity and have no keys count as one device.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct DeviceId {
    /// Empty where only the address tells.
    pub(crate) client: String,
    /// The public identity that its notifications go to.
    pub(crate) address: Uri,
}

impl DeviceId {
    /// Of the client that speaks from `identity`.
    pub(crate) fn of(cx: &Context, service: Service, user: &Uri, client: &str, identity: &Uri) -> Self {
        let mut there = bindings::of(cx, service, user);
        there.retain(|binding| binding.covers(identity));
        let Some(own) = there.iter().find(|binding| binding.client == client).or(there.last()) else {
            return Self { client: String::new(), address: identity.clone() };
        };
        let is_told_apart = there.len() == 1 || own.csk.is_some();
        Self { client: if is_told_apart { own.client.clone() } else { String::new() }, address: own.identity.clone() }
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        if self.client.is_empty() || other.client.is_empty() {
            self.address == other.address
        } else {
            self.client == other.client
        }
    }

    /// Whether it is this client, or hears what is sent to it.
    pub(crate) fn covers(&self, device: &Device) -> bool {
        device.address().is_some_and(|address| *address == self.address || self.is_client(&device.client))
    }

    pub(crate) fn is_client(&self, client: &str) -> bool {
        !client.is_empty() && self.client == client
    }
}

impl fmt::Display for DeviceId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(if self.client.is_empty() { self.address.as_str() } else { &self.client })
    }
}
