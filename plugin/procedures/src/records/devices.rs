//! Where a user's clients are now (16.2.2.2, and TS 29.582 X.1.2).

use std::cell::OnceCell;
use std::rc::Rc;

use mcx_protection::Key;
use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use super::affiliations::Affiliations;
use super::bindings::{self, Binding};
use super::{parting_keys, users};
use crate::event::Context;
use crate::event::change::{ClientRef, Returning};
use crate::site::settings::Home;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Route {
    /// To a public identity or a partner's participating function, by `hop` or else by the host's next hop.
    Sip { uri: Uri, hop: Option<String> },
    /// Into the LMR queue.
    Radio,
    /// As `Sip`, to an ordinary phone. It reads only plain text, and takes no part in calls.
    Phone { uri: Uri, hop: Option<String> },
}

/// How sure it is that a route leads to the client.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Reach {
    Bound,
    /// The client's own identity has gone. This is its last one, or another of its user's.
    Guessed,
    /// Nothing is sent until the client has a binding again.
    Unbound,
}

/// One client of a user, at one address.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Device {
    /// See [`bucket`].
    pub(crate) bucket: u16,
    pub(crate) user: Uri,
    /// Empty for a client that has not named itself.
    pub(crate) client: String,
    pub(crate) route: Option<Route>,
    pub(crate) reach: Reach,
    /// A cache of its key, for this event. Only its binding stores one.
    #[serde(skip)]
    pub(crate) key: OnceCell<KeyState>,
}

#[derive(Clone, PartialEq)]
pub(crate) enum KeyState {
    None,
    Held(Rc<Key>),
    /// See [`bindings::has_lost_key`].
    Lost,
}

/// Spreads users evenly. It is stored, and so can never change (FNV-1a, folded).
pub(crate) fn bucket(user: &Uri) -> u16 {
    bucket_of_text(user.as_str())
}

pub(super) fn bucket_of_text(user: &str) -> u16 {
    let hash = user.bytes().fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    (hash >> 16 ^ hash) as u16
}

impl Device {
    pub(crate) fn is(&self, returning: &Returning) -> bool {
        match returning {
            Returning::Any => true,
            Returning::Client(client) => self.client == *client || self.client.is_empty(),
            Returning::At(identity) => self.address().is_some_and(|own| own.is_same_identity(identity)),
        }
    }

    /// Of one user's devices: a client may have moved, and clients at one address hear the same requests.
    pub(crate) fn may_be(&self, other: &Self) -> bool {
        self.client == other.client || self.route == other.route
    }

    /// The key that it has now.
    pub(crate) fn key(&self, cx: &Context, service: Service) -> Option<&Rc<Key>> {
        if let KeyState::Held(key) = self.key_state(cx, service) { Some(key) } else { None }
    }

    pub(crate) fn has_lost_key(&self, cx: &Context, service: Service) -> bool {
        *self.key_state(cx, service) == KeyState::Lost
    }

    fn key_state(&self, cx: &Context, service: Service) -> &KeyState {
        self.key.get_or_init(|| self.key_state_among(cx, service, &bindings::of(cx, service, &self.user)))
    }

    fn key_state_among(&self, cx: &Context, service: Service, all: &[Binding]) -> KeyState {
        if let Some(key) = bindings::key_among(all, &self.client, self.address()) {
            return KeyState::Held(key);
        }
        match self.address().filter(|address| !all.iter().any(|binding| binding.covers(address))) {
            Some(address) if bindings::has_lost_key(cx, service, &self.user, address) => KeyState::Lost,
            Some(address) => {
                parting_keys::of(cx, service, &self.user, &self.client, address).map_or(KeyState::None, KeyState::Held)
            }
            None => KeyState::None,
        }
    }

    /// Of one user's devices: whether a request to one tells the other too. It must reach both, and both must read it.
    pub(crate) fn hears_with(&self, cx: &Context, service: Service, other: &Self) -> bool {
        self.route == other.route && (self.client == other.client || self.key(cx, service) == other.key(cx, service))
    }

    pub(crate) fn address(&self) -> Option<&Uri> {
        if let Some(Route::Sip { uri, .. } | Route::Phone { uri, .. }) = &self.route { Some(uri) } else { None }
    }

    pub(crate) fn is_phone(&self) -> bool {
        matches!(self.route, Some(Route::Phone { .. }))
    }
}

/// The devices of one user.
pub(crate) struct Directory<'a> {
    cx: &'a Context<'a>,
    service: Service,
    user: &'a Uri,
    authorised: Vec<Binding>,
    is_barred: bool,
    affiliations: OnceCell<Affiliations>,
}

impl<'a> Directory<'a> {
    pub(crate) fn of(cx: &'a Context<'a>, service: Service, user: &'a Uri) -> Self {
        let is_barred = users::is_barred(cx, service, user);
        let directory = Self::with(cx, service, user, bindings::of(cx, service, user));
        Self { is_barred, ..directory }
    }

    /// For a user who is known not to be barred.
    pub(super) fn with(cx: &'a Context<'a>, service: Service, user: &'a Uri, authorised: Vec<Binding>) -> Self {
        Self { cx, service, user, authorised, is_barred: false, affiliations: OnceCell::new() }
    }

    pub(crate) fn is_local(&self) -> bool {
        matches!(self.cx.site.settings.user_home(self.service, self.user), Some(Home::Local(_)))
    }

    pub(crate) fn of_clients(&self, clients: &[String]) -> Vec<Device> {
        clients.iter().flat_map(|client| self.of_client(client)).collect()
    }

    /// Never empty. There are several only where it cannot be told which of the user's identities is the client's.
    pub(crate) fn of_client(&self, client: &str) -> Vec<Device> {
        let found = match self.cx.site.settings.user_home(self.service, self.user) {
            Some(Home::Partner(uri, partner)) => {
                let route = Route::Sip { uri: uri.clone(), hop: partner.next_hop.clone() };
                vec![self.device(client, Some(route), Reach::Bound)]
            }
            _ if self.is_barred => Vec::new(),
            Some(Home::Local(_)) => self.locate(client),
            Some(Home::Iwf(_)) => vec![self.device(client, Some(Route::Radio), Reach::Bound)],
            None => Vec::new(),
        };
        if found.is_empty() { vec![self.device(client, None, Reach::Unbound)] } else { found }
    }

    /// The devices of a client that has just made a request, or is in a call.
    pub(crate) fn of_sender(&self, sender: &ClientRef) -> Vec<Device> {
        let Some(spoke_from) = &sender.identity else { return self.of_client(&sender.client) };
        let binding = self.authorised.iter().find(|binding| binding.covers(spoke_from));
        vec![self.at(&sender.client, binding.map_or(spoke_from, |binding| &binding.identity), Reach::Bound)]
    }

    /// Each device that the user has now, affiliated or not. Never empty.
    pub(crate) fn all(&self) -> Vec<Device> {
        if self.is_barred || !self.is_local() {
            return self.of_client("");
        }
        let mut devices: Vec<_> =
            self.authorised.iter().map(|it| self.at(&it.client, &it.identity, Reach::Bound)).collect();
        for identity in self.configured().iter().filter(|it| !self.authorised.iter().any(|binding| binding.covers(it)))
        {
            let client = self.affiliations().clients.iter().rfind(|client| client.identity.as_ref() == Some(identity));
            devices.push(self.at(client.map_or("", |client| &client.id), identity, Reach::Bound));
        }
        if devices.is_empty() { vec![self.device("", None, Reach::Unbound)] } else { devices }
    }

    /// Whether a client can be reached at an identity of its own, and not one that another client has taken over.
    pub(crate) fn is_registered(&self, client: &str) -> bool {
        let is_anothers = |device: &Device| {
            let there = || self.authorised.iter().filter(|binding| Some(&binding.identity) == device.address());
            there().next().is_some() && !client.is_empty() && there().all(|binding| binding.client != client)
        };
        self.of_client(client).iter().any(|device| device.reach == Reach::Bound && !is_anothers(device))
    }

    fn locate(&self, client: &str) -> Vec<Device> {
        if let Some(binding) = self.authorised.iter().find(|binding| binding.client == client) {
            return vec![self.at(client, &binding.identity, Reach::Bound)];
        }
        let configured = self.configured();
        let at_each =
            |identities: Vec<&Uri>, reach| identities.into_iter().map(|it| self.at(client, it, reach)).collect();
        let record = self.affiliations();
        // A client that a host has reported may be at any of the user's identities.
        let is_reported = client.is_empty() || record.clients.iter().any(|known| known.id == client);
        let spoke_from = record.identity_of(client);
        if spoke_from.is_none() && is_reported {
            let mut all: Vec<_> = self.authorised.iter().map(|binding| &binding.identity).chain(&configured).collect();
            all.sort();
            all.dedup();
            return at_each(all, Reach::Bound);
        }
        let Some(spoke_from) = spoke_from else { return at_each(configured.iter().collect(), Reach::Guessed) };
        let main = self.authorised.iter().find(|binding| binding.covers(spoke_from)).map(|binding| &binding.identity);
        if let Some(identity) = main.or(configured.iter().find(|identity| identity.is_same_identity(spoke_from))) {
            return at_each(vec![identity], Reach::Bound);
        }
        let is_unused = |identity: &&Uri| {
            !record.clients.iter().any(|other| other.identity.as_ref() == Some(identity))
                && !self.authorised.iter().any(|binding| binding.covers(identity))
        };
        at_each(configured.iter().filter(is_unused).collect(), Reach::Guessed)
    }

    /// A device that someone else has signed in to is no longer this user's.
    fn configured(&self) -> Vec<Uri> {
        let is_theirs = |identity: &Uri| {
            bindings::authorised_user(self.cx, self.service, identity).is_none_or(|it| it == *self.user)
        };
        self.cx
            .site
            .static_bindings(self.user)
            .iter()
            .map(|binding| binding.identity.clone())
            .filter(is_theirs)
            .collect()
    }

    fn affiliations(&self) -> &Affiliations {
        self.affiliations.get_or_init(|| Affiliations::load(self.cx, self.service, self.user))
    }

    fn at(&self, client: &str, identity: &Uri, reach: Reach) -> Device {
        let configured = self.cx.site.static_bindings(self.user);
        let hop = configured.iter().find(|it| it.identity.is_same_identity(identity)).and_then(|it| it.contact.clone());
        // A client that has signed in at a phone's identity reads what any client does.
        let is_phone =
            self.cx.site.phones().contains_key(identity) && !self.authorised.iter().any(|it| it.covers(identity));
        let uri = identity.clone();
        self.device(client, Some(if is_phone { Route::Phone { uri, hop } } else { Route::Sip { uri, hop } }), reach)
    }

    fn device(&self, client: &str, route: Option<Route>, reach: Reach) -> Device {
        let user = self.user.clone();
        let device =
            Device { bucket: bucket(&user), user, client: client.to_owned(), route, reach, key: OnceCell::new() };
        // A stored recipient keeps its last address, and its key then depends on that.
        if device.route.is_some() {
            device.key.get_or_init(|| device.key_state_among(self.cx, self.service, &self.authorised));
        }
        device
    }
}
