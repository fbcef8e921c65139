//! Subjects: what a device shows until it is told otherwise.

use std::fmt;

use mcx_syntax::Uri;
use mcx_wire::documents::Priority;
use mcx_wire::{Field, Info, Service};
use serde::{Deserialize, Serialize};

use crate::stored::key_of;

/// Names a subject, ours or a partner's.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct SubjectId {
    pub(crate) service: Service,
    /// A group, or the user at whom a one-to-one alert is aimed.
    pub(crate) target: Uri,
    pub(crate) kind: Kind,
}

/// In the order in which subjects lead a notification that tells of several.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// The alert of this user.
    Alert(Uri),
    Emergency,
    ImminentPeril,
}

impl Kind {
    pub(crate) const STATES: [Self; 2] = [Self::Emergency, Self::ImminentPeril];

    /// Those that a body says stand, with its alert taken as this user's.
    pub(crate) fn raised_in(info: &Info, originator: &Uri) -> impl Iterator<Item = Self> {
        let kinds = Self::STATES.into_iter().chain([Self::Alert(originator.clone())]);
        kinds.filter(|kind| info.flag(kind.indicator()) == Some(true))
    }

    /// The element that tells of it.
    pub(crate) fn indicator(&self) -> Field {
        match self {
            Self::Alert(_) => Field::Alert,
            Self::Emergency => Field::Emergency,
            Self::ImminentPeril => Field::ImminentPeril,
        }
    }

    /// What it gives a group's calls while it stands.
    pub(crate) fn priority(&self) -> Priority {
        match self {
            Self::Alert(_) => Priority::Normal,
            Self::Emergency => Priority::Emergency,
            Self::ImminentPeril => Priority::ImminentPeril,
        }
    }

    pub(crate) fn name(&self) -> &str {
        match self {
            Self::Alert(originator) => originator.as_str(),
            Self::Emergency => "emergency",
            Self::ImminentPeril => "peril",
        }
    }

    pub(crate) fn parse(name: &str) -> Option<Self> {
        Self::STATES.into_iter().find(|state| state.name() == name).or_else(|| name.parse().ok().map(Self::Alert))
    }
}

const AD_HOC_PREFIX: &str = "sip:adhoc-";
const AD_HOC_DIGITS: usize = 16;

/// `unique` is what `Context::unique` gives.
pub(crate) fn ad_hoc_group(unique: &str, domain: Option<&str>) -> Uri {
    let named = |domain| Uri::parse(&format!("{AD_HOC_PREFIX}{unique}@{domain}")).ok();
    domain.and_then(named).or_else(|| named("mcx.invalid")).expect("hexadecimal digits make a user part")
}

/// Its form alone tells, so an ad hoc alert is known for one after its record has gone, or been damaged.
pub(crate) fn is_ad_hoc_group(group: &Uri) -> bool {
    let name = group.as_str().strip_prefix(AD_HOC_PREFIX).and_then(|rest| rest.split_once('@'));
    name.is_some_and(|(it, _)| it.len() == AD_HOC_DIGITS && it.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

impl SubjectId {
    pub(crate) fn new(service: Service, target: &Uri, kind: Kind) -> Self {
        Self { service, target: target.clone(), kind }
    }

    pub(crate) fn alert(service: Service, target: &Uri, originator: &Uri) -> Self {
        Self::new(service, target, Kind::Alert(originator.clone()))
    }

    /// Another subject of the same target.
    pub(crate) fn beside(&self, kind: Kind) -> Self {
        Self::new(self.service, &self.target, kind)
    }

    pub(crate) fn originator(&self) -> Option<&Uri> {
        if let Kind::Alert(originator) = &self.kind { Some(originator) } else { None }
    }

    /// Whether it is an alert whose group was made for it.
    pub(crate) fn is_ad_hoc(&self) -> bool {
        self.originator().is_some() && is_ad_hoc_group(&self.target)
    }

    /// The key of one of its records: this word, and then what `Display` writes.
    pub(crate) fn key(&self, kind: &str) -> String {
        key_of(&[kind, self.service.as_str(), self.target.as_str(), self.kind.name()])
    }

    /// Takes the three words that `Display` writes.
    pub(crate) fn parse<'a>(words: &mut impl Iterator<Item = &'a str>) -> Option<Self> {
        let service = words.next()?.parse().ok()?;
        let target = words.next()?.parse().ok()?;
        Some(Self { service, target, kind: Kind::parse(words.next()?)? })
    }
}

impl fmt::Display for SubjectId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {} {}", self.service, self.target, self.kind.name())
    }
}

/// What a controlling function confirms to the client that sent it a MESSAGE (6.3.7.1.5).
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Receipt {
    /// The controlling function's identity.
    pub(crate) sender: Uri,
    pub(crate) names_group: bool,
    /// Echoed from the request.
    pub(crate) client_id: Option<String>,
    pub(crate) alert: Option<bool>,
    /// The states that the request asked about. One that has changed by the time of sending is left out.
    pub(crate) states: Vec<(Kind, bool)>,
}

impl Receipt {
    /// For an alert that this client has raised.
    pub(crate) fn of_raised(sender: &Uri, names_group: bool, client: &str) -> Self {
        let client_id = Some(client.to_owned()).filter(|id| !id.is_empty());
        Self { sender: sender.clone(), names_group, client_id, alert: Some(true), states: Vec::new() }
    }

    /// What it says of the subject that it belongs to.
    pub(crate) fn stands(&self) -> bool {
        self.alert.or(self.states.first().map(|(_, stands)| *stands)).unwrap_or_default()
    }

    pub(crate) fn read(sender: &Uri, info: &Info) -> Self {
        let states = Kind::STATES.into_iter().filter_map(|state| info.flag(state.indicator()).map(|it| (state, it)));
        Self {
            sender: sender.clone(),
            names_group: info.text(Field::CallingGroup).is_some(),
            client_id: info.text(Field::ClientId).map(str::to_owned),
            alert: info.flag(Field::Alert),
            states: states.collect(),
        }
    }
}
