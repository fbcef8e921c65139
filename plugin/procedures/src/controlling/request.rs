//! A request as the controlling function reads it, and what it is aimed at.

use mcx_syntax::Uri;
use mcx_wire::headers::accepts;
use mcx_wire::{Attachment, Field, Info, Service};

use crate::event::Context;
use crate::event::change::{Change, ClientRef, Confirmation, Requester};
use crate::event::subject::{Kind, Receipt, SubjectId};
use crate::records::refusals::Refusal;
use crate::records::subject::Statement;
use crate::records::{subjects, users};
use crate::sip::incoming::{Incoming, client_id};
use crate::sip::location::Location;
use crate::sip::response::{Refusable, Response};
use crate::site::{GroupDocument, UserProfile};
use crate::trust::{Caller, content};

/// A MESSAGE or an INVITE on its way to a controlling function, with what the gate has let through.
pub(crate) struct ServiceRequest {
    pub(crate) info: Info,
    pub(crate) location: Option<Location>,
    pub(crate) attachments: Vec<Attachment>,
    /// Its Accept-Contact names the service.
    pub(crate) names_service: bool,
    /// A resource list names its target.
    pub(crate) names_user: bool,
    pub(crate) caller: Uri,
    /// The caller's public identity, if they are one of our subscribers.
    pub(crate) identity: Option<Uri>,
    /// The caller's.
    pub(crate) profile: Option<UserProfile>,
    /// Empty when the request names none.
    pub(crate) client: String,
    pub(crate) target: Uri,
    pub(crate) originated_by: Option<Uri>,
}

/// What an alert is aimed at.
#[derive(Clone)]
pub(crate) enum Target {
    Group(GroupDocument),
    User(Uri),
}

impl Target {
    pub(crate) fn id(&self) -> &Uri {
        match self {
            Self::Group(group) => &group.id,
            Self::User(user) => user,
        }
    }

    pub(crate) fn group(&self) -> Option<&Uri> {
        if let Self::Group(group) = self { Some(&group.id) } else { None }
    }
}

impl ServiceRequest {
    /// Reads all that the procedures will need, so that bad input is refused before anything is written.
    pub(crate) fn read(cx: &Context, request: &Incoming, caller: &Caller) -> Refusable<Self> {
        let info = request.required_info()?;
        let listed = mcx_wire::parts::listed_user(&request.body)?;
        Ok(Self {
            names_user: listed.is_some(),
            names_service: accepts(request.headers, request.service),
            ..Self::aimed_at(cx, request, caller, listed.map_or_else(|| info.required_uri(Field::RequestUri), Ok)?)?
        })
    }

    /// The same, where a dialog says what the request is aimed at.
    pub(crate) fn aimed_at(cx: &Context, request: &Incoming, caller: &Caller, target: Uri) -> Refusable<Self> {
        let info = content::request(cx, caller, request.info.as_ref().unwrap_or(&Info::new(request.service)))?;
        Ok(Self {
            location: Location::find(&request.body, request.service),
            attachments: content::attachments_of(request),
            names_service: true,
            names_user: false,
            caller: caller.user.clone(),
            identity: caller.identity.clone(),
            profile: caller.profile.clone(),
            client: client_id(info.text(Field::ClientId).unwrap_or_default())?,
            target,
            originated_by: info.uri(Field::OriginatedBy)?,
            info,
        })
    }

    pub(crate) fn service(&self) -> Service {
        self.info.service
    }

    /// Whether the target is a user, and not a group.
    pub(crate) fn is_one_to_one(&self, cx: &Context) -> bool {
        let kind = self.info.text(Field::SessionType).or(self.info.text(Field::RequestType)).unwrap_or_default();
        let is_known_user = || {
            users::exists(cx, self.service(), &self.target)
                || cx.site.profile(self.service(), &self.target, None).is_some()
        };
        let is_preconfigured = self.profile.as_ref().is_some_and(
            |profile| matches!(&profile.alert_user, mcx_wire::documents::Target::Only(user) if *user == self.target),
        );
        cx.site.group(&self.target).is_none()
            && (self.names_user
                || kind == "private"
                || kind.starts_with("one-to-one")
                || is_preconfigured
                || is_known_user()
                || subjects::find(cx, &self.one_to_one_alert()).is_some_and(|alert| !alert.is_for_group))
    }

    /// The alert that it raises or cancels, if its target is a user. The user at whom an alert was aimed addresses
    /// the cancellation to its originator.
    pub(crate) fn one_to_one_alert(&self) -> SubjectId {
        let originator = self.originator();
        SubjectId::alert(
            self.service(),
            if self.target == *originator { &self.caller } else { &self.target },
            originator,
        )
    }

    /// Whose alert it is about. Only a cancellation may be about another's.
    pub(crate) fn originator(&self) -> &Uri {
        self.originated_by.as_ref().filter(|_| self.info.flag(Field::Alert) == Some(false)).unwrap_or(&self.caller)
    }

    pub(crate) fn requester(&self, confirmation: Confirmation) -> Requester {
        let who = ClientRef { user: self.caller.clone(), client: self.client.clone(), identity: self.identity.clone() };
        Requester { who, confirmation }
    }

    /// What the members learn of it from the controlling function with this identity.
    pub(crate) fn statement(&self, cx: &Context, identity: &Uri) -> Statement {
        let alias = self.info.text(Field::FunctionalAlias).map(str::to_owned);
        Statement { alias, location: self.location.clone(), ..Statement::new(cx, identity, Some(&self.caller)) }
    }

    /// For a refusal that is not the response to the request. Nothing, unless that raised an alert.
    pub(crate) fn record_refusal(&self, cx: &Context, response: &Response) {
        if self.info.flag(Field::Alert) == Some(true) {
            let refusal = Refusal::new(cx, self.service(), self.caller.as_str(), Some(&self.target), response);
            refusal.at(self.location.as_ref()).record(cx);
        }
    }

    /// 6.3.7.1.5. It echoes the client ID of the request.
    pub(super) fn send_receipt(
        &self,
        cx: &Context,
        identity: &Uri,
        target: &Target,
        id: SubjectId,
        alert: Option<bool>,
        states: Vec<(Kind, bool)>,
    ) {
        let client_id = self.info.text(Field::ClientId).map(str::to_owned);
        let receipt =
            Receipt { sender: identity.clone(), names_group: target.group().is_some(), client_id, alert, states };
        cx.changed(Change::Receipt { id, to: self.requester(Confirmation::Receipt).who, receipt });
    }
}

/// The document of a group that this system owns.
pub(crate) fn owned_group(cx: &Context, service: Service, id: &Uri) -> Option<GroupDocument> {
    cx.site.settings.group_home(service, id).filter(|home| home.is_here()).and_then(|_| cx.site.group(id))
}

/// 16.2.3.1 step 2.
pub(super) fn require_service(cx: &Context, request: &ServiceRequest) -> Refusable<()> {
    let service = request.service();
    if !request.names_service {
        cx.note("16.2.3.1 step 2", format_args!("Accept-Contact lacks the ICSI {}", service.names().icsi));
        return Err(Response::refusal(403, format!("Accept-Contact does not name the {service} service")));
    }
    Ok(())
}
