//! The operator's settings and documents, as the procedures look them up.

pub(crate) mod ad_hoc;
pub(crate) mod areas;
pub(crate) mod documents;
pub(crate) mod key_review;
mod memo;
pub(crate) mod protection;
pub(crate) mod settings;
pub(crate) mod tables;
pub(crate) mod tracking;

use std::any::Any;
use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use mcx_contract::site::{Definition, Finding};
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::documents::{Group, Profile, ServiceConfig};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::host::Host;
use crate::stored::{decode, encode, key_of};
use memo::Memo;
use protection::{OwnKeys, Protection};
use settings::Settings;

const SETTINGS_KEY: &str = "settings";
const PHONES_KEY: &str = "phones";

fn group_key(group: &Uri) -> String {
    format!("group {group}")
}

fn profiles_prefix(service: Service, user: &Uri) -> String {
    format!("profile {service} {user} ")
}

fn service_config_prefix(service: Service) -> String {
    format!("service {service} ")
}

fn static_bindings_key(user: &Uri) -> String {
    format!("bindings {user}")
}

fn static_identity_key(identity: &Uri) -> String {
    key_of(&["identity", identity.as_str()])
}

/// Those under which an identity may be stored: its one spelling, and as an earlier writer had it.
pub(crate) fn spellings(identity: &Uri) -> impl Iterator<Item = Cow<'_, Uri>> {
    let canonical = identity.as_identity();
    let as_written = (*canonical != *identity).then_some(Cow::Borrowed(identity));
    [canonical].into_iter().chain(as_written)
}

fn define(key: String, value: &impl Serialize, subject: String, line: u32) -> Definition {
    // A large site has many, and spare room in each would be much of its memory.
    let exact = |text: String| text.as_str().to_owned();
    Definition {
        key: exact(key),
        value: encode(value).as_slice().to_vec(),
        secret: false,
        subject: exact(subject),
        line,
    }
}

fn define_secret(key: String, value: &impl Serialize, subject: String, line: u32) -> Definition {
    Definition { secret: true, ..define(key, value, subject, line) }
}

/// A line of `site.review`, and the document that it concerns.
pub(crate) type Remark = (Option<String>, Finding);

fn warning(file: Option<&str>, cause: String) -> Remark {
    (file.map(str::to_owned), Finding { fault: false, line: 0, cause })
}

/// A document's content and the file that it came from.
#[derive(Serialize, Deserialize)]
pub(crate) struct Sourced<T> {
    pub(crate) file: String,
    content: T,
}

impl<T> Sourced<T> {
    fn new(file: &str, content: T) -> Self {
        Self { file: file.to_owned(), content }
    }
}

impl<T> std::ops::Deref for Sourced<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.content
    }
}

pub(crate) type GroupDocument = Rc<Sourced<Group>>;
pub(crate) type UserProfile = Rc<Sourced<Profile>>;

/// A `[[binding]]` of the configuration.
#[derive(Serialize, Deserialize)]
pub(crate) struct StaticBinding {
    pub(crate) identity: Uri,
    pub(crate) contact: Option<String>,
}

/// What the records above have worked out from the state, by key. Each says how it knows that an entry still holds.
pub(crate) type Derived = Memo<String, Rc<dyn Any>>;

/// What an instance has read of the definitions. The host makes a new instance when they change.
#[derive(Default)]
pub(crate) struct Cache {
    settings: OnceCell<Settings>,
    protection: OnceCell<Protection>,
    own_keys: OnceCell<Vec<OwnKeys>>,
    phones: OnceCell<BTreeMap<Uri, Uri>>,
    tracking: OnceCell<Option<tracking::Tracking>>,
    borders: OnceCell<Vec<areas::Border>>,
    /// For each service.
    list_readers: [OnceCell<bool>; 3],
    areas: Memo<String, Option<Rc<areas::Area>>>,
    groups: Memo<Uri, Option<GroupDocument>>,
    profiles: Memo<(Service, Uri), Rc<[UserProfile]>>,
    bindings: Memo<Uri, Rc<[StaticBinding]>>,
    derived: Derived,
    decoded: Derived,
}

#[derive(Clone, Copy)]
pub(crate) struct Site<'a> {
    pub(crate) settings: &'a Settings,
    host: &'a dyn Host,
    cache: &'a Cache,
}

fn load<T: DeserializeOwned>(host: &dyn Host, key: &str) -> Option<T> {
    decode(host, key, &host.definition(key)?)
}

/// The definitions whose keys have this prefix, but for the damaged ones.
fn scan<T: DeserializeOwned>(host: &dyn Host, prefix: &str) -> Vec<T> {
    host.scan_definitions(prefix).iter().filter_map(|(key, bytes)| decode(host, key, bytes)).collect()
}

/// Traps on damage: without its settings the component would pass every alert by, in silence.
fn load_settings(host: &dyn Host) -> Settings {
    let read = |bytes: Vec<u8>| decode(host, SETTINGS_KEY, &bytes).expect("the stored settings are damaged: reload");
    host.definition(SETTINGS_KEY).map(read).unwrap_or_default()
}

impl<'a> Site<'a> {
    pub(crate) fn new(host: &'a dyn Host, cache: &'a Cache) -> Self {
        Self { settings: cache.settings.get_or_init(|| load_settings(host)), host, cache }
    }

    pub(crate) fn group(self, id: &Uri) -> Option<GroupDocument> {
        self.cache.groups.get(id).unwrap_or_else(|| {
            let group: Option<GroupDocument> = load(self.host, &group_key(id));
            let members = group.as_ref().map_or(0, |group| group.members(Service::Mcptt).len());
            self.cache.groups.insert(id, group, 10 + members)
        })
    }

    /// The profile with the index chosen at service authorisation, else the pre-selected one, else the lowest.
    pub(crate) fn profile(self, service: Service, user: &Uri, chosen: Option<u64>) -> Option<UserProfile> {
        let key = (service, user.clone());
        let all = self.cache.profiles.get(&key).unwrap_or_else(|| {
            self.cache.profiles.insert(&key, scan(self.host, &profiles_prefix(service, user)).into(), 10)
        });
        let chosen = all.iter().find(|profile| Some(profile.index) == chosen);
        chosen.or_else(|| all.iter().find(|profile| profile.preselected)).or(all.first()).cloned()
    }

    pub(crate) fn service_config(self, service: Service) -> Option<Sourced<ServiceConfig>> {
        self.for_own_domain(service, &service_config_prefix(service))
    }

    /// Of the values whose keys end in a domain: that for the domain of our own identity, else the first.
    fn for_own_domain<T: DeserializeOwned>(self, service: Service, prefix: &str) -> Option<T> {
        let own = self.settings.domain(service).and_then(|domain| load(self.host, &format!("{prefix}{domain}")));
        own.or_else(|| scan(self.host, prefix).into_iter().next())
    }

    pub(crate) fn static_bindings(self, user: &Uri) -> Rc<[StaticBinding]> {
        self.cache.bindings.get(user).unwrap_or_else(|| {
            let bindings: Vec<StaticBinding> = load(self.host, &static_bindings_key(user)).unwrap_or_default();
            self.cache.bindings.insert(user, bindings.into(), 2)
        })
    }

    /// The user of each identity that is an ordinary SIP phone.
    pub(crate) fn phones(self) -> &'a BTreeMap<Uri, Uri> {
        self.cache.phones.get_or_init(|| load(self.host, PHONES_KEY).unwrap_or_default())
    }

    /// Each is decoded in its turn, and none is cached.
    pub(crate) fn all_groups(self) -> impl Iterator<Item = Sourced<Group>> {
        self.host.scan_definitions("group ").into_iter().filter_map(move |(key, bytes)| decode(self.host, &key, &bytes))
    }

    /// A user comes once for each profile.
    pub(crate) fn users_with_profiles(self) -> impl Iterator<Item = Uri> {
        self.host.scan_definitions("profile ").into_iter().filter_map(|(key, _)| key.split(' ').nth(2)?.parse().ok())
    }

    /// Each identity of a `[[binding]]`, and its user.
    pub(crate) fn static_identities(self) -> impl Iterator<Item = (Uri, Uri)> {
        let read = move |(key, bytes): (String, Vec<u8>)| {
            Some((key.split(' ').nth(1)?.parse().ok()?, decode(self.host, &key, &bytes)?))
        };
        self.host.scan_definitions("identity ").into_iter().filter_map(read)
    }

    pub(crate) fn derived(self) -> &'a Derived {
        &self.cache.derived
    }

    /// Records as this instance last wrote them. They come and go fast, and must not push out the rest.
    pub(crate) fn decoded(self) -> &'a Derived {
        &self.cache.decoded
    }

    pub(crate) fn static_user(self, identity: &Uri) -> Option<Uri> {
        spellings(identity).find_map(|spelling| load(self.host, &static_identity_key(&spelling)))
    }
}
