//! What can be watched, and the presence document that tells of it (8.4.1).

use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::headers::FOREVER;
use mcx_wire::pidf::{Item, Presence, Topic, Tuple};
use serde::{Deserialize, Serialize};

use crate::event::Context;
use crate::event::change::StatusChange;
use crate::records::affiliations::{Affiliations, Client, Status};
use crate::records::roster::{self, Member};

#[derive(Serialize, Deserialize)]
pub(super) struct Resource {
    pub(super) service: Service,
    pub(super) topic: Topic,
    /// The user or the group.
    pub(super) entity: Uri,
    /// The one user of a group that a filter selects.
    pub(super) member: Option<Uri>,
}

fn index_prefix(service: Service, entity: &Uri, member: Option<&Uri>) -> String {
    format!("watcher {service} {entity} {} ", member.map_or("all", Uri::as_str))
}

/// The prefixes under which the subscriptions that a change concerns are listed.
pub(super) fn index_prefixes(change: &StatusChange) -> Vec<String> {
    match &change.group {
        Some(group) => [None, Some(&change.user)].map(|member| index_prefix(change.service, group, member)).into(),
        None => vec![index_prefix(change.service, &change.user, None)],
    }
}

impl Resource {
    pub(super) fn index_prefix(&self) -> String {
        index_prefix(self.service, &self.entity, self.member.as_ref())
    }

    /// A subscription to a user's affiliations shows their aliases too: some clients make only one.
    pub(super) fn is_affected_by(&self, change: &StatusChange) -> bool {
        self.topic != Topic::Aliases || change.has_aliases
    }

    pub(super) fn presence(&self, cx: &Context, change: Option<&StatusChange>) -> Presence {
        let tuples = if self.topic == Topic::GroupAffiliations {
            self.members(cx).into_iter().map(member_tuple).collect()
        } else {
            let record = Affiliations::load(cx, self.service, &self.entity);
            record.clients.iter().map(|client| self.client_tuple(cx, client)).collect()
        };
        Presence {
            tuples,
            p_id: change.and_then(|change| change.p_id.clone()).filter(|_| self.topic != Topic::Aliases),
            alias_p_id: change.and_then(|change| change.alias_p_id.clone()),
            ..Presence::new(self.topic, self.entity.clone())
        }
    }

    fn members(&self, cx: &Context) -> Vec<Member> {
        match &self.member {
            Some(user) => roster::member(cx, self.service, &self.entity, user).into_iter().collect(),
            None => {
                cx.site.group(&self.entity).map(|group| roster::members(cx, self.service, &group)).unwrap_or_default()
            }
        }
    }

    fn client_tuple(&self, cx: &Context, client: &Client) -> Tuple {
        let groups = client.groups.iter().filter(|_| self.topic != Topic::Aliases).map(|entry| {
            let status = match entry.status {
                Status::Implicit | Status::Affiliating => "affiliating",
                Status::Affiliated => "affiliated",
                Status::Deaffiliating => "deaffiliating",
            };
            Item::notified(&entry.group, Some(status), entry.expires)
        });
        let alias = |alias| Item::notified(alias, Some("activated"), cx.after_seconds(FOREVER));
        Tuple {
            id: named(&client.id, &self.entity),
            items: groups.collect(),
            aliases: client.aliases.iter().map(alias).collect(),
        }
    }
}

fn member_tuple(member: Member) -> Tuple {
    let items = member.clients.iter().map(|client| Item::notified(named(client, &member.user), None, member.expires));
    Tuple { id: member.user.to_string(), items: items.collect(), aliases: Vec::new() }
}

/// A client that has not named itself goes by its user's ID.
fn named(client: &str, user: &Uri) -> String {
    if client.is_empty() { user.as_str() } else { client }.to_owned()
}
