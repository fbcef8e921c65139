//! Implicit affiliation at the participating function: 8.3.2.11 to 8.3.2.14.

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use super::{n2, owner};
use crate::event::Context;
use crate::event::change::Change;
use crate::records::affiliations::{Affiliations, Status};
use crate::sip::response::{Refusable, Response, warning};
use crate::site::settings::Home;
use crate::trust::Caller;

/// An affiliation that waits on the controlling function's response.
#[derive(Serialize, Deserialize)]
pub(crate) struct Pending {
    service: Service,
    user: Uri,
    client: String,
    group: Uri,
}

/// 8.3.2.11 and 8.3.2.12. None if the client is affiliated already.
pub(crate) fn begin(
    cx: &Context,
    caller: &Caller,
    client: &str,
    group: &Uri,
    is_emergency: bool,
) -> Refusable<Option<Pending>> {
    let mut record = Affiliations::load(cx, caller.service, &caller.user);
    let status = record.clients.iter().find(|known| known.id == client).and_then(|known| known.status(group));
    if status.is_some_and(|status| status != Status::Implicit) {
        cx.note("8.3.2.11", format_args!("the client is affiliated to {group}"));
        return Ok(None);
    }
    let may_pass_n2 = is_emergency && cx.site.settings.policy.emergency_beyond_n2;
    if !may_pass_n2 && !n2::has_room(cx, caller, &record, client, group) {
        let file = caller.profile.as_ref().map_or("", |profile| &profile.file);
        cx.note("8.3.2.12", format_args!("{file}: the user has all the affiliations that <MaxAffiliationsN2> allows"));
        return Err(Response::refusal(486, warning::TOO_MANY_AFFILIATIONS));
    }
    cx.note("8.3.2.12", format_args!("the client is affiliating implicitly to {group}"));
    owner::note_joining(cx, &record, group);
    let entry = record.client(client, caller.identity.as_ref());
    if entry.status(group).is_none() {
        entry.set(cx, group, Status::Implicit);
    }
    record.save_quietly(cx);
    Ok(Some(Pending {
        service: caller.service,
        user: caller.user.clone(),
        client: client.to_owned(),
        group: group.clone(),
    }))
}

impl Pending {
    /// 8.3.2.13. A controlling function affiliates nobody on a cancellation, so then it must be told. Our own is
    /// always told: only we know which of a user's clients have not named themselves.
    pub(crate) fn complete(&self, cx: &Context, tell_owner: bool) {
        let mut record = Affiliations::load(cx, self.service, &self.user);
        let is_unnamed = record.is_stand_in(&self.client);
        if is_unnamed && record.includes(&self.group) && record.clients.iter().all(|known| known.id != self.client) {
            // It has named itself meanwhile, and taken its entry along.
            return owner::tell(cx, self.service, &self.user, &self.group);
        }
        let client = record.client(&self.client, None);
        // If the entry has gone meanwhile, the owner has been told so. And its NOTIFY lists only clients that have IDs.
        let tell_owner = tell_owner
            || client.groups.iter().all(|entry| entry.group != self.group)
            || (is_unnamed && owner::is_linked(cx, self.service, &self.user, &self.group));
        if client.groups.iter().all(|entry| entry.group != self.group || entry.status == Status::Implicit) {
            client.set(cx, &self.group, Status::Affiliated);
        }
        record.save(cx);
        if tell_owner || cx.site.settings.group_home(self.service, &self.group).is_some_and(Home::is_here) {
            owner::tell(cx, self.service, &self.user, &self.group);
        }
    }

    /// 8.3.2.14: removes only what 8.3.2.12 added.
    pub(crate) fn roll_back(&self, cx: &Context) {
        let mut record = Affiliations::load(cx, self.service, &self.user);
        record.settle(&self.group, |client, status| {
            (client != self.client || status != Status::Implicit).then_some(status)
        });
        if cx.site.settings.partner_controls(self.service, &self.group) && !record.includes(&self.group) {
            cx.changed(Change::AffiliationInDoubt {
                service: self.service,
                group: self.group.clone(),
                user: self.user.clone(),
            });
        }
        record.save_quietly(cx);
    }
}
