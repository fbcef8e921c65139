//! What radios ask for: TS 29.582 X.1.1, and affiliation.

use mcx_contract::lmr::{RadioAction, RadioRequest};
use mcx_syntax::Uri;
use mcx_wire::location::Position;
use mcx_wire::{Field, Info, xml};

use crate::controlling::ServiceRequest;
use crate::event::Context;
use crate::participating::forward::ReplyTo;
use crate::participating::{alert, reported};
use crate::sip::location::Location;
use crate::sip::response::{Refusable, Response};
use crate::site::settings::Home;
use crate::trust::Caller;

pub(crate) fn receive(cx: &Context, request: &RadioRequest) -> Refusable<()> {
    let service = request.service.parse()?;
    let user = xml::identity(&request.user)?;
    let group = xml::identity(&request.group)?;
    let Some(Home::Iwf(_)) = cx.site.settings.user_home(service, &user) else {
        return Err(Response::refusal(404, format!("{user} is not homed in the IWF: its domain is not that of [iwf]")));
    };
    let caller = Caller::reported(cx, service, user);
    caller.require_enabled(cx)?;
    // A radio is its user's only client, so the user's ID serves as the client ID.
    let client = Some(caller.user.to_string());
    match &request.action {
        RadioAction::Affiliate => reported::affiliate(cx, &caller, client, &group),
        RadioAction::Deaffiliate => reported::deaffiliate(cx, &caller, None, &group),
        RadioAction::Alert(position) => {
            let position = position.map(|position| Position::new(position.latitude, position.longitude)).transpose()?;
            let location = position.filter(Position::is_fix).map(|position| Location::of(service, position));
            originate(cx, &caller, ServiceRequest { location, ..service_request(&caller, group, true, None) })
        }
        RadioAction::Cancel(originator) => {
            let originator = originator.as_deref().map(xml::identity).transpose()?;
            originate(cx, &caller, service_request(&caller, group, false, originator))
        }
    }
}

/// X.1.1 step 8.
fn service_request(caller: &Caller, group: Uri, alert: bool, originated_by: Option<Uri>) -> ServiceRequest {
    let info = Info::new(caller.service)
        .with(Field::RequestUri, &group)
        .with(Field::Alert, alert)
        .with(Field::CallingUser, &caller.user)
        .with(Field::ClientId, &caller.user)
        .with_optional(Field::OriginatedBy, originated_by.as_ref());
    ServiceRequest {
        attachments: Vec::new(),
        info,
        location: None,
        names_service: true,
        names_user: false,
        caller: caller.user.clone(),
        identity: None,
        profile: caller.profile.clone(),
        client: caller.user.to_string(),
        target: group,
        originated_by,
    }
}

fn originate(cx: &Context, caller: &Caller, request: ServiceRequest) -> Refusable<()> {
    alert::originate(cx, caller, request, ReplyTo::Radio)?;
    Ok(())
}
