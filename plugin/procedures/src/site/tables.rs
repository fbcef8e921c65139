//! Reads the component's tables of the configuration into [`Settings`] and static bindings.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use mcx_contract::site::{Finding, Reading};
use mcx_settings::{BINDING, Document, Fault, Number, Table, parsed_text};
use mcx_syntax::Uri;
use mcx_syntax::uri::{SipUri, host_and_port};
use mcx_wire::Service;
use mcx_wire::location::Triggers;
use serde::Deserialize;

use super::protection::{self, POLICY_KEY};
use super::settings::{Iwf, Partner, Policy, Roles, Settings};
use super::tracking::Tracking;
use super::{PHONES_KEY, SETTINGS_KEY, StaticBinding, define, static_bindings_key, static_identity_key};

const YEAR_SECONDS: u64 = 365 * 86_400;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct RoleKeys {
    participating: Option<Identity>,
    controlling: Option<Identity>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BindingKeys {
    user: Identity,
    identity: Identity,
    contact: Option<SipAddress>,
    kind: Option<Kind>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct PartnerKeys {
    domain: Domain,
    asserted: Option<Vec<Asserted>>,
    next_hop: Option<SipAddress>,
    mcptt: Option<RoleKeys>,
    mcdata: Option<RoleKeys>,
    mcvideo: Option<RoleKeys>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct IwfKeys {
    domain: Domain,
    identity: Option<Identity>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct LocationKeys {
    interval_seconds: Option<Number<1>>,
    emergency_interval_seconds: Option<Number<1>>,
    distance_metres: Option<Number<0>>,
    keep_seconds: Option<Number<1>>,
    margin_metres: Option<Number<0>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct PolicyKeys {
    forwarded_identity: Option<Forwarded>,
    emergency_beyond_n2: bool,
    cancellation_retry_seconds: Option<Number<1>>,
    audit_retention_days: Option<Number<0>>,
    nearby_metres: Option<Number<0>>,
    protection: Option<Protection>,
    upload_skew_seconds: Option<Number<1>>,
    uploads_per_second: Option<Number<1>>,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Client,
    Phone,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Forwarded {
    User,
    Server,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Protection {
    Optional,
    Required,
}

parsed_text! {
    Identity(Uri) = uri;
    SipAddress(String) = sip_address;
    Domain(String) = domain;
    Asserted(String) = domain_or_uri;
}

impl From<RoleKeys> for Roles {
    fn from(keys: RoleKeys) -> Self {
        Self { participating: keys.participating.map(|it| it.0), controlling: keys.controlling.map(|it| it.0) }
    }
}

pub(crate) fn read(text: &str) -> Reading {
    let mut reader = Reader::default();
    let fault = |Fault { line, cause }| Finding { fault: true, line, cause };
    let mut findings: Vec<_> = match Document::new(text).read(true, |table| reader.table(table)) {
        Ok(faults) => faults.into_iter().map(fault).collect(),
        Err(not_toml) => return Reading { definitions: Vec::new(), findings: vec![fault(not_toml)] },
    };
    let Reader { settings, protection, bindings, owners, phones, tracking, nearby, warnings } = reader;
    findings.extend(warnings);
    if settings.identities().next().is_none() {
        let cause = "no service is on: add [mcptt], [mcdata], [mcvideo] or [iwf]".into();
        findings.push(Finding { fault: false, line: 0, cause });
    }
    let mut definitions = vec![define(SETTINGS_KEY.into(), &settings, "the settings".into(), 0)];
    if protection != protection::Policy::default() {
        definitions.push(define(POLICY_KEY.into(), &protection, "the policy on protection".into(), 0));
    }
    match (tracking, nearby) {
        (Some(mut tracking), _) => {
            tracking.nearby_metres = nearby.map(|(metres, _)| metres);
            definitions.push(tracking.define());
        }
        (None, Some((_, line))) => {
            let cause = "policy.nearby-metres: it needs positions; add [location]".into();
            findings.push(Finding { fault: true, line, cause });
        }
        (None, None) => {}
    }
    definitions.reserve(bindings.len() + owners.len() + 1);
    if !phones.is_empty() {
        definitions.push(define(PHONES_KEY.into(), &phones, "the phones".into(), 0));
    }
    if !phones.is_empty() && protection.is_required {
        let cause = "protection is required and a phone can have no key, so no phone will hear an alert".into();
        findings.push(Finding { fault: false, line: 0, cause });
    }
    for (user, bindings) in bindings {
        definitions.push(define(static_bindings_key(&user), &bindings, format!("the bindings of {user}"), 0));
    }
    for (identity, (user, line)) in owners {
        definitions.push(define(static_identity_key(&identity), &user, format!("identity {identity}"), line));
    }
    Reading { definitions, findings }
}

#[derive(Default)]
struct Reader {
    settings: Settings,
    protection: protection::Policy,
    bindings: BTreeMap<Uri, Vec<StaticBinding>>,
    /// The user of each identity, and the line that says so.
    owners: BTreeMap<Uri, (Uri, u32)>,
    phones: BTreeMap<Uri, Uri>,
    tracking: Option<Tracking>,
    /// `policy.nearby-metres`, and the line of its table.
    nearby: Option<(u64, u32)>,
    warnings: Vec<Finding>,
}

impl Reader {
    fn table(&mut self, table: &mut Table) -> Result<()> {
        match table.name {
            BINDING => self.binding(table.read()?, table.line)?,
            "partner" => self.partner(table.read()?),
            "iwf" => self.iwf(table.read()?)?,
            "location" => self.location(table.read()?, table.line),
            "policy" => self.policy(table.read()?, table.line),
            "" => bail!("a key stands outside any table"),
            name => {
                let service = name.parse().ok().context("there is no such table")?;
                self.settings.services.insert(service, table.read::<RoleKeys>()?.into());
            }
        }
        Ok(())
    }

    fn binding(&mut self, keys: BindingKeys, line: u32) -> Result<()> {
        let BindingKeys { user: Identity(user), identity: Identity(identity), contact, kind } = keys;
        let is_phone = kind == Some(Kind::Phone);
        if let Some((other, line)) = self.owners.get(&identity.as_identity()) {
            ensure!(*other == user, "{identity} is already bound to {other}, on line {line}");
            let earlier = self.bindings[&user].iter().find(|it| it.identity.is_same_identity(&identity));
            let was_phone = earlier.is_some_and(|it| self.phones.contains_key(&it.identity));
            ensure!(was_phone == is_phone, "{identity} is bound with another kind on line {line}");
            return Ok(());
        }
        if is_phone {
            self.phones.insert(identity.clone(), user.clone());
        }
        self.owners.insert(identity.as_identity().into_owned(), (user.clone(), line));
        let binding = StaticBinding { identity, contact: contact.map(|it| it.0) };
        self.bindings.entry(user).or_insert_with(|| Vec::with_capacity(1)).push(binding);
        Ok(())
    }

    fn partner(&mut self, keys: PartnerKeys) {
        let Domain(domain) = keys.domain;
        let roles = [(Service::Mcptt, keys.mcptt), (Service::Mcdata, keys.mcdata), (Service::Mcvideo, keys.mcvideo)];
        let services = roles.into_iter().filter_map(|(service, roles)| Some((service, roles?.into()))).collect();
        let asserted = match keys.asserted {
            Some(all) => all.into_iter().map(|it| it.0).collect(),
            None => vec![domain.clone()],
        };
        self.settings.partners.push(Partner { domain, services, asserted, next_hop: keys.next_hop.map(|it| it.0) });
    }

    fn iwf(&mut self, IwfKeys { domain: Domain(domain), identity }: IwfKeys) -> Result<()> {
        let identity = match identity {
            Some(Identity(identity)) => identity,
            None => Uri::parse(&format!("sip:iwf@{domain}"))?,
        };
        self.settings.iwf = Some(Iwf { domain, identity });
        Ok(())
    }

    fn location(&mut self, keys: LocationKeys, line: u32) {
        let seconds = keys.interval_seconds.map_or(60, |it| it.0).min(YEAR_SECONDS);
        let triggers = Triggers {
            seconds,
            emergency_seconds: keys.emergency_interval_seconds.map_or(5, |it| it.0).min(seconds),
            metres: keys.distance_metres.map_or(100, |it| it.0),
        };
        let keep_seconds = keys.keep_seconds.map(|it| it.0.min(YEAR_SECONDS));
        if keep_seconds.is_some_and(|keep| keep < seconds) {
            let cause =
                "[location]: keep-seconds is below interval-seconds, so devices are lost between reports".into();
            self.warnings.push(Finding { fault: false, line, cause });
        }
        let margin_metres = keys.margin_metres.map_or(30, |it| it.0);
        self.tracking = Some(Tracking { triggers, keep_seconds, margin_metres, nearby_metres: None });
    }

    fn policy(&mut self, keys: PolicyKeys, line: u32) {
        let default = Policy::default();
        self.settings.policy = Policy {
            assert_server: keys.forwarded_identity == Some(Forwarded::Server),
            emergency_beyond_n2: keys.emergency_beyond_n2,
            cancellation_retry_seconds: keys
                .cancellation_retry_seconds
                .map_or(default.cancellation_retry_seconds, |it| it.0),
            audit_days: keys.audit_retention_days.map_or(default.audit_days, |it| it.0),
        };
        let default = protection::Policy::default();
        self.protection = protection::Policy {
            is_required: keys.protection == Some(Protection::Required),
            skew_seconds: keys.upload_skew_seconds.map_or(default.skew_seconds, |it| it.0.min(u32::MAX.into())),
            uploads_per_second: keys.uploads_per_second.map_or(default.uploads_per_second, |it| it.0),
        };
        self.nearby = keys.nearby_metres.filter(|metres| metres.0 > 0).map(|metres| (metres.0, line));
    }
}

fn uri(text: &str) -> Result<Uri> {
    Uri::parse(text.trim())
}

fn sip_address(text: &str) -> Result<String> {
    let address = text.trim();
    ensure!(uri(address).is_ok() && SipUri::split(address).is_some(), "{address:?} is not a SIP URI");
    Ok(address.to_owned())
}

fn domain(text: &str) -> Result<String> {
    let domain = text.trim();
    ensure!(matches!(host_and_port(domain), Some((_, None))), "{domain:?} is not a domain");
    Ok(domain.to_ascii_lowercase())
}

fn domain_or_uri(text: &str) -> Result<String> {
    domain(text).or_else(|_| Ok(uri(text)?.without_transport().to_string()))
}
