//! Cancelling an alert, a group's emergency, or both: 16.2.3.2 and TS 29.582 X.2.2.

use mcx_contract::system::Level;
use mcx_syntax::Uri;
use mcx_wire::documents::Priority;
use mcx_wire::{Field, Info};

use super::group_state;
use super::request::{ServiceRequest, Target};
use crate::counter::Counter;
use crate::event::Context;
use crate::event::change::{Change, Confirmation, Requester};
use crate::event::subject::{Kind, SubjectId};
use crate::records::notices::{self, Canceller, Notice};
use crate::records::subject::{Statement, Subject};
use crate::records::{audit, subjects, watches};
use crate::sip::response::{Refusable, Response};
use crate::site::settings::Home;

pub(super) const NOT_AUTHORISED: &str = "the user is not authorised to cancel this alert";

/// What a request asks of one of a group's states, and how that stands.
struct Ending {
    is_asked: bool,
    is_authorised: bool,
    is_in_progress: bool,
}

impl Ending {
    fn of(cx: &Context, request: &ServiceRequest, target: &Target, state: &Kind) -> Self {
        let field = state.indicator();
        let state = state.priority();
        let group = target.group().filter(|_| request.info.flag(field) == Some(false));
        Self {
            is_asked: group.is_some(),
            is_authorised: group.is_some() && request.authority(cx).may_end(state, target),
            is_in_progress: group.is_some_and(|group| subjects::priority(cx, request.service(), group) == state),
        }
    }

    fn takes_effect(&self) -> bool {
        self.is_authorised && self.is_in_progress
    }

    /// Steps 1 a) ii) and 2 j): the indicator that the requester gets.
    fn indicator(&self) -> Option<bool> {
        if self.is_authorised { Some(false) } else { self.is_in_progress.then_some(true) }
    }
}

/// A MESSAGE whose alert-ind is false.
pub(super) fn cancel(cx: &Context, identity: &Uri, request: &ServiceRequest, target: &Target) -> Refusable<()> {
    let emergency = Ending::of(cx, request, target, &Kind::Emergency);
    let may_cancel_alert = is_authorised(cx, request, target);
    if !may_cancel_alert && !emergency.takes_effect() {
        let body = Info::new(request.service())
            .with(Field::Alert, true)
            .with_optional(Field::Emergency, emergency.is_in_progress.then_some(true));
        return Err(Response::refusal(403, NOT_AUTHORISED).with_info(&body));
    }
    let cleared = if may_cancel_alert { clear(cx, identity, request, target, Confirmation::Receipt) } else { None };
    if emergency.takes_effect() {
        end_state(cx, identity, request, cleared.as_ref());
    }
    // Steps 1 b) vii) to ix), and 2 g) to k).
    let states = emergency.indicator().map(|stands| (Kind::Emergency, stands)).into_iter().collect();
    let id = if may_cancel_alert { alert_of_receipt(cx, request, target) } else { alert_meant(request, target) };
    request.send_receipt(cx, identity, target, id, Some(!may_cancel_alert), states);
    Ok(())
}

/// A receipt does not say whose alert was cancelled, so a partner takes it for that of its user's own. Kept with that
/// alert, it cannot displace the receipt of one that they raise next.
fn alert_of_receipt(cx: &Context, request: &ServiceRequest, target: &Target) -> SubjectId {
    match (target, cx.site.settings.user_home(request.service(), &request.caller)) {
        (Target::Group(group), Some(Home::Partner(..))) => {
            SubjectId::alert(request.service(), &group.id, &request.caller)
        }
        _ => alert_meant(request, target),
    }
}

/// A MESSAGE with no alert-ind, which ends only the group's state (6.2.7.5).
pub(super) fn cancel_state(cx: &Context, identity: &Uri, request: &ServiceRequest, target: &Target) -> Refusable<()> {
    let mut endings = Kind::STATES.into_iter().map(|state| (Ending::of(cx, request, target, &state), state));
    let asked = endings.find(|(ending, _)| ending.is_asked);
    let (ending, state) =
        asked.ok_or(Response::refusal(400, "<alert-ind> is missing, and no state of a group is to end"))?;
    if !ending.is_authorised {
        let body = Info::new(request.service()).with_optional(state.indicator(), ending.indicator());
        return Err(Response::refusal(403, "the user is not authorised to end this state").with_info(&body));
    }
    if ending.takes_effect() {
        end_state(cx, identity, request, None);
    }
    let id = SubjectId::new(request.service(), target.id(), state.clone());
    request.send_receipt(cx, identity, target, id, None, vec![(state, false)]);
    Ok(())
}

/// 6.3.7.2.2.
pub(crate) fn is_authorised(cx: &Context, request: &ServiceRequest, target: &Target) -> bool {
    let aimed_at = match target {
        Target::Group(_) => target.clone(),
        Target::User(_) => Target::User(request.one_to_one_alert().target),
    };
    request.authority(cx).may_cancel_alert(request.originator(), &aimed_at)
}

/// For a request that is about to go to a partner's controlling function, which may not have our user's profile.
pub(crate) fn check_before_forwarding(cx: &Context, request: &ServiceRequest) -> Refusable<()> {
    if *request.originator() != request.caller && request.authority(cx).is_limited_to_own_alerts("6.3.7.2.2") {
        let body = Info::new(request.service()).with(Field::Alert, true);
        return Err(Response::refusal(403, NOT_AUTHORISED).with_info(&body));
    }
    Ok(())
}

/// Steps 2 a) and b).
fn alert_meant(request: &ServiceRequest, target: &Target) -> SubjectId {
    match target {
        Target::Group(group) => SubjectId::alert(request.service(), &group.id, request.originator()),
        Target::User(_) => request.one_to_one_alert(),
    }
}

/// Steps 2 a) to c): clears the alert. Delivery then tells the affiliated, and all who were sent it.
/// None if it does not stand.
pub(crate) fn clear(
    cx: &Context,
    identity: &Uri,
    request: &ServiceRequest,
    target: &Target,
    confirmation: Confirmation,
) -> Option<SubjectId> {
    let id = alert_meant(request, target);
    let originator = request.originator();
    let caller = &request.caller;
    let Some(alert) = subjects::ours(cx, &id) else {
        cx.note("16.2.3.2 step 2", format_args!("no alert of {originator} stands, so nobody is told"));
        return None;
    };
    let statement =
        Statement { originated_by: request.originated_by.clone(), ..Statement::new(cx, identity, Some(caller)) };
    finish(cx, &alert, statement, Canceller::User(caller.clone()), Some(request.requester(confirmation)));
    audit::record(cx, audit::Event::Cancelled, &id, vec![caller]);
    Some(id)
}

/// Ends an alert that stands, for a user or for an operator. The caller writes the audit trail.
pub(crate) fn finish(cx: &Context, alert: &Subject, statement: Statement, by: Canceller, requester: Option<Requester>) {
    let SubjectId { service, target, kind } = &alert.id;
    subjects::update(cx, &alert.id, alert.is_for_group, |subject| subject.finish(cx, statement));
    if let Some(user) = alert.id.originator()
        && alert.trail.is_some()
    {
        watches::unmark(cx, &alert.id, user);
    }
    cx.count(Counter::AlertsCancelled, 1);
    cx.log(Level::Info, format_args!("{service} alert of {} for {target} cancelled by {by}", kind.name()));
    notices::give(cx, &Notice::Cancelled(alert, by));
    cx.changed(Change::Subject { id: alert.id.clone(), requester });
}

/// Steps 1 b) i) to iv), and 2 d). The cancellation of the alert, if any, goes with it.
fn end_state(cx: &Context, identity: &Uri, request: &ServiceRequest, cleared: Option<&SubjectId>) {
    let statement =
        Statement::new(cx, identity, Some(&request.caller)).of_state(cleared.and_then(SubjectId::originator));
    let requester = request.requester(Confirmation::Receipt);
    group_state::set(cx, (request.service(), &request.target), Priority::Normal, &statement, Some(&requester));
}
