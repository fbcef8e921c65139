//! Where a call on an ad hoc alert's group differs from any group's. Its members are the alert's participants, and its
//! emergency is told only to those who are invited, and ends with the call.

use mcx_syntax::Uri;
use mcx_wire::documents::{AdHocPermission, Priority};
use mcx_wire::{Extension, Field, Service};

use super::state::participants::Call;
use crate::controlling::{self, ServiceRequest, group_state};
use crate::event::Context;
use crate::event::subject::is_ad_hoc_group;
use crate::records::devices::{Device, Directory};
use crate::records::subject::Statement;
use crate::records::{participants, subjects};
use crate::sip::response::{Refusable, Response, warning};
use crate::site::{GroupDocument, ad_hoc};

/// A participant may join the call. To start it, or to make it urgent, takes the permission.
pub(super) fn admit(cx: &Context, request: &mut ServiceRequest) -> Refusable<GroupDocument> {
    let alert = participants::alert_of(cx, request.service(), &request.target);
    let alert = alert.ok_or(Response::refusal(404, warning::UNKNOWN_GROUP))?;
    if !participants::includes(cx, &alert, &request.caller) {
        return Err(Response::refusal(403, "only a participant of its alert may call an ad hoc group"));
    }
    if Call::load(cx, request.service(), &request.target).is_none() {
        controlling::ad_hoc::require(cx, request, AdHocPermission::Call)?;
    }
    read_indicators(request)
}

/// Gives `<adhoc-emergency-ind>` the meaning of `<emergency-ind>`. The alert itself ends only by its own MESSAGE.
pub(super) fn read_indicators(request: &mut ServiceRequest) -> Refusable<GroupDocument> {
    let info = &request.info;
    let emergency = info.extension_flag(Extension::AdHocEmergency)?.or(info.flag(Field::Emergency));
    let alert = info.flag(Field::Alert).filter(|raises| *raises).or((emergency == Some(true)).then_some(false));
    request.info = info.clone().with_optional(Field::Emergency, emergency).with_optional(Field::Alert, alert);
    Ok(ad_hoc::document(&request.target, &request.caller))
}

/// Each user's devices are together.
pub(super) fn audience(cx: &Context, service: Service, group: &Uri) -> Vec<Device> {
    let recipients =
        participants::alert_of(cx, service, group).map(|it| participants::all(cx, &it)).unwrap_or_default();
    let present = |device: Device| {
        let mut found = Directory::of(cx, service, &device.user).all();
        found
            .retain(|it| it.route == device.route && (it.client == device.client || device.key(cx, service).is_none()));
        found
    };
    recipients.into_iter().flat_map(|recipient| present(recipient.device)).collect()
}

/// Someone has left a group's call.
pub(super) fn end_state_with_call(cx: &Context, service: Service, group: &Uri) {
    if is_ad_hoc_group(group)
        && Call::load(cx, service, group).is_none()
        && subjects::priority(cx, service, group) != Priority::Normal
    {
        let sender = cx.site.settings.controlling(service).unwrap_or(group);
        group_state::set(cx, (service, group), Priority::Normal, &Statement::new(cx, sender, Some(sender)), None);
    }
}
