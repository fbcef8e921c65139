//! Reads the configuration's tables into [`Settings`] and static bindings.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use mcx_contract::site::{Finding, Reading, Setting, Table, Value};
use mcx_syntax::Uri;
use mcx_syntax::uri::{SipUri, host_and_port};
use mcx_wire::Service;

use super::protection::{POLICY_KEY, Policy};
use super::settings::{Iwf, Partner, Roles, Settings};
use super::tracking::Tracking;
use super::{PHONES_KEY, SETTINGS_KEY, StaticBinding, define, static_bindings_key, static_identity_key};

pub(crate) fn read(tables: &[Table]) -> Reading {
    let mut reader = Reader::default();
    for table in tables {
        if let Err(error) = reader.table(table) {
            reader.fault(table.line, &format!("[{}]", table.name), &error);
        }
    }
    let Reader { settings, protection, bindings, owners, phones, tracking, nearby, mut findings } = reader;
    if settings.identities().next().is_none() {
        let cause = "no service is on: add [mcptt], [mcdata], [mcvideo] or [iwf]".into();
        findings.push(Finding { fault: false, line: 0, cause });
    }
    let mut definitions = vec![define(SETTINGS_KEY.into(), &settings, "the settings".into(), 0)];
    if protection != Policy::default() {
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
    protection: Policy,
    bindings: BTreeMap<Uri, Vec<StaticBinding>>,
    /// The user of each identity, and the line that says so.
    owners: BTreeMap<Uri, (Uri, u32)>,
    phones: BTreeMap<Uri, Uri>,
    tracking: Option<Tracking>,
    /// `policy.nearby-metres`, and the line of its table.
    nearby: Option<(u64, u32)>,
    findings: Vec<Finding>,
}

impl Reader {
    fn fault(&mut self, line: u32, subject: &str, error: &anyhow::Error) {
        self.findings.push(Finding { fault: true, line, cause: format!("{subject}: {error:#}") });
    }

    /// Reads every setting, and says whether all were sound.
    fn each(&mut self, table: &Table, mut read: impl FnMut(&str, &Value) -> Result<()>) -> bool {
        let before = self.findings.len();
        for Setting { key, line, value } in &table.settings {
            if let Err(error) = read(key, value) {
                self.fault(*line, &format!("{}.{key}", table.name), &error);
            }
        }
        self.findings.len() == before
    }

    fn table(&mut self, table: &Table) -> Result<()> {
        match table.name.as_str() {
            "binding" => self.binding(table),
            "partner" => self.partner(table),
            "iwf" => self.iwf(table),
            "location" => self.location(table),
            "policy" => self.policy(table),
            name => {
                let service = name.parse().ok().context("there is no such table")?;
                let mut roles = Roles::default();
                self.each(table, |key, value| role(&mut roles, key, value));
                self.settings.services.insert(service, roles);
                Ok(())
            }
        }
    }

    fn binding(&mut self, table: &Table) -> Result<()> {
        let (mut user, mut identity, mut contact, mut is_phone) = (None, None, None, false);
        let sound = self.each(table, |key, value| {
            match key {
                "user" => user = Some(uri(value)?),
                "identity" => identity = Some(uri(value)?),
                "contact" => contact = Some(sip_address(value)?),
                "kind" if ["client", "phone"].contains(&text(value)?) => is_phone = text(value)? == "phone",
                "kind" => bail!("it must be \"client\" or \"phone\""),
                _ => bail!("there is no such key; use user, identity, contact or kind"),
            }
            Ok(())
        });
        if sound {
            let (user, identity) = (user.context("user is missing")?, identity.context("identity is missing")?);
            if let Some((other, line)) = self.owners.get(&identity.as_identity()) {
                ensure!(*other == user, "{identity} is already bound to {other}, on line {line}");
                let earlier = self.bindings[&user].iter().find(|it| it.identity.is_same_identity(&identity));
                let was_phone = earlier.is_some_and(|it| self.phones.contains_key(&it.identity));
                ensure!(was_phone == is_phone, "{identity} is bound with another kind on line {line}");
                return Ok(());
            }
            self.phones.extend(is_phone.then(|| (identity.clone(), user.clone())));
            self.owners.insert(identity.as_identity().into_owned(), (user.clone(), table.line));
            self.bindings
                .entry(user)
                .or_insert_with(|| Vec::with_capacity(1))
                .push(StaticBinding { identity, contact });
        }
        Ok(())
    }

    fn partner(&mut self, table: &Table) -> Result<()> {
        let (mut name, mut asserted, mut next_hop) = (None, None, None);
        let mut services = BTreeMap::<Service, Roles>::new();
        let sound = self.each(table, |key, value| {
            match (key, key.split_once('.'), value) {
                ("domain", ..) => name = Some(domain(text(value)?)?),
                ("next-hop", ..) => next_hop = Some(sip_address(value)?),
                ("asserted", _, Value::Texts(all)) => {
                    asserted = Some(all.iter().map(|one| speaker(one)).collect::<Result<_>>()?);
                }
                ("asserted", ..) => bail!("it must be a list of domains or URIs"),
                (_, Some((service, key)), _) => role(services.entry(service.parse()?).or_default(), key, value)?,
                _ => bail!("there is no such key; use domain, asserted, next-hop or a service's table"),
            }
            Ok(())
        });
        if sound {
            let domain = name.context("domain is missing")?;
            let asserted = asserted.unwrap_or_else(|| vec![domain.clone()]);
            self.settings.partners.push(Partner { domain, services, asserted, next_hop });
        }
        Ok(())
    }

    fn iwf(&mut self, table: &Table) -> Result<()> {
        let (mut name, mut identity) = (None, None);
        let sound = self.each(table, |key, value| {
            match key {
                "domain" => name = Some(domain(text(value)?)?),
                "identity" => identity = Some(uri(value)?),
                _ => bail!("there is no such key; use domain or identity"),
            }
            Ok(())
        });
        if sound {
            let domain = name.context("domain is missing")?;
            let identity = identity.map_or_else(|| Uri::parse(&format!("sip:iwf@{domain}")), Ok)?;
            self.settings.iwf = Some(Iwf { domain, identity });
        }
        Ok(())
    }

    fn location(&mut self, table: &Table) -> Result<()> {
        const YEAR_SECONDS: u64 = 365 * 86_400;
        let mut tracking = Tracking::default();
        self.each(table, |key, value| {
            match key {
                "interval-seconds" => tracking.triggers.seconds = positive(value)?.min(YEAR_SECONDS),
                "emergency-interval-seconds" => tracking.triggers.emergency_seconds = positive(value)?,
                "distance-metres" => tracking.triggers.metres = metres(value)?,
                "keep-seconds" => tracking.keep_seconds = Some(positive(value)?.min(YEAR_SECONDS)),
                "margin-metres" => tracking.margin_metres = metres(value)?,
                _ => bail!(
                    "there is no such key; use interval-seconds, emergency-interval-seconds, distance-metres, \
                     keep-seconds or margin-metres"
                ),
            }
            Ok(())
        });
        let triggers = &mut tracking.triggers;
        triggers.emergency_seconds = triggers.emergency_seconds.min(triggers.seconds);
        if tracking.keep_seconds.is_some_and(|seconds| seconds < triggers.seconds) {
            let cause =
                "[location]: keep-seconds is below interval-seconds, so devices are lost between reports".into();
            self.findings.push(Finding { fault: false, line: table.line, cause });
        }
        self.tracking = Some(tracking);
        Ok(())
    }

    fn policy(&mut self, table: &Table) -> Result<()> {
        let mut nearby = 0;
        let (mut policy, mut protection) = (std::mem::take(&mut self.settings.policy), Policy::default());
        self.each(table, |key, value| {
            match (key, value) {
                ("forwarded-identity", Value::Text(who)) if who == "user" || who == "server" => {
                    policy.assert_server = who == "server";
                }
                ("forwarded-identity", _) => bail!("it must be \"user\" or \"server\""),
                ("emergency-beyond-n2", Value::Flag(flag)) => policy.emergency_beyond_n2 = *flag,
                ("emergency-beyond-n2", _) => bail!("it must be true or false"),
                ("cancellation-retry-seconds", _) => policy.cancellation_retry_seconds = positive(value)?,
                ("audit-retention-days", Value::Integer(days @ 0..)) => policy.audit_days = days.unsigned_abs(),
                ("audit-retention-days", _) => bail!("it must be a number of days, or 0 for no audit trail"),
                ("protection", Value::Text(word)) if word == "optional" || word == "required" => {
                    protection.is_required = word == "required";
                }
                ("protection", _) => bail!("it must be \"optional\" or \"required\""),
                ("nearby-metres", _) => nearby = metres(value)?,
                ("upload-skew-seconds", _) => protection.skew_seconds = positive(value)?.min(u32::MAX.into()),
                ("uploads-per-second", _) => protection.uploads_per_second = positive(value)?,
                _ => bail!("there is no such key"),
            }
            Ok(())
        });
        (self.settings.policy, self.protection) = (policy, protection);
        self.nearby = (nearby > 0).then_some((nearby, table.line));
        Ok(())
    }
}

fn role(roles: &mut Roles, key: &str, value: &Value) -> Result<()> {
    match key {
        "participating" => roles.participating = Some(uri(value)?),
        "controlling" => roles.controlling = Some(uri(value)?),
        _ => bail!("there is no such key; use participating or controlling"),
    }
    Ok(())
}

fn text(value: &Value) -> Result<&str> {
    if let Value::Text(text) = value { Ok(text.trim()) } else { bail!("it must be text, in quotes") }
}

fn positive(value: &Value) -> Result<u64> {
    if let Value::Integer(number @ 1..) = value {
        Ok(number.unsigned_abs())
    } else {
        bail!("it must be a number above 0")
    }
}

fn metres(value: &Value) -> Result<u64> {
    if let Value::Integer(number @ 0..) = value {
        Ok(number.unsigned_abs())
    } else {
        bail!("it must be a number of metres")
    }
}

fn uri(value: &Value) -> Result<Uri> {
    Uri::parse(text(value)?)
}

fn sip_address(value: &Value) -> Result<String> {
    let address = text(value)?;
    ensure!(uri(value).is_ok() && SipUri::split(address).is_some(), "{address:?} is not a SIP URI");
    Ok(address.to_owned())
}

fn domain(text: &str) -> Result<String> {
    ensure!(matches!(host_and_port(text), Some((_, None))), "{text:?} is not a domain");
    Ok(text.to_ascii_lowercase())
}

fn speaker(text: &str) -> Result<String> {
    domain(text).or_else(|_| Ok(Uri::parse(text)?.without_transport().to_string()))
}
