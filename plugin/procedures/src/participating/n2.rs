//! The limit on a user's affiliations: `<MaxAffiliationsN2>` (8.3.2.3, 8.3.2.12).

use std::collections::BTreeSet;

use mcx_syntax::Uri;

use crate::event::Context;
use crate::records::affiliations::{Affiliations, Client, is_phone};
use crate::records::devices::Directory;
use crate::trust::Caller;

/// Whether this client could affiliate to the group. N2 counts groups over all of a user's clients, but for those
/// that are not registered: a lost radio must not block the one that replaces it. Phones are outside it.
pub(super) fn has_room(cx: &Context, caller: &Caller, record: &Affiliations, client: &str, group: &Uri) -> bool {
    let limit = caller.profile.as_ref().and_then(|profile| profile.max_affiliations);
    let Some(limit) = limit.filter(|_| !is_phone(client)) else { return true };
    let fits = |groups: BTreeSet<&Uri>| groups.contains(group) || (groups.len() as u64) < limit;
    if (record.groups().len() as u64) < limit {
        return true;
    }
    let directory = Directory::of(cx, caller.service, &caller.user);
    let counts = |other: &&Client| other.id == client || (!is_phone(&other.id) && directory.is_registered(&other.id));
    fits(record.clients.iter().filter(counts).flat_map(Client::active).map(|entry| &entry.group).collect())
}
