//! What the site says of signalling protection: its policy, the switches, the server's own keys and the partners' SPKs.

use std::cell::OnceCell;

use mcx_contract::site::Definition;
use mcx_protection::kms::{Certificate, KeySet, Response};
use mcx_protection::sakke::Receiver;
use mcx_protection::sha256;
use mcx_protection::spk::Spk;
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::documents::Protection as ServiceSwitches;
use serde::{Deserialize, Serialize};

use super::settings::Partner;
use super::{Site, define, define_secret, scan};
use crate::stored::decode;

pub(super) const POLICY_KEY: &str = "protection";
const CERTIFICATES: &str = "kms ";
const KEY_SETS: &str = "secret key-set ";
const SPKS: &str = "secret spk ";
/// What the key of the SPK that we send under ends with.
const SENDING: &str = "to send under";
/// The users are listed in this many parts, so that no event need read them all.
pub(crate) const USER_BUCKETS: u8 = 64;

#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct Policy {
    pub(crate) is_required: bool,
    /// How far an upload's time may be from ours.
    pub(crate) skew_seconds: u64,
    pub(crate) uploads_per_second: u64,
}

impl Default for Policy {
    fn default() -> Self {
        Self { is_required: false, skew_seconds: 300, uploads_per_second: 8 }
    }
}

/// What every request and every fan-out asks of the site.
pub(crate) struct Protection {
    pub(crate) policy: Policy,
    pub(crate) certificates: Vec<Certificate>,
    /// Each under the domain of one partner.
    pub(super) spks: Vec<(String, Spk)>,
    /// The domains of the partners whose SPK to send under is damaged in the store.
    lost_spks: Vec<String>,
    switches: [ServiceSwitches; 3],
}

/// One of the server's own key sets, and where it is defined.
#[derive(Serialize, Deserialize)]
pub(crate) struct OwnKeys {
    pub(crate) keys: KeySet,
    pub(super) file: String,
    pub(super) line: u32,
    #[serde(skip)]
    receiver: OnceCell<Option<Receiver>>,
}

impl OwnKeys {
    /// It is made for the first upload that needs it.
    pub(crate) fn receiver(&self) -> Option<&Receiver> {
        self.receiver.get_or_init(|| Receiver::new(&self.keys.decryption).ok()).as_ref()
    }
}

fn switches_prefix(service: Service) -> String {
    format!("switches {service} ")
}

fn users_prefix(bucket: u8) -> String {
    format!("user {bucket} ")
}

impl Protection {
    /// Traps on a damaged policy, as the settings do: the default would let clear requests in.
    fn load(site: Site) -> Self {
        let host = site.host;
        let read = |bytes: Vec<u8>| decode(host, POLICY_KEY, &bytes).expect("the stored policy is damaged: reload");
        let mut spks = Vec::new();
        let mut lost_spks = Vec::new();
        for (key, bytes) in host.scan_definitions(SPKS) {
            match decode(host, &key, &bytes) {
                Some(spk) => spks.push(spk),
                None => lost_spks.extend(key[SPKS.len()..].strip_suffix(SENDING).map(|it| it.trim_end().to_owned())),
            }
        }
        Self {
            policy: host.definition(POLICY_KEY).map(read).unwrap_or_default(),
            certificates: scan(host, CERTIFICATES),
            spks,
            lost_spks,
            switches: Service::ALL.map(|it| site.for_own_domain(it, &switches_prefix(it)).unwrap_or_default()),
        }
    }

    /// False for a site that has set nothing up, and so runs in clear.
    pub(crate) fn is_set_up(&self) -> bool {
        !self.certificates.is_empty() || self.concerns_keyless()
    }

    /// Whether anyone but a client with a key needs a thought.
    pub(crate) fn concerns_keyless(&self) -> bool {
        self.policy.is_required || !self.spks.is_empty() || !self.lost_spks.is_empty()
    }

    pub(crate) fn switches(&self, service: Service) -> ServiceSwitches {
        self.switches[service as usize]
    }

    pub(crate) fn spks_of<'a>(&'a self, partner: &'a Partner) -> impl Iterator<Item = &'a Spk> {
        self.spks.iter().filter(|(domain, _)| *domain == partner.domain).map(|(_, spk)| spk)
    }

    pub(crate) fn sending_spk<'a>(&'a self, partner: &'a Partner) -> Option<&'a Spk> {
        self.spks_of(partner).find(|spk| !spk.is_receive_only)
    }

    pub(crate) fn has_lost_spk_of(&self, partner: &Partner) -> bool {
        self.lost_spks.contains(&partner.domain)
    }

    pub(crate) fn certificate_of(&self, keys: &KeySet) -> Option<&Certificate> {
        self.certificates.iter().find(|kms| kms.uri == keys.kms)
    }
}

impl<'a> Site<'a> {
    pub(crate) fn protection(self) -> &'a Protection {
        self.cache.protection.get_or_init(|| Protection::load(self))
    }

    pub(super) fn all_own_keys(self) -> &'a [OwnKeys] {
        self.cache.own_keys.get_or_init(|| scan(self.host, KEY_SETS))
    }

    /// The server's key sets, each with its KMS.
    pub(crate) fn own_keys(self) -> impl Iterator<Item = (&'a Certificate, &'a OwnKeys)> {
        self.all_own_keys().iter().filter_map(move |own| Some((self.protection().certificate_of(&own.keys)?, own)))
    }

    /// Those who have a profile, in one of the [`USER_BUCKETS`].
    pub(crate) fn users_in(self, bucket: u8) -> Vec<String> {
        let prefix = users_prefix(bucket);
        self.host.scan_definitions(&prefix).into_iter().map(|(key, _)| key[prefix.len()..].to_owned()).collect()
    }
}

pub(super) fn define_user(user: &Uri, line: u32) -> Definition {
    let bucket = sha256(&[user.as_str().as_bytes()])[0] % USER_BUCKETS;
    define(users_prefix(bucket) + user.as_str(), &(), user.to_string(), line)
}

pub(super) fn define_switches(service: Service, domain: &str, switches: ServiceSwitches, line: u32) -> Definition {
    define(switches_prefix(service) + domain, &switches, format!("the {service} signalling protection"), line)
}

/// A KMS's responses may overlap, so each file has its own key sets.
pub(super) fn define_response(file: &str, response: Response) -> Vec<Definition> {
    let certificates = response.certificates.into_iter().map(|(kms, line)| {
        define(format!("{CERTIFICATES}{}", kms.uri), &kms, format!("another certificate of KMS {}", kms.uri), line)
    });
    let key_sets = response.key_sets.into_iter().enumerate().map(|(index, (keys, line))| {
        let subject = format!("the key set of {}", keys.user);
        define_secret(
            format!("{KEY_SETS}{file} {index}"),
            &OwnKeys { keys, file: file.to_owned(), line, receiver: OnceCell::new() },
            subject,
            line,
        )
    });
    certificates.chain(key_sets).collect()
}

/// A partner has one SPK to send under, and any number of others.
pub(super) fn define_spk(spk: &Spk, line: u32) -> Vec<Definition> {
    let name = if spk.is_receive_only { format!("{:08x}", u32::from_be_bytes(spk.id.0)) } else { SENDING.into() };
    let for_partner = |domain: &String| {
        define_secret(format!("{SPKS}{domain} {name}"), &(domain, spk), format!("the SPK {name} of {domain}"), line)
    };
    spk.partners.iter().map(for_partner).collect()
}
