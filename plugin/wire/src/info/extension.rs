//! The elements of `anyExt` for ad hoc alerts and for areas. A body keeps them as it keeps any element without a field.

use anyhow::{Context, Result, ensure};
use mcx_syntax::Uri;

use super::Info;
use crate::Service;
use crate::xml::{self, Attribute, Element};

/// An element, by its meaning.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Extension {
    /// True raises an ad hoc alert, and false cancels or withdraws it.
    AdHocAlert,
    /// Marks a receipt.
    AdHocAlertReceived,
    /// Whom an ad hoc alert is for.
    Criteria,
    /// Why, for people.
    Reason,
    /// What a request asks for.
    Asks,
    /// Which request a MESSAGE answers.
    Answers,
    /// The state of an ad hoc call.
    AdHocEmergency,
    /// An INVITE calls the group of an ad hoc alert.
    CallsAlerted,
    /// A list of all participants.
    Participants,
    /// A list of those who have yet to acknowledge.
    Unacknowledged,
    /// True on entering an emergency alert area.
    AlertArea,
    /// True on entering a group's geographic area.
    GroupArea,
    /// The group of that area.
    AreaGroup,
}

impl Extension {
    /// The value of [`Self::Asks`] and [`Self::Answers`] for a change of criteria.
    pub const MODIFICATION: &str = "ad-hoc-emergency-alert-participant-criteria-modification";

    /// The name of its element.
    pub fn name(self, service: Service) -> &'static str {
        match (self, service) {
            (Self::AdHocAlert, _) => "adhoc-alert-ind",
            (Self::AdHocAlertReceived, _) => "adhoc-alert-ind-rcvd",
            (Self::Criteria, Service::Mcptt) => "call-participants-criterias",
            (Self::Criteria, Service::Mcdata) => "comn-participants-criteria",
            (Self::Criteria, Service::Mcvideo) => "call-participants-criteria",
            (Self::Reason, _) => "adhoc-additional-information",
            (Self::Asks, _) => "req-type",
            (Self::Answers, _) => "resp-type",
            (Self::AdHocEmergency, _) => "adhoc-emergency-ind",
            (Self::CallsAlerted, _) => "adhoc-grp-emg-alert-grp-ind",
            (Self::Participants, _) => "adhoc-alert-participant-list",
            (Self::Unacknowledged, _) => "adhoc-alert-participant-not-ack-list",
            (Self::AlertArea, _) => "emergency-alert-area-ind",
            (Self::GroupArea, _) => "group-geo-area-ind",
            (Self::AreaGroup, _) => "associated-group-id",
        }
    }
}

fn leaf(name: &str, text: &str) -> Element {
    Element { name: name.into(), text: text.into(), ..Element::default() }
}

fn parent(name: &str, children: Vec<Element>) -> Element {
    Element { name: name.into(), children, ..Element::default() }
}

impl Info {
    /// Under the name that any service gives it.
    fn elements(&self, extension: Extension) -> impl Iterator<Item = &Element> {
        let is_meant = move |it: &&Element| Service::ALL.into_iter().any(|service| it.is(extension.name(service)));
        self.extensions.iter().chain(&self.outer_extensions).filter(is_meant)
    }

    /// Its value, wrapped or bare. An empty element counts as none.
    pub fn extension(&self, extension: Extension) -> Option<&str> {
        let mut values = self.elements(extension).map(|it| it.children.first().unwrap_or(it).text.as_str());
        values.find(|text| !text.is_empty())
    }

    /// An indicator, which must be readable if it is there.
    pub fn extension_flag(&self, extension: Extension) -> Result<Option<bool>> {
        let mut found = None;
        for element in self.elements(extension) {
            let flag = xml::boolean(&element.children.first().unwrap_or(element).text);
            let flag = flag.with_context(|| format!("<{}> is neither true nor false", element.name))?;
            ensure!(found.replace(flag).is_none_or(|earlier| earlier == flag), "<{}> has two values", element.name);
        }
        Ok(found)
    }

    /// The users of a list, but for those that cannot be read.
    pub fn extension_list(&self, extension: Extension) -> Option<Vec<Uri>> {
        let entries = self.elements(extension).next()?.all(&["entry", "uri-entry"]);
        Some(entries.into_iter().flat_map(|entry| xml::identity(&entry.text)).collect())
    }

    /// Adds a value, in the form of the service's schema.
    #[must_use]
    pub fn with_extension(mut self, extension: Extension, value: Option<impl ToString>) -> Self {
        let service = self.service;
        let name = extension.name(self.service);
        let Some(value) = value.map(|value| value.to_string()) else { return self };
        let element = match extension {
            Extension::AreaGroup if service != Service::Mcdata => {
                return self.with(super::Field::AssociatedGroup, value);
            }
            Extension::Asks | Extension::Answers => Element {
                attributes: vec![Attribute { name: "type".into(), value: "Normal".into(), ..Attribute::default() }],
                ..parent(name, vec![leaf(&format!("{service}String"), &value)])
            },
            _ => leaf(name, &value),
        };
        self.extensions.push(element);
        self
    }

    /// Adds a list of users.
    #[must_use]
    pub fn with_list<'a>(mut self, extension: Extension, users: impl IntoIterator<Item = &'a Uri>) -> Self {
        let entries = users.into_iter().map(|user| parent("entry", vec![leaf("uri-entry", user.as_str())]));
        self.extensions.push(parent(extension.name(self.service), entries.collect()));
        self
    }
}
