//! Indicators and Resource-Priority: 6.3.7.1.4 and 6.3.7.1.9.

use mcx_syntax::header::{Header, Headers, header};
use mcx_wire::documents::Priority;
use mcx_wire::{Extension, Field, Info, Service};

use crate::event::Context;
use crate::sip::response::{Refusable, Response, warning};

pub(crate) fn has_indicator(info: &Info) -> bool {
    [Field::Emergency, Field::ImminentPeril, Field::Alert].into_iter().any(|field| info.flag(field).is_some())
        || info.extension(Extension::AdHocEmergency).is_some()
}

/// Whether a request asks for an emergency, imminent peril or an alert.
pub(crate) fn is_urgent(info: &Info) -> bool {
    [Field::Emergency, Field::ImminentPeril, Field::Alert].into_iter().any(|field| info.flag(field) == Some(true))
        || matches!(info.extension_flag(Extension::AdHocEmergency), Ok(Some(true)))
}

/// 6.3.7.1.9.
pub(crate) fn check_combination(cx: &Context, info: &Info) -> Refusable<()> {
    let fault = match [Field::Emergency, Field::Alert, Field::ImminentPeril].map(|field| info.flag(field)) {
        [Some(_), _, Some(_)] => "<emergency-ind> and <imminentperil-ind> are both present",
        [Some(true), None, _] => "<emergency-ind> is true, and <alert-ind> is absent",
        [_, Some(true), Some(_)] => "<imminentperil-ind> is present, and <alert-ind> is true",
        _ => return Ok(()),
    };
    cx.note("6.3.7.1.9", format_args!("{fault}"));
    Err(Response::refusal(403, warning::INVALID_COMBINATION))
}

/// The priority of a call once these indicators take effect.
pub(crate) fn after(info: &Info, current: Priority) -> Priority {
    match (info.flag(Field::Emergency), info.flag(Field::ImminentPeril), current) {
        (Some(true), ..) => Priority::Emergency,
        (_, Some(true), _) => current.max(Priority::ImminentPeril),
        (Some(false), _, Priority::Emergency) | (_, Some(false), Priority::ImminentPeril) => Priority::Normal,
        _ => current,
    }
}

/// 6.3.7.1.4. None without a service configuration document.
pub(crate) fn resource_priority(cx: &Context, service: Service, priority: Priority) -> Option<Header> {
    let config = cx.site.service_config(service)?;
    let value = config.resource_priority(priority)?;
    cx.note("6.3.7.1.4", format_args!("{}: the Resource-Priority is {value}", config.file));
    Some(header("Resource-Priority", value))
}

/// 6.3.7.1.19 step 4, and 6.3.7.1.20: a request may not claim a priority above the one that its call will have.
pub(crate) fn check_claim(cx: &Context, service: Service, headers: &[Header], granted: Priority) -> Refusable<()> {
    let Some(config) = cx.site.service_config(service) else { return Ok(()) };
    let claims = headers.items("Resource-Priority");
    let is_claimed = |level: &Priority| {
        config.resource_priority(*level).is_some_and(|value| claims.iter().any(|it| it.eq_ignore_ascii_case(value)))
    };
    let is_too_high =
        |level: &Priority| *level > granted && config.resource_priority(*level) != config.resource_priority(granted);
    if [Priority::ImminentPeril, Priority::Emergency].iter().filter(|level| is_too_high(level)).any(is_claimed) {
        cx.note(
            "6.3.7.1.4",
            format_args!("{}: the request's Resource-Priority is above that of its call", config.file),
        );
        return Err(Response::refusal(403, "the Resource-Priority is above that of the communication"));
    }
    Ok(())
}
