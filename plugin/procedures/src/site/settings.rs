//! The component's part of the configuration: who we are, who the partners are, and local policy.

use std::collections::BTreeMap;

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) services: BTreeMap<Service, Roles>,
    pub(crate) partners: Vec<Partner>,
    pub(crate) iwf: Option<Iwf>,
    pub(crate) policy: Policy,
}

/// The public service identities of one system's functions.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Roles {
    pub(crate) participating: Option<Uri>,
    pub(crate) controlling: Option<Uri>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Partner {
    pub(crate) domain: String,
    pub(crate) services: BTreeMap<Service, Roles>,
    /// Domains, and URIs in canonical form.
    pub(crate) asserted: Vec<String>,
    pub(crate) next_hop: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Iwf {
    pub(crate) domain: String,
    pub(crate) identity: Uri,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Policy {
    /// Assert the participating function's identity towards partners and clients, as Release 19 does.
    pub(crate) assert_server: bool,
    pub(crate) emergency_beyond_n2: bool,
    pub(crate) cancellation_retry_seconds: u64,
    /// 0 keeps no audit trail.
    pub(crate) audit_days: u64,
}

impl Default for Policy {
    fn default() -> Self {
        Self { assert_server: false, emergency_beyond_n2: false, cancellation_retry_seconds: 86_400, audit_days: 90 }
    }
}

/// Which function serves a user or owns a group, by its public service identity.
#[derive(Clone, Copy)]
pub(crate) enum Home<'a> {
    Local(&'a Uri),
    Iwf(&'a Uri),
    Partner(&'a Uri, &'a Partner),
}

impl<'a> Home<'a> {
    pub(crate) fn identity(self) -> &'a Uri {
        let (Self::Local(identity) | Self::Iwf(identity) | Self::Partner(identity, _)) = self;
        identity
    }

    pub(crate) fn is_here(self) -> bool {
        !matches!(self, Self::Partner(..))
    }
}

impl Settings {
    pub(crate) fn user_home(&self, service: Service, user: &Uri) -> Option<Home<'_>> {
        self.home(service, user, |roles| roles.participating.as_ref())
    }

    pub(crate) fn group_home(&self, service: Service, group: &Uri) -> Option<Home<'_>> {
        self.home(service, group, |roles| roles.controlling.as_ref())
    }

    /// Whether a partner's controlling function owns this group, or this user's one-to-one alerts.
    pub(crate) fn partner_controls(&self, service: Service, id: &Uri) -> bool {
        matches!(self.group_home(service, id), Some(Home::Partner(..)))
    }

    fn home(&self, service: Service, id: &Uri, role: fn(&Roles) -> Option<&Uri>) -> Option<Home<'_>> {
        let domain = if self.iwf.is_some() || !self.partners.is_empty() { id.host() } else { None };
        if let Some(iwf) = self.iwf.as_ref().filter(|iwf| Some(iwf.domain.as_str()) == domain) {
            return Some(Home::Iwf(&iwf.identity));
        }
        let mut partners = self.partners.iter().filter(|partner| Some(partner.domain.as_str()) == domain);
        let partner = partners.find_map(|partner| Some(Home::Partner(role(partner.services.get(&service)?)?, partner)));
        partner.or_else(|| role(self.services.get(&service)?).map(Home::Local))
    }

    pub(crate) fn participating(&self, service: Service) -> Option<&Uri> {
        self.services.get(&service)?.participating.as_ref()
    }

    /// The identity that policy shows our clients in place of any other.
    pub(crate) fn imposed_identity(&self, service: Service) -> Option<&Uri> {
        self.participating(service).filter(|_| self.policy.assert_server)
    }

    pub(crate) fn controlling(&self, service: Service) -> Option<&Uri> {
        self.services.get(&service)?.controlling.as_ref()
    }

    /// That of our own identity in a service.
    pub(crate) fn domain(&self, service: Service) -> Option<&str> {
        self.controlling(service).or(self.participating(service)).and_then(Uri::host)
    }

    /// Our public service identities.
    pub(crate) fn identities(&self) -> impl Iterator<Item = &Uri> {
        let roles = self.services.values().flat_map(|roles| roles.participating.iter().chain(&roles.controlling));
        roles.chain(self.iwf.iter().map(|iwf| &iwf.identity))
    }

    /// Our name in a Warning header.
    pub(crate) fn host(&self) -> &str {
        self.identities().find_map(Uri::host).unwrap_or("mcx")
    }
}

impl Partner {
    /// Its public service identities.
    pub(crate) fn functions(&self) -> impl Iterator<Item = &Uri> {
        self.services.values().flat_map(|roles| roles.participating.iter().chain(&roles.controlling))
    }

    /// Whether this is one of its functions, or an identity that speaks for it.
    pub(crate) fn is_reached_at(&self, address: &Uri) -> bool {
        self.is_asserted_by(address) || self.functions().any(|function| function == address)
    }

    pub(crate) fn is_asserted_by(&self, identity: &Uri) -> bool {
        let identity = identity.without_transport();
        let names = [Some(identity.as_str()), identity.host()];
        let is_number = |allowed: &str| {
            (allowed.starts_with("tel:") || allowed.contains(";user=phone"))
                && Uri::parse(allowed).is_ok_and(|allowed| allowed.is_same_identity(&identity))
        };
        self.asserted.iter().any(|allowed| names.contains(&Some(allowed)) || is_number(allowed))
    }
}
