//! What a client makes of a MESSAGE about an ad hoc alert, an area, or its location configuration.

use anyhow::Result;
use mcx_syntax::{Message, Uri};
use mcx_wire::location::{self, Position, Triggers};
use mcx_wire::{Body, Extension, Field, Info};

use crate::{AlertState, Client};

/// Something to show the user, or to act on.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct News {
    /// What has happened.
    pub topic: Topic,
    /// The ad hoc group, or the group whose area it is.
    pub group: Option<Uri>,
    /// Whose alert it is.
    pub user: Option<Uri>,
    /// The originator's mission critical organisation.
    pub organisation: Option<String>,
    /// The originator's functional alias.
    pub alias: Option<Uri>,
    /// Where the originator is.
    pub position: Option<Position>,
    /// Whom the alert is for.
    pub criteria: Option<String>,
    /// Why.
    pub reason: Option<String>,
}

/// The kinds of [`News`].
#[derive(Clone, Debug, PartialEq)]
pub enum Topic {
    /// An ad hoc alert is for this client; or with false, it is no longer, or has been cancelled.
    AdHocAlert(bool),
    /// The server has this client's request, and the alert stands or does not.
    Receipt(bool),
    /// The server has changed the criteria, as this client asked.
    Modified,
    /// All participants, and those who have yet to acknowledge.
    Participants(Vec<Uri>, Vec<Uri>),
    /// The client has entered an emergency alert area, or with false has left it.
    AlertArea(bool),
    /// The same for a group's geographic area.
    GroupArea(bool),
    /// When to report. None is never.
    Configuration(Option<Triggers>),
}

impl Client {
    /// None for any other request, which is then for [`Client::receive`]. An error changes no state.
    pub fn receive_news(&mut self, request: &Message) -> Result<Option<News>> {
        let body = Body::parse(&request.headers, &request.body)?;
        let service = self.identity.service;
        let info = Info::find(&body)?.filter(|info| info.service == service).unwrap_or(Info::new(service));
        let location = location::find(&body, service);
        let configuration =
            || location.as_ref().and_then(|part| Triggers::from_xml(&part.bytes)).map(Topic::Configuration);
        let Some(topic) = topic(&info)?.or_else(configuration) else { return Ok(None) };
        let area_group = info.extension(Extension::AreaGroup).map(mcx_wire::xml::identity).transpose()?;
        let news = News {
            topic,
            group: info.uri(Field::CallingGroup)?.or(info.uri(Field::AssociatedGroup)?).or(area_group),
            user: info.uri(Field::OriginatedBy)?.or(info.uri(Field::CallingUser)?),
            organisation: info.text(Field::Organisation).map(str::to_owned),
            alias: info.uri(Field::FunctionalAlias)?,
            position: location.and_then(|part| Position::from_xml(&part.bytes)),
            criteria: info.extension(Extension::Criteria).map(str::to_owned),
            reason: info.extension(Extension::Reason).map(str::to_owned),
        };
        let is_anothers = info.text(Field::ClientId).is_some_and(|id| id != self.identity.client);
        if matches!(news.topic, Topic::Receipt(_)) && is_anothers {
            return Ok(None);
        }
        self.follow(&news);
        Ok(Some(news))
    }

    /// A receipt may overtake the 200 that names the group.
    fn follow(&mut self, News { topic, group, .. }: &News) {
        let is_own = self.ad_hoc_group == *group;
        match (topic, self.ad_hoc_alert) {
            (Topic::Receipt(true), AlertState::ConfirmPending) if is_own || self.ad_hoc_group.is_none() => {
                self.ad_hoc_alert = AlertState::Initiated;
                self.ad_hoc_group.clone_from(group);
            }
            (Topic::Receipt(false) | Topic::AdHocAlert(false), _) if is_own => {
                self.in_emergency &= self.ad_hoc_alert != AlertState::CancelPending;
                self.ad_hoc_alert = AlertState::NoAlert;
                self.ad_hoc_group = None;
            }
            _ => {}
        }
    }
}

/// A notification may have `<alert-ind>` too, so these come first.
fn topic(info: &Info) -> Result<Option<Topic>> {
    let is_receipt = info.extension_flag(Extension::AdHocAlertReceived)? == Some(true);
    let unacknowledged = info.extension_list(Extension::Unacknowledged).unwrap_or_default();
    let topics = [
        (info.extension(Extension::Answers) == Some(Extension::MODIFICATION)).then_some(Topic::Modified),
        info.extension_list(Extension::Participants).map(|all| Topic::Participants(all, unacknowledged)),
        info.extension_flag(Extension::AdHocAlert)?.map(if is_receipt { Topic::Receipt } else { Topic::AdHocAlert }),
        info.extension_flag(Extension::AlertArea)?.map(Topic::AlertArea),
        info.extension_flag(Extension::GroupArea)?.map(Topic::GroupArea),
    ];
    Ok(topics.into_iter().flatten().next())
}
