//! Group documents: TS 24.481 7.2, with the rules of RFC 4745.

use std::collections::BTreeMap;
use std::time::Duration;

use mcx_syntax::Uri;
use serde::{Deserialize, Serialize};

use super::any_true;
use crate::Service;
use crate::xml::{Element, Fault};

/// A group, for all services.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Group {
    /// Its ID.
    pub id: Uri,
    /// `preconfigured-group-use-only`.
    pub preconfigured_only: bool,
    /// `on-network-disabled`.
    pub disabled: bool,
    /// How long its in-progress emergency state lasts.
    pub emergency_timeout: Option<Duration>,
    /// How long its in-progress imminent peril state lasts.
    pub peril_timeout: Option<Duration>,
    /// Sorted.
    members: Vec<Uri>,
    /// For a service in which some member has another ID.
    members_by_service: BTreeMap<Service, Vec<Uri>>,
    rules: Vec<Rule>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Rule {
    /// None is every member.
    identities: Option<Vec<Identities>>,
    allowed: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Identities {
    One(Uri),
    Many { domain: Option<String>, except: Vec<Identities> },
}

impl Group {
    /// The most members that a group may have.
    const MAX_MEMBERS: usize = 10_000;

    pub(super) fn read(list: &Element, warnings: &mut Vec<Fault>) -> Result<Self, Fault> {
        let entries = list.all(&["list", "entry"]);
        if entries.len() > Self::MAX_MEMBERS {
            return Err(list.fault(&format!("has more than the limit of {} members", Self::MAX_MEMBERS)));
        }
        for unread in ["external", "entry-ref", "list"].into_iter().flat_map(|name| list.all(&["list", name])) {
            warnings.push(unread.fault("is not followed; only <entry> elements are members"));
        }
        let members = member_ids(&entries, None)?;
        let mut members_by_service = BTreeMap::new();
        for service in Service::ALL {
            let ids = member_ids(&entries, Some(&format!("{service}-{service}-id")))?;
            members_by_service.extend((ids != members).then_some((service, ids)));
        }
        let timeout = |state: &str| {
            list.find(&[&format!("on-network-in-progress-{state}-state-cancellation-timeout")])
                .map(duration)
                .transpose()
        };
        Ok(Self {
            id: list.uri_attribute("uri")?,
            preconfigured_only: any_true(list.all(&["preconfigured-group-use-only"]))?,
            disabled: match list.find(&["on-network-disabled"]) {
                Some(element) => element.text.is_empty() || element.boolean()?,
                None => false,
            },
            emergency_timeout: timeout("emergency")?,
            peril_timeout: timeout("imminent-peril")?,
            members,
            members_by_service,
            rules: read_rules(list)?,
        })
    }

    /// A group that exists only for a time, as far as one member's request needs it. It has no rules.
    pub fn without_document(id: Uri, member: Uri) -> Self {
        Self {
            id,
            preconfigured_only: false,
            disabled: false,
            emergency_timeout: None,
            peril_timeout: None,
            members: vec![member],
            members_by_service: Default::default(),
            rules: Vec::new(),
        }
    }

    /// Its members' IDs in a service.
    pub fn members(&self, service: Service) -> &[Uri] {
        self.members_by_service.get(&service).unwrap_or(&self.members)
    }

    /// Whether a user is a member.
    pub fn has_member(&self, service: Service, user: &Uri) -> bool {
        self.members(service).binary_search(user).is_ok()
    }

    /// Whether a rule that applies to this user sets one of the actions of [`crate::Names`] to true.
    pub fn allows(&self, user: &Uri, action: &str) -> bool {
        let applies = |rule: &Rule| rule.identities.as_ref().is_none_or(|all| all.iter().any(|any| any.include(user)));
        !self.disabled && self.rules.iter().any(|rule| rule.allowed.iter().any(|name| name == action) && applies(rule))
    }
}

fn member_ids(entries: &[&Element], own_id: Option<&str>) -> Result<Vec<Uri>, Fault> {
    let id = |entry: &&Element| own_id.and_then(|name| entry.find(&[name])).unwrap_or(entry).uri_attribute("uri");
    let mut ids = entries.iter().map(id).collect::<Result<Vec<_>, _>>()?;
    ids.sort();
    ids.dedup();
    Ok(ids)
}

fn read_rules(list: &Element) -> Result<Vec<Rule>, Fault> {
    // TS 24.282 6.3.7.2.6 puts an action directly under list-service.
    let mut rules = vec![Rule { identities: None, allowed: allowed_actions(Some(list))? }];
    for rule in list.all(&["ruleset", "rule"]) {
        let identity = rule.find(&["conditions", "identity"]);
        let identities =
            identity.map(|identity| identity.children.iter().map(Identities::read).collect()).transpose()?;
        rules.push(Rule { identities, allowed: allowed_actions(rule.find(&["actions"]))? });
    }
    Ok(rules)
}

fn allowed_actions(parent: Option<&Element>) -> Result<Vec<String>, Fault> {
    let mut allowed = Vec::new();
    for names in Service::ALL.map(Service::names) {
        for action in [names.group_alert_action, names.group_emergency_action, names.group_peril_action] {
            if any_true(parent.map(|parent| parent.all(&[action])).unwrap_or_default())? {
                allowed.push(action.to_owned());
            }
        }
    }
    Ok(allowed)
}

impl Identities {
    fn read(element: &Element) -> Result<Self, Fault> {
        if !element.is("many") && element.attribute("domain").is_none() {
            return element.uri_attribute("id").map(Self::One);
        }
        let except = element.all(&["except"]).into_iter().map(Self::read).collect::<Result<_, _>>()?;
        Ok(Self::Many { domain: element.attribute("domain").map(str::to_ascii_lowercase), except })
    }

    fn include(&self, user: &Uri) -> bool {
        match self {
            Self::One(id) => id == user,
            Self::Many { domain, except } => {
                (domain.is_none() || domain.as_deref() == user.host()) && !except.iter().any(|any| any.include(user))
            }
        }
    }
}

/// An `xs:duration`. A month counts as 30 days.
fn duration(element: &Element) -> Result<Duration, Fault> {
    const DAY: f64 = 86_400.0;
    let seconds = |mut text: &str, units: [(char, f64); 3]| {
        let mut sum = 0.0;
        for (letter, unit) in units {
            if let Some((count, rest)) = text.split_once(letter) {
                sum += count.parse::<f64>().ok()? * unit;
                text = rest;
            }
        }
        text.is_empty().then_some(sum)
    };
    let read = || {
        let text = element.text.strip_prefix('P')?;
        let (date, time) = text.split_once('T').unwrap_or((text, ""));
        let date = seconds(date, [('Y', 365.0 * DAY), ('M', 30.0 * DAY), ('D', DAY)])?;
        Duration::try_from_secs_f64(date + seconds(time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)])?).ok()
    };
    read().ok_or_else(|| element.fault("is not a duration such as PT10M"))
}
