//! Who may make or end a binding by REGISTER (7.3.2), and whose word counts for its other identities.

use mcx_syntax::Uri;
use mcx_syntax::uri::SipUri;

use super::Speaker;
use crate::event::Context;
use crate::records::bindings;
use crate::sip::response::{Refusable, Response};
use crate::site::settings::Partner;

impl Speaker {
    /// The SIP core may register anyone, and a subscriber only themselves. A partner may register nobody.
    pub(crate) fn require_registrar(&self, cx: &Context, registered: &Uri) -> Refusable<()> {
        let is_partners_function =
            |identity: &Uri| cx.site.settings.partners.iter().flat_map(Partner::functions).any(|it| it == identity);
        if self.is_core(cx) || (self.is_asserted_as(registered) && !is_partners_function(registered)) {
            return Ok(());
        }
        Err(Response::refusal(403, "only the SIP core may register another's identity"))
    }

    /// Those of the identities that a REGISTER lists as associated that the network vouches for.
    pub(crate) fn associated(&self, cx: &Context, mut listed: Vec<Uri>) -> Vec<Uri> {
        if !self.is_core(cx) {
            listed.retain(|identity| self.is_asserted_as(identity));
        }
        listed
    }

    fn is_asserted_as(&self, identity: &Uri) -> bool {
        self.identities.iter().any(|asserted| asserted.is_same_identity(identity))
    }

    /// The core asserts nobody in a third-party REGISTER (TS 24.229, 5.4.1.7), or else its own host.
    pub(super) fn is_core(&self, cx: &Context) -> bool {
        let is_host = |identity: &Uri| {
            SipUri::split(identity.as_str()).is_some_and(|uri| uri.user.is_none()) && !bindings::is_bound(cx, identity)
        };
        !self.is_authenticated && self.identities.iter().all(is_host) && !self.is_server(cx)
    }
}
