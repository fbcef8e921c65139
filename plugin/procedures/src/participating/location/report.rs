//! A client's location report, alone or in the body of another request: 17.2.4.1, and TS 24.379 13.2.4.1.

use mcx_protection::SIGNATURES_TYPE;
use mcx_wire::location::{self, Report};
use mcx_wire::{Body, Service};

use super::areas;
use crate::controlling::trail;
use crate::counter::Counter;
use crate::event::Context;
use crate::event::change::Change;
use crate::records::device_id::DeviceId;
use crate::records::positions::Positions;
use crate::records::retransmissions::RequestId;
use crate::records::watches;
use crate::sip::incoming::Incoming;
use crate::sip::location::Location;
use crate::sip::response::{Refusable, Response};
use crate::trust::Caller;

const CLAUSE: &str = "17.2.4.1";

/// Whether a body has a report, and beside it only parts of these kinds or a signature. It reads no XML.
pub(crate) fn is_alone(body: &Body, may_have_info: bool) -> bool {
    let has = |bytes: &[u8], word: &str| memchr::memmem::find(bytes, word.as_bytes()).is_some();
    // A user who asks for others' positions, or configures them, is another server's business.
    let is_report = |part: &mcx_wire::Part| {
        location::is_location(part) && !["RequestId", "TriggeringCriteria"].iter().any(|it| has(&part.bytes, it))
    };
    let is_info = |part: &mcx_wire::Part| Service::ALL.iter().any(|service| part.is(service.names().info_type));
    body.0.iter().any(is_report)
        && body.0.iter().all(|it| is_report(it) || (may_have_info && is_info(it)) || it.is(SIGNATURES_TYPE))
}

/// A MESSAGE that is only a report.
pub(crate) fn receive(cx: &Context, caller: &Caller, request: &Incoming) -> Refusable {
    let location = Location::find(&request.body, request.service);
    let location =
        location.ok_or_else(|| Response::refusal(400, format!("the location is not of {}", request.service)))?;
    take(cx, caller, Report::read(&location.bytes)?, &location, RequestId::of(request));
    Ok(Response::ok())
}

/// The request goes on, whether or not its location can be read.
pub(crate) fn take_from_body(cx: &Context, caller: &Caller, body: &Body) {
    let location = cx.site.tracking().and_then(|_| Location::find(body, caller.service));
    if let Some((Ok(report), location)) = location.map(|it| (Report::read(&it.bytes), it)) {
        take(cx, caller, report, &location, None);
    }
}

fn take(cx: &Context, caller: &Caller, report: Report, location: &Location, id: Option<RequestId>) {
    let service = caller.service;
    let user = &caller.user;
    let Some((position, identity)) = report.position.zip(caller.identity.as_ref()) else {
        return cx.note(CLAUSE, format_args!("the report has no fix, so any earlier position stays"));
    };
    let device = DeviceId::of(cx, service, user, caller.client.as_deref().unwrap_or_default(), identity);
    let mut positions = Positions::load(cx, service, user);
    if positions.of(&device).zip(id).is_some_and(|(fix, id)| fix.reports.has(cx, id)) {
        return cx.note(CLAUSE, format_args!("the report is a retransmission, and is ignored"));
    }
    if positions.has_later(&device, report.stamp) {
        return cx.note(CLAUSE, format_args!("the report is older than the one that is kept, and is ignored"));
    }
    let from = positions.replace(cx, &device, position, report.stamp, id).iter().map(|fix| fix.position).collect();
    cx.note(CLAUSE, format_args!("the position is kept as that of the device at {}", device.address));
    cx.count(Counter::LocationReports, 1);
    areas::note_crossings(cx, service, user, &device, position);
    let (own, marked): (Vec<_>, _) =
        watches::marked(cx, service, user).into_iter().partition(|id| id.originator() == Some(user));
    for alert in &own {
        trail::follow(cx, alert, &device, position, location);
    }
    cx.changed(Change::Moved { service, user: user.clone(), from, to: position, marked });
}
