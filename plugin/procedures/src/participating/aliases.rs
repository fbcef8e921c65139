//! Functional aliases: clause 22, and TS 24.379 9A. A user may hold those that their profile lists.

use super::publish::Publication;
use crate::event::Context;
use crate::event::change::StatusChange;
use crate::records::affiliations::Affiliations;
use crate::sip::answer::{Answer, Refusable};
use crate::trust::Caller;
use crate::trust::content::may_hold_alias;

pub(super) fn publish(
    cx: &Context,
    caller: &Caller,
    mut record: Affiliations,
    publication: Publication,
) -> Refusable<()> {
    if let Some(alias) = publication.wanted.iter().flatten().find(|alias| !may_hold_alias(caller, alias)) {
        return Err(Answer::refusal(403, format!("the user profile does not list functional alias {alias}")));
    }
    let client = record.client(&publication.client, caller.identity.as_ref());
    client.alias_entity_tag = publication.entity_tag;
    if let Some(mut wanted) = publication.wanted {
        wanted.sort();
        wanted.dedup();
        client.aliases = wanted;
        cx.changed(StatusChange {
            alias_p_id: publication.p_id,
            ..StatusChange::of_aliases(caller.service, &caller.user)
        });
    }
    record.save_quietly(cx);
    Ok(())
}
