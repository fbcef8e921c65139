//! What a partner's controlling function may tell one of our users: only of its own groups, users and calls.

use anyhow::Context as _;
use mcx_syntax::Uri;
use mcx_wire::{Field, Info, Service};

use super::{Speaker, content, may_not_speak_for};
use crate::event::Context;
use crate::event::subject::{Kind, SubjectId};
use crate::records::affiliations::Affiliations;
use crate::records::{forwarded, subjects};
use crate::sip::incoming::{Incoming, client_id};
use crate::sip::location::Location;
use crate::sip::response::{Refusable, Response};
use crate::site::settings::Partner;

/// A partner's request for one of our users, once it has been checked.
pub(crate) struct Relayed {
    pub(crate) user: Uri,
    pub(crate) group: Option<Uri>,
    pub(crate) caller: Option<Uri>,
    /// The partner's identity.
    pub(crate) sender: Uri,
    pub(crate) is_receipt: bool,
    pub(crate) info: Info,
    pub(crate) location: Option<Location>,
}

impl Speaker {
    /// A MESSAGE, or the INVITE that starts a call.
    pub(crate) fn relayed(&self, cx: &Context, request: &Incoming) -> Refusable<Relayed> {
        self.require_server(cx)?;
        let service = request.service;
        let info = request.required_info()?;
        let user = info.required_uri(Field::RequestUri)?;
        let mut relayed = Relayed::read(request, info, user, request.addressee.clone())?;
        let controls = |owned| self.require_home(cx, service, owned, cx.site.settings.group_home(service, owned));
        let others: Vec<_> = relayed.named_users()?.into_iter().filter(|named| *named != relayed.user).collect();
        let sender = match (&relayed.group, &others[..]) {
            (Some(group), _) => controls(group)?,
            (None, []) if relayed.is_receipt => self.groupless_receipts_sender(cx, service, &relayed.user)?,
            (None, []) => controls(relayed.caller.as_ref().context("the info body names no calling group or user")?)?,
            (None, [peer, rest @ ..]) => {
                if let Some(third) = rest.iter().find(|named| *named != peer) {
                    return Err(may_not_speak_for(third));
                }
                // Only the system that controls a user's own alert may tell them that it has ended.
                let own = relayed.alert()?.filter(|(id, _)| id.originator() == Some(&relayed.user));
                if own.is_some_and(|(id, _)| subjects::find(cx, &id).is_none_or(|subject| !subject.is_partners)) {
                    controls(&relayed.user)?;
                }
                controls(peer)?
            }
        };
        relayed.sender = sender.clone();
        Ok(relayed)
    }

    /// A receipt need not name its group (6.3.7.1.5).
    fn groupless_receipts_sender(&self, cx: &Context, service: Service, user: &Uri) -> Refusable<&Uri> {
        let partners = cx.site.settings.partners.iter();
        let mut controllers =
            partners.filter(|it| it.services.get(&service).is_some_and(|roles| roles.controlling.is_some()));
        let (partner, identity) = controllers
            .find_map(|partner| Some((partner, self.identity_in(cx, service, partner)?)))
            .ok_or_else(|| Response::refusal(403, format!("this partner has no {service} controlling function")))?;
        if is_taken_for_anothers(cx, service, user, partner) {
            return Err(Response::refusal(403, format!("{user} has asked nothing of this partner")));
        }
        Ok(identity)
    }
}

/// Whether a client could take this partner's receipt only for that of an alert which another system controls.
fn is_taken_for_anothers(cx: &Context, service: Service, user: &Uri, partner: &Partner) -> bool {
    let affiliations = Affiliations::load(cx, service, user);
    let groups = affiliations.groups();
    forwarded::to(cx, service, user, partner).is_empty()
        && groups.iter().all(|group| group.host() != Some(&partner.domain))
        && groups.iter().any(|group| subjects::find(cx, &SubjectId::alert(service, group, user)).is_some())
}

impl Relayed {
    /// A re-INVITE in a call that the `server` controls: in its `group`, or else between `user` and `peer`.
    pub(crate) fn in_call(
        request: &Incoming,
        user: &Uri,
        group: Option<&Uri>,
        peer: &Uri,
        server: &Uri,
    ) -> Refusable<Self> {
        let info = request.info.clone().unwrap_or(Info::new(request.service));
        if let Some(named) = info.uri(Field::RequestUri)?.filter(|named| named != user) {
            return Err(Response::refusal(404, format!("{named} has no binding in this call")));
        }
        if let Some(named) = info.uri(Field::CallingGroup)?.filter(|named| Some(named) != group) {
            return Err(may_not_speak_for(&named));
        }
        let mut info = info.with_optional(Field::CallingGroup, group);
        if group.is_none() && info.text(Field::CallingUser).is_none() {
            info = info.with(Field::CallingUser, peer);
        }
        let relayed = Self::read(request, &info, user.clone(), server.clone())?;
        let is_own_cancelled = |named: &Uri| named == user && relayed.caller.as_ref() == Some(peer);
        match relayed.named_users()?.iter().find(|named| group.is_none() && *named != peer && !is_own_cancelled(named))
        {
            Some(stranger) => Err(may_not_speak_for(stranger)),
            None => Ok(relayed),
        }
    }

    fn read(request: &Incoming, info: &Info, user: Uri, sender: Uri) -> Refusable<Self> {
        info.uri(Field::FunctionalAlias)?;
        if let Some(client) = info.text(Field::ClientId) {
            client_id(client)?;
        }
        Ok(Self {
            user,
            group: info.uri(Field::CallingGroup)?,
            caller: info.uri(Field::CallingUser)?,
            sender,
            is_receipt: is_receipt(info),
            info: info.clone(),
            location: Location::find(&request.body, request.service),
        })
    }

    fn named_users(&self) -> Refusable<Vec<Uri>> {
        Ok(self.caller.clone().into_iter().chain(self.info.uri(Field::OriginatedBy)?).collect())
    }

    /// The alert that it raises or cancels. Beside an emergency, false may only mean that the emergency has no alert.
    pub(crate) fn alert(&self) -> Refusable<Option<(SubjectId, bool)>> {
        let Some(stands) = self.info.flag(Field::Alert).filter(|_| !self.is_receipt) else { return Ok(None) };
        let named = self.info.uri(Field::OriginatedBy)?.filter(|_| !stands);
        if !stands && named.is_none() && self.info.flag(Field::Emergency) == Some(true) {
            return Ok(None);
        }
        let originator = named.as_ref().or(self.caller.as_ref()).context("the info body names no calling user")?;
        let aimed_at = if *originator == self.user { self.caller.as_ref().unwrap_or(&self.user) } else { &self.user };
        Ok(Some((SubjectId::alert(self.info.service, self.group.as_ref().unwrap_or(aimed_at), originator), stands)))
    }

    /// What it says of its group's states.
    pub(crate) fn states(&self) -> Vec<(SubjectId, bool)> {
        let id = |group, state| SubjectId::new(self.info.service, group, state);
        let said = |state: Kind| Some((self.info.flag(state.indicator())?, id(self.group.as_ref()?, state)));
        Kind::STATES.into_iter().filter_map(said).map(|(stands, id)| (id, stands)).collect()
    }

    /// What an INVITE says apart from its subjects. A one-to-one call's emergency is the call's own.
    pub(crate) fn call_info(&self) -> Info {
        let emergency = self.info.flag(Field::Emergency).filter(|_| self.group.is_none());
        content::call_details(&self.info)
            .with_optional(Field::CallingUser, self.caller.as_ref())
            .with_optional(Field::CallingGroup, self.group.as_ref())
            .with_optional(Field::FunctionalAlias, self.info.text(Field::FunctionalAlias))
            .with_optional(Field::Emergency, emergency)
    }
}

/// An indicator that is false confirms nothing.
fn is_receipt(info: &Info) -> bool {
    [Field::AlertReceived, Field::EmergencyReceived].into_iter().any(|field| info.flag(field) == Some(true))
}
