//! What an info body says, and what a client makes of it (TS 24.379 12.1.1.3).

use std::fmt;

use mcx_wire::xml::Element;

use super::cast::{Group, User};
use crate::prelude::*;

/// Something that a device shows until it is told otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subject {
    /// With no group, a one-to-one alert.
    Alert(Option<Group>, User),
    Emergency(Group),
    Peril(Group),
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Indicators {
    pub(super) alert: Option<bool>,
    pub(super) emergency: Option<bool>,
    pub(super) peril: Option<bool>,
    pub(super) originated_by: Option<User>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Carrier {
    Message,
    /// An INVITE that starts or joins a call.
    Invite,
    /// A re-INVITE, an INFO, or the answer to an INVITE.
    Dialog,
    Lmr,
}

/// The info body of a request or a response.
#[derive(Default)]
pub(super) struct Notification {
    pub(super) indicators: Indicators,
    pub(super) group: Option<Group>,
    pub(super) caller: Option<User>,
    /// `request-uri`.
    pub(super) addressee: Option<String>,
    pub(super) client: Option<String>,
    pub(super) is_receipt: bool,
}

impl Subject {
    pub(super) fn group(self) -> Option<Group> {
        match self {
            Self::Alert(group, _) => group,
            Self::Emergency(group) | Self::Peril(group) => Some(group),
        }
    }
}

impl Carrier {
    pub(super) fn is_call(self) -> bool {
        matches!(self, Self::Invite | Self::Dialog)
    }
}

impl Indicators {
    pub(super) const NONE: Self = Self { alert: None, emergency: None, peril: None, originated_by: None };

    pub(super) fn is_urgent(self) -> bool {
        [self.alert, self.emergency, self.peril].contains(&Some(true))
    }

    /// In a call, an emergency without an alert says alert-ind false, and cancels nothing.
    pub(super) fn alert_change(self, carrier: Carrier) -> Option<bool> {
        self.alert.filter(|stands| *stands || !carrier.is_call() || self.emergency != Some(true))
    }

    /// The group's states that it speaks of.
    pub(super) fn states(self, group: Option<Group>) -> impl Iterator<Item = (Subject, bool)> {
        let emergency = group.map(Subject::Emergency).zip(self.emergency);
        emergency.into_iter().chain(group.map(Subject::Peril).zip(self.peril))
    }

    /// The elements of an info body.
    pub(super) fn values(self) -> Vec<(&'static str, &'static str)> {
        let flags = [("emergency-ind", self.emergency), ("alert-ind", self.alert), ("imminentperil-ind", self.peril)];
        let flags = flags.into_iter().filter_map(|(name, flag)| Some((name, if flag? { "true" } else { "false" })));
        flags.chain(self.originated_by.map(|user| ("originated-by", user.id()))).collect()
    }
}

impl fmt::Debug for Indicators {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let values: Vec<_> = self.values().into_iter().map(|(name, value)| format!("{name}={value}")).collect();
        write!(formatter, "[{}]", values.join(" "))
    }
}

impl Notification {
    pub(super) fn read(message: &Message) -> Self {
        let mut notification = Self::default();
        for root in message.documents().iter() {
            notification.take(root);
        }
        notification
    }

    fn take(&mut self, element: &Element) {
        let text = element.children.first().unwrap_or(element).text.as_str();
        let flag = || Some(text.parse().expect("true or false"));
        match element.name.trim_start_matches("mcptt-").trim_start_matches("mcdata-").trim_start_matches("mcvideo-") {
            "alert-ind" => self.indicators.alert = flag(),
            "emergency-ind" => self.indicators.emergency = flag(),
            "imminentperil-ind" => self.indicators.peril = flag(),
            "originated-by" => self.indicators.originated_by = Some(User::with_id(text)),
            "alert-ind-rcvd" | "emergency-ind-rcvd" => self.is_receipt |= flag() == Some(true),
            "calling-group-id" => self.group = Some(Group::with_id(text)),
            "calling-user-id" => self.caller = User::calling(text),
            "request-uri" => self.addressee = Some(text.to_owned()),
            "client-id" => self.client = Some(text.to_owned()),
            _ => {
                for child in &element.children {
                    self.take(child);
                }
            }
        }
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.indicators != Indicators::NONE {
            write!(formatter, " {}{:?}", if self.is_receipt { "receipt " } else { "" }, self.indicators)?;
        }
        if let Some(group) = self.group {
            write!(formatter, " in {group:?}")?;
        }
        if let Some(user) = self.caller {
            write!(formatter, " from {user:?}")?;
        }
        for id in self.addressee.iter().chain(&self.client) {
            write!(formatter, " for {id}")?;
        }
        Ok(())
    }
}
