//! The controlling function, which owns groups. The IWF's controlling role (TS 29.582, X.2) is the same code.

pub(crate) mod affiliation;
pub(crate) mod alert;
pub(crate) mod audience;
pub(crate) mod authorisation;
pub(crate) mod cancellation;
pub(crate) mod group_state;
pub(crate) mod late_alert;
pub(crate) mod roster;
pub(crate) mod standing;

use mcx_syntax::Uri;
use mcx_wire::headers::accepts;
use mcx_wire::{Field, Info, Service};

use crate::answer::{Answer, Refusable, warning};
use crate::context::Context;
use crate::delivery::{Addressee, route};
use crate::incoming::{Incoming, client_id};
use crate::notice::Location;
use crate::site::{GroupDocument, UserProfile};
use crate::{participating, trust};

/// A "SIP MESSAGE request for emergency notification", on its way to a controlling function.
pub(crate) struct Notification {
    pub(crate) info: Info,
    pub(crate) location: Option<Location>,
    /// Its Accept-Contact names the service.
    pub(crate) names_service: bool,
    /// A resource list names its target.
    pub(crate) names_user: bool,
    pub(crate) caller: Uri,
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

    /// The affiliated members of the group, or the user.
    fn audience(&self, cx: &Context, service: Service) -> std::rc::Rc<[Addressee]> {
        match self {
            Self::Group(group) => audience::of(cx, service, group),
            Self::User(user) => route::resolve_one(cx, service, user, "").into(),
        }
    }
}

impl Notification {
    /// Reads all that the procedures will need, so that bad input is refused before anything is written.
    pub(crate) fn read(request: &Incoming, caller: Uri, profile: Option<UserProfile>) -> Refusable<Self> {
        let info = request.required_info()?;
        info.uri(Field::FunctionalAlias)?;
        let listed = mcx_wire::parts::listed_user(&request.body)?;
        Ok(Self {
            names_user: listed.is_some(),
            location: Location::find(&request.body, request.service),
            names_service: accepts(request.headers, request.service),
            client: client_id(info.text(Field::ClientId).unwrap_or_default())?,
            target: match listed {
                Some(user) => user,
                None => info.required_uri(Field::RequestUri)?,
            },
            originated_by: info.uri(Field::OriginatedBy)?,
            info: info.clone(),
            caller,
            profile,
        })
    }

    pub(crate) fn service(&self) -> Service {
        self.info.service
    }

    /// Whether the target is a user, and not a group.
    pub(crate) fn is_one_to_one(&self, cx: &Context) -> bool {
        let kind = self.info.text(Field::SessionType).or(self.info.text(Field::RequestType)).unwrap_or_default();
        let is_known_user = || {
            participating::serves(cx, self.service(), &self.target)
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
                || is_known_user())
    }

    /// 6.3.7.1.5: the start of the receipt. It echoes the client ID of the request.
    fn receipt(&self, target: &Target) -> Info {
        Info::new(self.service())
            .with_optional(Field::CallingGroup, target.group())
            .with_optional(Field::ClientId, self.info.text(Field::ClientId))
    }

    fn sender(&self, cx: &Context) -> Vec<Addressee> {
        route::resolve_one(cx, self.service(), &self.caller, &self.client)
    }
}

/// A notification from a partner's participating function.
pub(crate) fn receive(cx: &Context, request: &Incoming) -> Refusable {
    let caller = partners_user(cx, request)?;
    let profile = cx.site.profile(request.service, &caller, None);
    let notification = Notification::read(request, caller, profile)?;
    handle(cx, &request.addressee, &notification)
}

/// The calling user of a request that must come from their own system.
pub(crate) fn partners_user(cx: &Context, request: &Incoming) -> Refusable<Uri> {
    trust::require_server(cx, request)?;
    let caller = request.required_info()?.required_uri(Field::CallingUser)?;
    trust::require_partner(cx, request, &caller, cx.site.settings.user_home(request.service, &caller))?;
    Ok(caller)
}

/// The document of a group that this system owns.
pub(crate) fn owned_group(cx: &Context, service: Service, id: &Uri) -> Option<GroupDocument> {
    cx.site.settings.group_home(service, id).filter(|home| home.is_here()).and_then(|_| cx.site.group(id))
}

/// 16.2.3.1 step 2, and what the request is aimed at.
pub(crate) fn target(cx: &Context, request: &Notification) -> Refusable<Target> {
    let service = request.service();
    if !request.names_service {
        cx.note("16.2.3.1 step 2", format_args!("Accept-Contact lacks the ICSI {}", service.names().icsi));
        return Err(Answer::refusal(403, format!("Accept-Contact does not name the {service} service")));
    }
    match owned_group(cx, service, &request.target) {
        Some(group) => Ok(Target::Group(group)),
        None if request.is_one_to_one(cx) => Ok(Target::User(request.target.clone())),
        None => {
            cx.note("16.2.3.1", format_args!("no group document has <list-service uri=\"{}\">", request.target));
            Err(Answer::refusal(404, warning::UNKNOWN_GROUP))
        }
    }
}

/// 16.2.3.1 and TS 29.582 X.2.1, steps 2 to 4. `identity` is the controlling function's own.
pub(crate) fn handle(cx: &Context, identity: &Uri, request: &Notification) -> Refusable {
    let target = target(cx, request)?;
    match request.info.flag(Field::Alert) {
        Some(true) => alert::raise(cx, identity, request, &target)?,
        Some(false) => cancellation::cancel(cx, identity, request, &target)?,
        None => cancellation::cancel_state(cx, identity, request, &target)?,
    }
    Ok(Answer::ok().asserted_by(identity))
}
