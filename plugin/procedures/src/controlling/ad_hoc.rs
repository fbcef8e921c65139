//! The ad hoc group emergency alert. Its originator gives criteria in place of a group, and we make the group.
//!
//! The text of TS 24.379 12.1A was not to be had. The elements are the schemas', and the steps another server's.

use mcx_contract::system::Level;
use mcx_syntax::Uri;
use mcx_wire::documents::AdHocPermission;
use mcx_wire::headers::warning as warning_header;
use mcx_wire::{Extension, Field, Info, Service};

use super::request::{ServiceRequest, require_service};
use super::{cancellation, trail};
use crate::counter::Counter;
use crate::event::Context;
use crate::event::change::{Change, Confirmation, Scope};
use crate::event::subject::{self, Receipt, SubjectId};
use crate::records::criteria::Criteria;
use crate::records::device_id::DeviceId;
use crate::records::device_notifications::{DeviceNotifications, Topic};
use crate::records::notices::{self, Canceller, Notice};
use crate::records::subject::{Statement, Subject};
use crate::records::{audit, participants, subjects, watches};
use crate::sip::response::{Refusable, Response, warning};

const STEP: &str = "ad hoc alert";
/// It goes to every participant. An alert is not refused for more, but cut.
const MAX_REASON_CHARACTERS: usize = 1000;

/// What a MESSAGE asks for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Action {
    Raise,
    Modify,
    Cancel,
}

impl Action {
    /// None for an ordinary alert or cancellation, though its client may write this element too.
    pub(crate) fn of(info: &Info) -> anyhow::Result<Option<Self>> {
        let kind = info.extension(Extension::Asks).or(info.text(Field::RequestType));
        let is_ordinary =
            [Field::Alert, Field::Emergency, Field::ImminentPeril].iter().any(|it| info.flag(*it).is_some());
        let names_ad_hoc_group =
            || named_group(info).is_ok_and(|it| it.is_some_and(|it| subject::is_ad_hoc_group(&it)));
        if is_ordinary && info.extension(Extension::AdHocAlert).is_none() {
            return Ok(None);
        }
        let is_for_group = || info.extension(Extension::Criteria).is_none() && info.text(Field::RequestUri).is_some();
        Ok(match info.extension_flag(Extension::AdHocAlert)? {
            _ if info.extension_flag(Extension::AdHocAlertReceived)? == Some(true) => None,
            Some(false) => (!is_ordinary || names_ad_hoc_group()).then_some(Self::Cancel),
            _ if kind == Some(Extension::MODIFICATION) => Some(Self::Modify),
            Some(true) => (info.flag(Field::Alert) != Some(true) || !is_for_group()).then_some(Self::Raise),
            None => None,
        })
    }
}

pub(crate) fn named_group(info: &Info) -> anyhow::Result<Option<Uri>> {
    Ok(info.uri(Field::RequestUri)?.or(info.uri(Field::CallingGroup)?))
}

/// `identity` is the controlling function's own, and the request's target if it names no group.
pub(crate) fn handle(cx: &Context, identity: &Uri, action: Action, request: &ServiceRequest) -> Refusable {
    require_service(cx, request)?;
    let id = match action {
        Action::Raise => raise(cx, identity, request)?,
        Action::Modify => modify(cx, request)?,
        Action::Cancel => cancel(cx, identity, request)?,
    };
    let criteria = subjects::ours(cx, &id).and_then(|alert| alert.criteria().map(|it| it.text.clone()));
    let body =
        Info::new(id.service).with(Field::CallingGroup, &id.target).with_extension(Extension::Criteria, criteria);
    Ok(Response::ok().asserted_by(identity).with_info(&body))
}

fn raise(cx: &Context, identity: &Uri, request: &ServiceRequest) -> Refusable<SubjectId> {
    let service = request.service();
    let user = &request.caller;
    let unraised = |refusal: Response| refusal.with_info(&indicator(service, false));
    require(cx, request, AdHocPermission::Raise).map_err(unraised)?;
    let criteria = read_criteria(cx, request).map_err(unraised)?;
    // A client that has missed the 200 does not know its group, and a second alert would stand for ever.
    let is_repeated =
        |it: &Subject| it.id.target == request.target || it.criteria().is_some_and(|it| it.items == criteria.items);
    let earlier = own_alerts(cx, request).into_iter().find(is_repeated);
    if cx.congested && earlier.is_some() {
        return Err(Response::congested(cx));
    }
    let id =
        earlier.as_ref().map_or_else(|| SubjectId::alert(service, &new_group(cx, identity), user), |it| it.id.clone());
    if earlier.as_ref().is_some_and(|earlier| narrows(earlier, &criteria)) {
        cx.changed(Change::Criteria { id: id.clone(), scope: Scope::Narrowed });
    }
    let organisation = request.profile.as_ref().and_then(|profile| profile.organisation.clone());
    audit::record_criteria(cx, audit::Event::Raised, &id, None, &criteria.text);
    subjects::update(cx, &id, true, |alert| {
        describe(alert, criteria, request.info.extension(Extension::Reason));
        trail::raise(cx, alert, Statement { organisation, ..request.statement(cx, identity) }, request);
        notices::give(cx, &Notice::Raised { alert, is_repeat: earlier.is_some() });
    });
    cx.count(Counter::AlertsRaised, 1);
    cx.log(Level::Info, format_args!("{service} ad hoc alert raised by {user} for {}", id.target));
    cx.changed(Change::Subject { id: id.clone(), requester: Some(request.requester(Confirmation::Receipt)) });
    send_receipt(cx, identity, request, &id, true);
    Ok(id)
}

pub(crate) fn new_group(cx: &Context, identity: &Uri) -> Uri {
    subject::ad_hoc_group(&cx.unique(), identity.host())
}

/// A request without a reason leaves the earlier one.
pub(crate) fn describe(alert: &mut Subject, criteria: Criteria, reason: Option<&str>) {
    let selection = alert.selection.get_or_insert_default();
    selection.criteria = criteria;
    selection.reason = reason.map(|it| it.chars().take(MAX_REASON_CHARACTERS).collect()).or(selection.reason.take());
}

/// A refusal leaves the alert as it was, and so says nothing of it.
fn modify(cx: &Context, request: &ServiceRequest) -> Refusable<SubjectId> {
    require(cx, request, AdHocPermission::Raise)?;
    let alert = alert_meant(cx, request)?.ok_or(Response::refusal(404, warning::UNKNOWN_GROUP))?;
    let id = &alert.id;
    let user = &request.caller;
    if id.originator() != Some(user) {
        return Err(Response::refusal(403, "only its originator may change an ad hoc alert's criteria"));
    }
    let criteria = read_criteria(cx, request)?;
    let scope = if narrows(&alert, &criteria) { Scope::Narrowed } else { Scope::All };
    cx.changed(Change::Criteria { id: id.clone(), scope });
    audit::record_criteria(cx, audit::Event::Modified, id, None, &criteria.text);
    subjects::update(cx, id, true, |alert| {
        describe(alert, criteria, request.info.extension(Extension::Reason));
        notices::give(cx, &Notice::Modified(alert));
    });
    cx.log(Level::Info, format_args!("{} ad hoc alert of {user} for {} has new criteria", id.service, id.target));
    if let Some(identity) = &request.identity {
        let mut notifications = DeviceNotifications::load(cx, id.service, user);
        notifications
            .of(&DeviceId::of(cx, id.service, user, &request.client, identity), Topic::Criteria(id.clone()))
            .mark_pending(true);
        notifications.save_and_send(cx);
    }
    Ok(alert.id)
}

fn narrows(alert: &Subject, criteria: &Criteria) -> bool {
    alert.criteria().is_some_and(|earlier| criteria.are_narrower_than(earlier))
}

/// As for any alert, a cancellation of one that has ended gets a 200 and a receipt, so that a retry is safe.
fn cancel(cx: &Context, identity: &Uri, request: &ServiceRequest) -> Refusable<SubjectId> {
    let service = request.service();
    let caller = &request.caller;
    let still_stands = |refusal: Response| refusal.with_info(&indicator(service, true));
    require(cx, request, AdHocPermission::Cancel).map_err(still_stands)?;
    let Some(alert) = alert_meant(cx, request)? else {
        cx.note(STEP, format_args!("no alert stands for {}, so nobody is told", request.target));
        let originator = subjects::ended_originator(cx, service, &request.target);
        let id = SubjectId::alert(service, &request.target, originator.as_ref().unwrap_or(caller));
        send_receipt(cx, identity, request, &id, false);
        return Ok(id);
    };
    if alert.operator().is_some() {
        return Err(still_stands(Response::refusal(403, "only an operator may cancel an operator's alert")));
    } else if !participants::includes(cx, &alert, caller) {
        return Err(still_stands(Response::refusal(403, "only a participant may cancel an ad hoc alert")));
    }
    let originated_by = alert.id.originator().filter(|originator| *originator != caller).cloned();
    if originated_by.is_some() && request.authority(cx).is_limited_to_own_alerts(STEP) {
        return Err(still_stands(Response::refusal(403, cancellation::NOT_AUTHORISED)));
    }
    let statement = Statement { originated_by, ..Statement::new(cx, identity, Some(caller)) };
    let requester = request.requester(Confirmation::Receipt);
    cancellation::finish(cx, &alert, statement, Canceller::User(caller.clone()), Some(requester));
    audit::record(cx, audit::Event::Cancelled, &alert.id, vec![caller]);
    send_receipt(cx, identity, request, &alert.id, false);
    Ok(alert.id)
}

/// None if the group was ad hoc, and its alert has ended. A request that names no group means the caller's only alert.
fn alert_meant(cx: &Context, request: &ServiceRequest) -> Refusable<Option<Subject>> {
    if subject::is_ad_hoc_group(&request.target) {
        return Ok(participants::alert_of(cx, request.service(), &request.target));
    } else if cx.site.settings.controlling(request.service()) != Some(&request.target) {
        return Err(Response::refusal(404, warning::UNKNOWN_GROUP));
    }
    let [only] =
        own_alerts(cx, request).try_into().map_err(|_| Response::refusal(400, "the request names no ad hoc group"))?;
    Ok(Some(only))
}

fn own_alerts(cx: &Context, request: &ServiceRequest) -> Vec<Subject> {
    let marked = watches::marked(cx, request.service(), &request.caller).into_iter();
    let own = marked.filter(|id| id.is_ad_hoc() && id.originator() == Some(&request.caller));
    own.filter_map(|id| subjects::ours(cx, &id)).collect()
}

pub(crate) fn require(cx: &Context, request: &ServiceRequest, permission: AdHocPermission) -> Refusable<()> {
    let profile = request.profile.as_ref();
    let is_allowed = profile.is_some_and(|profile| cx.site.allows_ad_hoc(profile, permission));
    let file = profile.map_or("no profile", |it| &it.file);
    let element = permission.element(request.service());
    cx.note(STEP, format_args!("{file}: <{element}> is {}", if is_allowed { "true" } else { "false or absent" }));
    if is_allowed { Ok(()) } else { Err(Response::refusal(403, format!("the user profile lacks <{element}>"))) }
}

/// The first warning is 3GPP's, and the second says what is wrong.
fn read_criteria(cx: &Context, request: &ServiceRequest) -> Refusable<Criteria> {
    let service = request.service();
    let text = request.info.extension(Extension::Criteria).unwrap_or_default();
    let criteria = Criteria::read(cx.site, service, text).map_err(|error| {
        cx.note(STEP, format_args!("{error}"));
        let code = if service == Service::Mcdata { 240 } else { 187 };
        let mut refusal = Response::refusal(403, error.to_string());
        refusal.headers.push(warning_header(cx.site.settings.host(), &format!("{code} {}", warning::NO_PARTICIPANTS)));
        refusal
    })?;
    cx.note(STEP, format_args!("the criteria are {}", criteria.text));
    if cx.site.tracking().is_none() && criteria.items.iter().any(|it| it.is_place()) {
        cx.log(
            Level::Warning,
            format_args!("an ad hoc alert reaches nobody by place: the configuration has no [location]"),
        );
        cx.note(STEP, format_args!("the configuration has no [location], so nobody matches by place"));
    }
    Ok(criteria)
}

fn indicator(service: Service, stands: bool) -> Info {
    Info::new(service).with_extension(Extension::AdHocAlert, Some(stands))
}

fn send_receipt(cx: &Context, identity: &Uri, request: &ServiceRequest, id: &SubjectId, stands: bool) {
    let client = request.info.text(Field::ClientId).unwrap_or_default();
    let receipt = Receipt { alert: Some(stands), ..Receipt::of_raised(identity, true, client) };
    cx.changed(Change::Receipt { id: id.clone(), to: request.requester(Confirmation::Receipt).who, receipt });
}
