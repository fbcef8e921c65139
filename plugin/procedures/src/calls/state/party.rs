//! Who is at the far end of a session.

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use crate::event::Context;
use crate::event::change::ClientRef;
use crate::records::devices::{Device, Route};
use crate::trust::protection::Hop;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Party {
    pub(crate) user: Uri,
    pub(crate) client: String,
    /// The client's public identity, or the server's.
    pub(crate) address: Uri,
    /// A partner's server, which speaks for the user.
    pub(crate) is_server: bool,
}

impl Party {
    pub(crate) fn server(address: &Uri, user: &Uri, client: &str) -> Self {
        Self { user: user.clone(), client: client.to_owned(), address: address.clone(), is_server: true }
    }

    /// The party at a device, and the next hop to it. Calls do not reach radios.
    pub(crate) fn at(cx: &Context, service: Service, device: &Device) -> Option<(Self, Option<String>)> {
        let Some(Route::Sip { uri, hop }) = &device.route else { return None };
        let is_server = !cx.site.settings.user_home(service, &device.user)?.is_here();
        Some((Self { is_server, ..Self::server(uri, &device.user, &device.client) }, hop.clone()))
    }

    pub(crate) fn client_ref(&self) -> ClientRef {
        let identity = (!self.is_server).then(|| self.address.clone());
        ClientRef { user: self.user.clone(), client: self.client.clone(), identity }
    }

    /// From our function `own`.
    pub(super) fn hop(&self, service: Service, own: &Uri) -> Hop {
        if self.is_server {
            return Hop::server(service, &self.address, own);
        }
        let ClientRef { user, client, identity } = self.client_ref();
        Hop::Client { service, user, client, identity }
    }

    /// Whether one INVITE reaches both of a user's clients. The SIP core forks it to those that share an identity, but
    /// each can read it only under its own key.
    pub(crate) fn rings_with(&self, cx: &Context, service: Service, other: &Self) -> bool {
        let key = |party: &Self| party.hop(service, &party.address).key(cx);
        self.address == other.address && (self.client == other.client || key(self) == key(other))
    }
}
