//! Where each service's schema puts each element of the info body, and in what form.

use crate::Service;

/// An element of the info body, by its meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs, reason = "each is named after its element")]
pub enum Field {
    AccessToken,
    SessionType,
    /// MCData has this in place of `session-type`.
    RequestType,
    RequestUri,
    CallingUser,
    CalledParty,
    CallingGroup,
    Required,
    Emergency,
    Alert,
    ImminentPeril,
    Broadcast,
    Organisation,
    FloorState,
    AssociatedGroup,
    OriginatedBy,
    KeyTransport,
    ClientId,
    AlertReceived,
    EmergencyReceived,
    ControllerPsi,
    GatewayUsage,
    FunctionalAlias,
    MultipleDevices,
    VideoPullUrl,
    PreEstablishedSession,
    CommunicationState,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Uri,
    Text,
    Flag,
    BareText,
    BareFlag,
    /// A subtree that is only ever copied.
    Opaque,
}

impl Form {
    /// What follows the service's name in the name of the element that wraps the value.
    pub(super) fn wrapper(self) -> Option<&'static str> {
        match self {
            Self::Uri => Some("URI"),
            Self::Text => Some("String"),
            Self::Flag => Some("Boolean"),
            Self::BareText | Self::BareFlag | Self::Opaque => None,
        }
    }
}

pub(super) struct Slot {
    pub(super) field: Field,
    /// One that begins with a hyphen follows the service's name.
    pub(super) name: &'static str,
    pub(super) form: Form,
    pub(super) in_any_ext: bool,
}

impl Slot {
    pub(super) fn prefix(&self, service: Service) -> &'static str {
        if self.name.starts_with('-') { service.names().name } else { "" }
    }
}

/// Whether an element's name is `name`, after `service` if `name` begins with a hyphen.
pub(super) fn has_name(found: &str, service: &str, name: &str) -> bool {
    let rest = if name.starts_with('-') { found.strip_prefix(service) } else { Some(found) };
    rest.is_some_and(|rest| rest.eq_ignore_ascii_case(name))
}

pub(super) fn of(service: Service) -> &'static [Slot] {
    match service {
        Service::Mcptt => MCPTT,
        Service::Mcdata => MCDATA,
        Service::Mcvideo => MCVIDEO,
    }
}

const fn child(field: Field, name: &'static str, form: Form) -> Slot {
    Slot { field, name, form, in_any_ext: false }
}

const fn extension(field: Field, name: &'static str, form: Form) -> Slot {
    Slot { field, name, form, in_any_ext: true }
}

const MCPTT: &[Slot] = &[
    child(Field::AccessToken, "-access-token", Form::Text),
    child(Field::SessionType, "session-type", Form::BareText),
    child(Field::RequestUri, "-request-uri", Form::Uri),
    child(Field::CallingUser, "-calling-user-id", Form::Uri),
    child(Field::CalledParty, "-called-party-id", Form::Uri),
    child(Field::CallingGroup, "-calling-group-id", Form::Uri),
    child(Field::Required, "required", Form::Flag),
    child(Field::Emergency, "emergency-ind", Form::Flag),
    child(Field::Alert, "alert-ind", Form::Flag),
    child(Field::ImminentPeril, "imminentperil-ind", Form::Flag),
    child(Field::Broadcast, "broadcast-ind", Form::BareFlag),
    child(Field::Organisation, "mc-org", Form::BareText),
    child(Field::FloorState, "floor-state", Form::BareText),
    child(Field::AssociatedGroup, "associated-group-id", Form::Uri),
    child(Field::OriginatedBy, "originated-by", Form::Uri),
    child(Field::KeyTransport, "MKFC-GKTPs", Form::Opaque),
    child(Field::ClientId, "-client-id", Form::Text),
    child(Field::AlertReceived, "alert-ind-rcvd", Form::Flag),
    child(Field::GatewayUsage, "gw-mcptt-usage", Form::BareFlag),
    extension(Field::FunctionalAlias, "functional-alias-URI", Form::Uri),
    extension(Field::EmergencyReceived, "emergency-ind-rcvd", Form::Flag),
    extension(Field::MultipleDevices, "multiple-devices-ind", Form::Flag),
    extension(Field::RequestType, "request-type", Form::BareText),
];

const MCDATA: &[Slot] = &[
    child(Field::AccessToken, "-access-token", Form::Text),
    child(Field::RequestType, "request-type", Form::BareText),
    child(Field::RequestUri, "-request-uri", Form::Uri),
    child(Field::CallingUser, "-calling-user-id", Form::Uri),
    child(Field::CalledParty, "-called-party-id", Form::Uri),
    child(Field::CallingGroup, "-calling-group-id", Form::Uri),
    child(Field::Alert, "alert-ind", Form::Flag),
    child(Field::OriginatedBy, "originated-by", Form::Uri),
    child(Field::ClientId, "-client-id", Form::Text),
    child(Field::ControllerPsi, "-controller-psi", Form::Uri),
    child(Field::GatewayUsage, "gw-mcdata-usage", Form::BareFlag),
    extension(Field::Emergency, "emergency-ind", Form::BareFlag),
    extension(Field::ImminentPeril, "imminentperil-ind", Form::BareFlag),
    extension(Field::AlertReceived, "alert-ind-rcvd", Form::BareFlag),
    extension(Field::EmergencyReceived, "emergency-ind-rcvd", Form::BareFlag),
    extension(Field::Organisation, "mc-org", Form::BareText),
    extension(Field::PreEstablishedSession, "pre-established-session-ind", Form::BareFlag),
    extension(Field::CommunicationState, "-communication-state", Form::BareText),
    extension(Field::FunctionalAlias, "functional-alias-URI", Form::Uri),
    extension(Field::MultipleDevices, "multiple-devices-ind", Form::Flag),
];

const MCVIDEO: &[Slot] = &[
    child(Field::AccessToken, "-access-token", Form::Text),
    child(Field::SessionType, "session-type", Form::BareText),
    child(Field::RequestUri, "-request-uri", Form::Uri),
    child(Field::CallingUser, "-calling-user-id", Form::Uri),
    child(Field::CalledParty, "-called-party-id", Form::Uri),
    child(Field::CallingGroup, "-calling-group-id", Form::Uri),
    child(Field::Required, "required", Form::Flag),
    child(Field::Emergency, "emergency-ind", Form::Flag),
    child(Field::Alert, "alert-ind", Form::Flag),
    child(Field::ImminentPeril, "imminentperil-ind", Form::Flag),
    child(Field::Broadcast, "broadcast-ind", Form::BareFlag),
    child(Field::Organisation, "mc-org", Form::BareText),
    child(Field::AssociatedGroup, "associated-group-id", Form::BareText),
    child(Field::OriginatedBy, "originated-by", Form::Uri),
    child(Field::KeyTransport, "MKFC-GKTPs", Form::Opaque),
    child(Field::ClientId, "-client-id", Form::Text),
    child(Field::AlertReceived, "alert-ind-rcvd", Form::Flag),
    child(Field::MultipleDevices, "multiple-devices-ind", Form::Flag),
    child(Field::VideoPullUrl, "video-pull-url", Form::Uri),
    child(Field::GatewayUsage, "gw-mcvideo-usage", Form::BareFlag),
    extension(Field::FunctionalAlias, "functional-alias-URI", Form::Uri),
    extension(Field::EmergencyReceived, "emergency-ind-rcvd", Form::Flag),
    extension(Field::RequestType, "request-type", Form::BareText),
];
