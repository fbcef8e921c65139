//! The two systems' configurations and documents, and stores that already hold them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use jsonwebtoken::{EncodingKey, Header};
use mcx_host::store::Memory;
use mcx_host::{Config, Host, Options};
use serde_json::json;

use super::cast::{Domain, Group, LMR_DOMAIN, User};
use super::protection;
use super::script::{Feature, Script};
use super::store::Image;
use crate::guests;
use crate::prelude::*;

/// The features that show in a site.
const SITE_FEATURES: [Feature; 6] = [
    Feature::StaticBindings,
    Feature::N2,
    Feature::StateTimeouts,
    Feature::ServerIdentity,
    Feature::Swaps,
    Feature::Protection,
];
/// A shared secret, since checking a signature would be much of a run's cost.
const SECRET: &[u8] = b"the simulation's identity server";

/// What an operator changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Revision {
    Disable(User),
    Remove(User),
    Expel(User, Group),
    DeleteGroup(Group),
    /// The static binding of the user's first client gets another identity.
    Rebind(User),
}

impl Revision {
    pub(super) fn domain(self) -> Domain {
        match self {
            Self::Disable(user) | Self::Remove(user) | Self::Rebind(user) => user.domain(),
            Self::Expel(_, group) | Self::DeleteGroup(group) => group.domain(),
        }
    }
}

pub(super) struct Template {
    pub(super) config: Config,
    pub(super) image: Image,
    _site: Site,
}

/// Each site is loaded once, for all seeds and threads.
#[derive(Default)]
pub(super) struct Templates(Mutex<BTreeMap<String, Arc<Template>>>);

impl Templates {
    pub(super) fn get(&self, script: &Script, domain: Domain) -> Arc<Template> {
        let key = format!("{domain:?} {} {:?}", script.service, SITE_FEATURES.map(|feature| script.has(feature)));
        self.0.lock().unwrap().entry(key).or_insert_with(|| Template::new(script, domain).into()).clone()
    }
}

impl Template {
    fn new(script: &Script, domain: Domain) -> Self {
        let site = site(script, domain, None);
        let store = Memory::default();
        let options = Options { store: Some(Box::new(store.clone())), ..Options::command() };
        let mut host = Host::open(runtime(), config(&site), options).unwrap();
        host.install().unwrap();
        if script.has(Feature::Swaps) {
            host.swap(guests::rebuilt()).unwrap();
        }
        Self { config: host.config().clone(), image: Image::of(store), _site: site }
    }
}

pub(super) fn config(site: &Site) -> Config {
    let mut config = Config::load(&site.config()).unwrap_or_else(|faults| panic!("{faults}"));
    config.cache.clear();
    config
}

pub(super) fn token(service: Service, user: User) -> String {
    let claims = json!({ "iss": "idms", "aud": "mcx", "exp": 5_000_000_000_u64, format!("{service}_id"): user.id() });
    jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(SECRET).unwrap()).unwrap()
}

pub(super) fn site(script: &Script, domain: Domain, revision: Option<Revision>) -> Site {
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
    let keys = json!({ "keys": [{ "kty": "oct", "k": BASE64_URL_SAFE_NO_PAD.encode(SECRET) }] });
    let site = Site::of_domain(domain.name()).file("keys.json", keys.to_string());
    site.write("mcx.toml", settings(script, domain) + &bindings(script, domain, revision));
    for user in User::ALL.into_iter().filter(|user| revision != Some(Revision::Remove(*user))) {
        let profile = Profile {
            enabled: revision != Some(Revision::Disable(user)),
            max_affiliations: (user == User::Ana && script.has(Feature::N2)).then_some(1),
            ..permissive_profile(script.service, user.id())
        };
        site.write(&format!("documents/{user:?}.xml"), profile.to_xml());
    }
    if script.has(Feature::Protection) {
        protection::add_keys(&site, script.service, domain);
    }
    let is_owned = |group: &Group| group.domain() == domain && revision != Some(Revision::DeleteGroup(*group));
    for group in Group::ALL.into_iter().filter(is_owned) {
        site.write(&format!("documents/{group:?}.xml"), group_document(script, group, revision));
    }
    site
}

fn settings(script: &Script, domain: Domain) -> String {
    let service = script.service;
    let own = domain.name();
    let (other, iwf) = match domain {
        Domain::Home => (Domain::Partner.name(), "[iwf]".to_owned()),
        Domain::Partner => {
            (Domain::Home.name(), format!("[[partner]]\n{service}.participating = 'sip:iwf@{LMR_DOMAIN}'"))
        }
    };
    let identity = if script.has(Feature::ServerIdentity) { "server" } else { "user" };
    let uploads = if script.has(Feature::Protection) { protection::POLICY } else { "" };
    format!(
        "[sip]
        contact = 'sip:node.{own}'
        [media]
        address = '127.0.0.1:9'
        [tokens]
        jwks = 'keys.json'
        issuer = 'idms'
        audience = 'mcx'
        algorithms = ['HS256']
        [policy]
        forwarded-identity = '{identity}'
        {uploads}
        [{service}]
        participating = 'sip:{service}-pf@{own}'
        controlling = 'sip:{service}-cf@{own}'
        [[partner]]
        domain = '{other}'
        asserted = ['{other}', 'ims.{other}']
        {service} = {{ participating = 'sip:{service}-pf@{other}', controlling = 'sip:{service}-cf@{other}' }}
        {iwf}
        domain = '{LMR_DOMAIN}'\n"
    )
}

fn bindings(script: &Script, domain: Domain, revision: Option<Revision>) -> String {
    let is_bound = |user: &User| {
        script.has(Feature::StaticBindings)
            && user.domain() == domain
            && *user != User::Lou
            && revision != Some(Revision::Remove(*user))
    };
    let clients = User::ALL.into_iter().filter(is_bound).flat_map(|user| user.clients(true));
    let tables = clients.map(|client| {
        let identity = client.identity((revision == Some(Revision::Rebind(client.user)) && !client.is_second).into());
        format!("[[binding]]\nuser = '{}'\nidentity = '{identity}'\n", client.user.id())
    });
    tables.collect()
}

fn group_document(script: &Script, group: Group, revision: Option<Revision>) -> String {
    let members = User::ALL.into_iter().filter(|user| revision != Some(Revision::Expel(*user, group)));
    let members: Vec<_> = members.map(|user| uri(user.id())).collect();
    let timeout = |state| {
        let name = format!("gi:on-network-in-progress-{state}-state-cancellation-timeout");
        format!("<{name}>PT30S</{name}>")
    };
    let timeouts = script.has(Feature::StateTimeouts).then(|| timeout("emergency") + &timeout("imminent-peril"));
    let end = timeouts.unwrap_or_default() + "</list-service>";
    mcx_wire::documents::group_xml(&uri(group.id()), &members).replace("</list-service>", &end)
}
