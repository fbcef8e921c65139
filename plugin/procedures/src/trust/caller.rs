//! A user whom we vouch for.

use mcx_syntax::Uri;
use mcx_wire::Service;

use crate::event::Context;
use crate::records::affiliations::Affiliations;
use crate::records::bindings::Binding;
use crate::records::{bindings, users};
use crate::sip::response::{Refusable, Response};
use crate::site::UserProfile;
use crate::site::settings::Home;

/// A user who has asked for something.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) service: Service,
    pub(crate) user: Uri,
    /// The public identity that they spoke from. A radio has none.
    pub(crate) identity: Option<Uri>,
    /// The client that was authorised on that identity.
    pub(crate) client: Option<String>,
    pub(crate) profile: Option<UserProfile>,
}

/// A public identity that is bound to a user, and all that user's bindings.
pub(crate) struct Subscriber {
    pub(super) service: Service,
    pub(super) identity: Uri,
    pub(crate) user: Uri,
    pub(super) bindings: Vec<Binding>,
}

impl Subscriber {
    fn at(cx: &Context, service: Service, identity: &Uri) -> Option<Self> {
        let user = bindings::user_at(cx, service, identity)?;
        Some(Self { service, identity: identity.clone(), bindings: bindings::of(cx, service, &user), user })
    }

    /// The one whom a request with these asserted identities comes from: the first that is served, else the first that
    /// is bound.
    pub(crate) fn among(cx: &Context, service: Service, identities: &[Uri]) -> Option<Self> {
        let mut bound: Vec<_> = identities.iter().filter_map(|identity| Self::at(cx, service, identity)).collect();
        let served = if bound.len() > 1 { bound.iter().position(|it| it.caller(cx, None).is_some()) } else { None };
        bound.drain(..).nth(served.unwrap_or(0))
    }

    /// The binding of this client at the identity. A client that has none there has proved no key, and so is taken for
    /// one that has no key, if there is one.
    pub(super) fn binding(&self, client: Option<&str>) -> Option<&Binding> {
        let there = || self.bindings.iter().filter(|binding| binding.covers(&self.identity));
        let of = |client| there().find(|it| it.client == client).or(there().rfind(|it| it.csk.is_none()));
        client.and_then(of).or(there().next_back())
    }

    /// None if the user is disabled, removed or another system's.
    pub(super) fn caller(&self, cx: &Context, client: Option<&str>) -> Option<Caller> {
        let Self { service, identity, user, .. } = self;
        let Some(Home::Local(_)) = cx.site.settings.user_home(*service, user) else { return None };
        let binding = self.binding(client);
        let profile = cx.site.profile(*service, user, binding.and_then(|binding| binding.profile));
        if users::is_barred(cx, *service, user) || profile.as_ref().is_some_and(|chosen| !chosen.enabled) {
            return None;
        }
        let client = binding.map(|binding| binding.client.clone());
        // A number has many spellings. From here on it has the one that it was bound with.
        let configured = cx.site.static_bindings(user);
        let mut bound =
            binding.into_iter().flat_map(Binding::identities).chain(configured.iter().map(|it| &it.identity));
        let identity = bound.find(|it| it.is_same_identity(identity)).unwrap_or(identity).clone();
        Some(Caller { service: *service, profile, identity: Some(identity), client, user: user.clone() })
    }
}

impl Caller {
    /// Whoever is bound to an identity, unless they are disabled or removed.
    pub(crate) fn at(cx: &Context, service: Service, identity: &Uri, client: Option<&str>) -> Option<Self> {
        Subscriber::at(cx, service, identity)?.caller(cx, client)
    }

    /// A user for whom the host, the LMR side or their own system speaks.
    pub(crate) fn reported(cx: &Context, service: Service, user: Uri) -> Self {
        Self { service, profile: cx.site.profile(service, &user, None), user, identity: None, client: None }
    }

    pub(crate) fn require_enabled(&self, cx: &Context) -> Refusable<()> {
        if users::is_barred(cx, self.service, &self.user) {
            return Err(Response::refusal(403, format!("{} is disabled or removed", self.user)));
        }
        Ok(())
    }

    /// The client that a request without a client ID is taken to come from. The first such client has an empty ID,
    /// and any other goes by its identity.
    pub(crate) fn unnamed_client(&self, record: &Affiliations) -> String {
        let same_identity = || record.clients.iter().rfind(|client| client.identity == self.identity);
        let second = || self.identity.as_ref().filter(|_| record.identity_of("").is_some()).map(Uri::to_string);
        self.client
            .clone()
            .or_else(|| same_identity().map(|client| client.id.clone()))
            .or_else(second)
            .unwrap_or_default()
    }
}
