//! An INVITE's emergency, imminent peril and alert indicators, written from its subjects at the moment of sending.

use mcx_wire::documents::Priority;
use mcx_wire::{Field, Info};

use crate::calls::state::invite::Invite;
use crate::calls::state::session::{Role, Session};
use crate::calls::state::transaction::RINGING_LIFETIME;
use crate::delivery::{Delivery, Mention};
use crate::event::Context;
use crate::event::subject::SubjectId;
use crate::records::subjects;
use crate::sip::location::Location;

/// What an INVITE says, beside its SDP.
pub(super) struct Content {
    pub(super) info: Option<String>,
    pub(super) location: Option<Location>,
}

impl Session {
    /// None for a re-INVITE that no longer has anything to say.
    pub(super) fn invite_content(&self, cx: &Context, delivery: &mut Delivery, invite: &mut Invite) -> Option<Content> {
        let Some(base) = invite.parsed_info(self.service) else { return Some(Content { info: None, location: None }) };
        let ids: Vec<_> = invite.subject_ids().collect();
        if ids.is_empty() {
            return Some(Content { info: Some(self.with_called_party(base).to_xml()), location: None });
        }
        let group_priority = match &self.role {
            Role::Member(group) => Some(subjects::priority(cx, self.service, group)),
            _ => None,
        };
        let mentions = ids.into_iter().map(|id| self.mention(id, group_priority)).collect();
        let caller = base.text(Field::CallingUser).map(str::to_owned);
        let carried = delivery.carry(&self.party.client_ref(), mentions, base, cx.now + RINGING_LIFETIME);
        if group_priority == Some(self.priority) && self.is_confirmed && carried.subjects.is_empty() {
            return None;
        }
        for subject in &mut invite.subjects {
            if subject.id().is_some_and(|id| carried.subjects.contains(&id)) {
                subject.number = carried.number;
            }
        }
        invite.priority = group_priority.or(invite.priority);
        let mut info = carried.notification.info.with(Field::RequestUri, &self.party.user);
        if info.text(Field::CallingUser).is_none() {
            info = info.with_optional(Field::CallingUser, caller);
        }
        let info = with_alert_indicator(cx, self.with_called_party(info));
        Some(Content { info: Some(info.to_xml()), location: carried.notification.location })
    }

    /// A request for a call has none until its controlling function has chosen whom to ring.
    fn with_called_party(&self, info: Info) -> Info {
        let is_to_controller = matches!(&self.role, Role::Bridge(bridge) if bridge.is_controlled_by(&self.party));
        let is_from_someone = info.text(Field::CallingUser).is_some();
        info.with_optional(Field::CalledParty, (is_from_someone && !is_to_controller).then_some(&self.party.user))
    }

    /// In our group's call, an INVITE says how the priority has moved since the last, and whatever else the device has
    /// yet to hear. In a bridge it passes on all that the request was about.
    fn mention(&self, id: SubjectId, group_priority: Option<Priority>) -> Mention {
        let has_moved = |current| (id.kind.priority() == current) != (id.kind.priority() == self.priority);
        match group_priority {
            Some(current) if id.originator().is_some() || !has_moved(current) => Mention::IfPending(id),
            _ => Mention::Always(id),
        }
    }
}

/// An emergency without an alert says so, unless that would read as the end of an alert that stands.
fn with_alert_indicator(cx: &Context, info: Info) -> Info {
    if info.flag(Field::Emergency) != Some(true) || info.flag(Field::Alert).is_some() {
        return info;
    }
    if let Ok(Some(user)) = info.uri(Field::CallingUser)
        && let Ok(Some(group)) = info.uri(Field::CallingGroup)
        && subjects::find(cx, &SubjectId::alert(info.service, &group, &user)).is_some_and(|alert| alert.stands())
    {
        return info;
    }
    info.with(Field::Alert, false)
}
