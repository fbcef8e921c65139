//! Finds users, and says how each can be reached and where they are affiliated.

use std::collections::{BTreeMap, BTreeSet};

use mcx_contract::alerts::Alert;
use mcx_contract::operator::{Binding, User};
use mcx_syntax::Uri;
use mcx_syntax::uri::percent_decode;
use mcx_wire::Service;

use super::views;
use crate::event::Context;
use crate::records::affiliations::Affiliations;
use crate::records::{bindings, roster, users};
use crate::site::settings::Home;

/// So that "Anna Berg" finds `sip:anna-berg@…`, and "7700 900101" finds `tel:+447700900101`.
fn searchable(text: &str) -> String {
    percent_decode(text).to_lowercase().replace([' ', '-', '_', '(', ')'], "")
}

pub(crate) fn find(cx: &Context, text: &str, limit: usize) -> Vec<User> {
    let mut memberships: BTreeMap<_, _> =
        matching(cx, text).into_iter().take(limit).map(|it| (it, BTreeSet::new())).collect();
    for group in cx.site.all_groups() {
        for member in Service::ALL.into_iter().flat_map(|service| group.members(service)) {
            if let Some(groups) = memberships.get_mut(member) {
                groups.insert(group.id.to_string());
            }
        }
    }
    let mut alerts = BTreeMap::<_, Vec<_>>::new();
    for alert in views::standing(cx) {
        alerts.entry(alert.id.user.clone()).or_default().push(alert);
    }
    let view = |(id, groups): (Uri, _)| user(cx, &id, groups, alerts.remove(id.as_str()).unwrap_or_default());
    memberships.into_iter().map(view).collect()
}

fn matching(cx: &Context, text: &str) -> BTreeSet<Uri> {
    let text = searchable(text);
    let fits = |uri: &Uri| text.is_empty() || searchable(uri.as_str()).contains(&text);
    let mut found: BTreeSet<_> = cx.site.users_with_profiles().filter(fits).collect();
    for (identity, user) in cx.site.static_identities().chain(bindings::all_identities(cx)) {
        if fits(&user) || fits(&identity) {
            found.insert(user);
        }
    }
    for record in Affiliations::all(cx) {
        let has_alias = record.clients.iter().flat_map(|client| &client.aliases).any(fits);
        if has_alias || fits(&record.user) {
            found.insert(record.user);
        }
    }
    found
}

fn user(cx: &Context, id: &Uri, groups: BTreeSet<String>, alerts: Vec<Alert>) -> User {
    let services = || Service::ALL.into_iter().filter(|service| cx.site.settings.user_home(*service, id).is_some());
    let mut affiliations = Vec::new();
    let mut aliases = BTreeSet::new();
    for service in Service::ALL {
        let record = Affiliations::load(cx, service, id);
        // A partner's user has only the owner's records.
        let mut joined = BTreeSet::from_iter(roster::groups_of(cx, service, id));
        joined.extend(record.groups().into_iter().cloned());
        affiliations.extend(joined.iter().map(|group| (service.to_string(), group.to_string())));
        aliases.extend(record.clients.iter().flat_map(|client| &client.aliases).map(Uri::to_string));
    }
    User {
        id: id.to_string(),
        organisation: Service::ALL.into_iter().find_map(|it| cx.site.profile(it, id, None)?.organisation.clone()),
        enabled: services().any(|service| !users::is_barred(cx, service, id)),
        bindings: ways_to(cx, id),
        groups: groups.into_iter().collect(),
        affiliations,
        aliases: aliases.into_iter().collect(),
        alerts,
    }
}

fn ways_to(cx: &Context, user: &Uri) -> Vec<Binding> {
    let lasting = |kind: &str, identity: &Uri| Binding {
        kind: kind.into(),
        service: None,
        identity: identity.to_string(),
        expires: None,
    };
    let mut ways = Vec::new();
    for service in Service::ALL {
        ways.extend(bindings::of(cx, service, user).iter().map(|it| Binding {
            service: Some(service.to_string()),
            expires: Some(it.expires),
            ..lasting("client", &it.identity)
        }));
    }
    let kind = |identity| if cx.site.phones().contains_key(identity) { "phone" } else { "static" };
    let configured = cx.site.static_bindings(user);
    ways.extend(configured.iter().map(|it| lasting(kind(&it.identity), &it.identity)));
    if let Some(Home::Iwf(_)) = cx.site.settings.user_home(Service::Mcptt, user) {
        ways.push(lasting("radio", user));
    }
    ways
}
