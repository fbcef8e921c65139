//! An alert follows the device that raised it. So do those whom it reaches by `near:` or by `policy.nearby-metres`.

use mcx_wire::location::Position;

use super::request::ServiceRequest;
use crate::event::Context;
use crate::event::change::{Change, Scope};
use crate::event::subject::SubjectId;
use crate::records::criteria::Criteria;
use crate::records::device_id::DeviceId;
use crate::records::positions::Positions;
use crate::records::subject::{Statement, Subject, Trail};
use crate::records::{subjects, watches};
use crate::sip::location::Location;

/// Raises or repeats an alert with this request's `statement`. Its own position goes before one that was reported.
/// If it has no fix, the last good position stays.
pub(super) fn raise(cx: &Context, alert: &mut Subject, statement: Statement, request: &ServiceRequest) {
    let earlier = alert.newest_fix().or_else(|| alert.own_fix());
    alert.raise(cx, statement);
    apply_policy(cx, alert);
    if cx.site.tracking().is_none() && !alert.id.is_ad_hoc() {
        let last_good = earlier.filter(|_| alert.own_fix().is_none());
        alert.trail = last_good.map(|fix| Trail { device: None, latest: Some(fix) });
        return;
    }
    let service = request.service();
    let user = &request.caller;
    let device = request.identity.as_ref().map(|identity| DeviceId::of(cx, service, user, &request.client, identity));
    let given = alert.own_fix();
    let reported = || Positions::load(cx, service, user).of(device.as_ref()?).map(|fix| (fix.position, fix.time));
    let latest = given.or_else(reported).or(earlier);
    if device.is_some() {
        watches::mark(cx, &alert.id, user, None);
    }
    alert.trail = Some(Trail { device, latest });
    if let Some((position, _)) = latest.filter(|_| given.is_none()) {
        tell_of(alert, Location::of(service, position));
    }
}

/// Those who are chosen by a position must be told that one, and not where the alert began.
fn tell_of(alert: &mut Subject, location: Location) {
    if alert.criteria().is_some_and(|criteria| !criteria.items.is_empty())
        && let Some(start) = &mut alert.start
    {
        start.location = Some(location);
    }
}

fn apply_policy(cx: &Context, alert: &mut Subject) {
    let criteria = Criteria::of_policy(cx.site);
    if alert.is_for_group && !alert.id.is_ad_hoc() && (alert.criteria().is_some() || !criteria.items.is_empty()) {
        alert.selection.get_or_insert_default().criteria = criteria;
    }
}

/// One of the originator's devices has reported.
pub(crate) fn follow(cx: &Context, id: &SubjectId, device: &DeviceId, position: Position, location: &Location) {
    let is_theirs = |trail: &Trail| trail.device.as_ref().is_none_or(|own| own.is_same(device));
    let Some(alert) = subjects::ours(cx, id).filter(|alert| alert.trail.as_ref().is_none_or(is_theirs)) else {
        return;
    };
    subjects::update(cx, id, alert.is_for_group, |alert| {
        alert.trail = Some(Trail { device: Some(device.clone()), latest: Some((position, cx.now)) });
        tell_of(alert, location.clone());
    });
    if alert.criteria().and_then(Criteria::radius).is_some() && alert.newest_position() != Some(position) {
        cx.changed(Change::Criteria { id: id.clone(), scope: Scope::Places });
    }
}

/// After a change of the site, the alerts that stand take the new settings too.
pub(crate) fn review(cx: &Context) {
    let is_concerned = |it: &Subject| !it.is_partners && (cx.site.tracking().is_some() || it.criteria().is_some());
    for alert in subjects::all_standing(cx).into_iter().filter(is_concerned) {
        let Some(originator) = alert.id.originator().filter(|_| !alert.id.is_ad_hoc()) else { continue };
        watches::mark(cx, &alert.id, originator, None);
        subjects::update(cx, &alert.id, alert.is_for_group, |alert| {
            apply_policy(cx, alert);
            let own = alert.own_fix();
            alert.trail.get_or_insert(Trail { device: None, latest: own });
        });
    }
}
