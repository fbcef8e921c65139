//! Functional aliases: clause 22, and TS 24.379 9A. A user may hold those that their profile lists.

use mcx_syntax::Uri;

use super::affiliations::Affiliations;
use super::publish::Publication;
use crate::answer::{Answer, Refusable};
use crate::context::Context;
use crate::subscription::Change;
use crate::trust::Caller;

fn is_listed(caller: &Caller, alias: &Uri) -> bool {
    caller.profile.as_ref().is_some_and(|profile| profile.enabled && profile.aliases.contains(alias))
}

/// 16.2.2.1 step 12.
pub(super) fn is_active(cx: &Context, caller: &Caller, alias: &Uri) -> bool {
    let record = Affiliations::load(cx, caller.service, &caller.user);
    let is_active = is_listed(caller, alias) && record.clients.iter().any(|client| client.aliases.contains(alias));
    let verdict = if is_active { "is activated, and is kept" } else { "is not activated, and is removed" };
    cx.note("16.2.2.1 step 12", format_args!("functional alias {alias} {verdict}"));
    is_active
}

pub(super) fn publish(
    cx: &Context,
    caller: &Caller,
    mut record: Affiliations,
    publication: Publication,
) -> Refusable<()> {
    if let Some(alias) = publication.wanted.iter().flatten().find(|alias| !is_listed(caller, alias)) {
        return Err(Answer::refusal(403, format!("the user profile does not list functional alias {alias}")));
    }
    let client = record.client(&publication.client, caller.identity.as_ref());
    client.alias_entity_tag = publication.entity_tag;
    if let Some(mut wanted) = publication.wanted {
        wanted.sort();
        wanted.dedup();
        client.aliases = wanted;
        cx.changed(Change { alias_p_id: publication.p_id, ..Change::of_aliases(caller.service, &caller.user) });
    }
    record.save_quietly(cx);
    Ok(())
}
