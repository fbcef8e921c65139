//! The serving server's record of one user: each client's groups (8.3.2.2) and functional aliases.

use std::collections::BTreeSet;

use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::headers::FOREVER;
use serde::{Deserialize, Serialize};

use crate::context::{Context, Instant};
use crate::controlling::audience;
use crate::subscription::Change;
use crate::trust::Caller;

pub(crate) const MAX_CLIENTS: usize = 32;
/// Twice timer F (8.3.2.3).
const DEAFFILIATING_SECONDS: u64 = 64;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Status {
    /// Affiliating by 8.3.2.12, until the request that caused it is answered.
    Implicit,
    Affiliating,
    Affiliated,
    Deaffiliating,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) group: Uri,
    pub(crate) status: Status,
    pub(crate) expires: Instant,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Client {
    /// Empty for a client that has not named itself.
    pub(crate) id: String,
    /// The public identity that it last spoke from.
    identity: Option<Uri>,
    pub(crate) groups: Vec<Entry>,
    pub(crate) entity_tag: Option<String>,
    pub(crate) aliases: Vec<Uri>,
    pub(crate) alias_entity_tag: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Affiliations {
    pub(crate) service: Service,
    pub(crate) user: Uri,
    pub(crate) clients: Vec<Client>,
    /// A client has come, gone, or spoken from another identity.
    has_moved: bool,
}

fn key(service: Service, user: &Uri) -> String {
    format!("user {service} {user}")
}

impl Client {
    /// The status of a group that counts as affiliated (8.3.2.11).
    pub(crate) fn status(&self, group: &Uri) -> Option<Status> {
        self.active().find(|entry| entry.group == *group).map(|entry| entry.status)
    }

    pub(crate) fn active(&self) -> impl Iterator<Item = &Entry> {
        self.groups.iter().filter(|entry| entry.status != Status::Deaffiliating)
    }

    pub(crate) fn set(&mut self, cx: &Context, group: &Uri, status: Status) {
        let seconds = if status == Status::Deaffiliating { DEAFFILIATING_SECONDS } else { FOREVER };
        let entry = Entry { group: group.clone(), status, expires: cx.after_seconds(seconds) };
        match self.groups.iter_mut().find(|entry| entry.group == *group) {
            Some(existing) => *existing = entry,
            None => self.groups.push(entry),
        }
    }

    fn is_idle(&self) -> bool {
        self.groups.is_empty() && self.aliases.is_empty()
    }
}

impl Affiliations {
    pub(crate) fn load(cx: &Context, service: Service, user: &Uri) -> Self {
        let mut clients: Vec<Client> = cx.get(&key(service, user)).unwrap_or_default();
        clients.iter_mut().for_each(|client| client.groups.retain(|entry| entry.expires > cx.now));
        Self { service, user: user.clone(), clients, has_moved: false }
    }

    /// Stores it, and tells its subscribers (8.3.2.5).
    pub(crate) fn save(&mut self, cx: &Context) {
        self.save_quietly(cx);
        cx.changed(Change::of_user(self.service, &self.user));
    }

    pub(crate) fn save_quietly(&mut self, cx: &Context) {
        let count = self.clients.len();
        self.clients
            .retain(|client| !client.is_idle() || client.entity_tag.is_some() || client.alias_entity_tag.is_some());
        if std::mem::take(&mut self.has_moved) || self.clients.len() < count {
            audience::forget_user(cx, self.service, &self.user);
        }
        if self.clients.is_empty() {
            cx.delete(&key(self.service, &self.user));
        } else {
            cx.put(&key(self.service, &self.user), &self.clients);
        }
    }

    /// The record of a client, made if need be. A client that names itself takes over from one that had not.
    ///
    /// At the limit an idle client makes room, else the oldest: an emergency is never refused for it.
    pub(crate) fn client(&mut self, id: &str, identity: Option<&Uri>) -> &mut Client {
        let is_stand_in = |client: &Client| {
            client.id.is_empty()
                && (client.identity.is_none() || identity.is_none() || client.identity.as_ref() == identity)
        };
        let known = self.clients.iter().position(|client| client.id == id);
        let index = known.or_else(|| self.clients.iter().position(is_stand_in)).unwrap_or_else(|| {
            if self.clients.len() >= MAX_CLIENTS {
                self.clients.remove(self.clients.iter().position(Client::is_idle).unwrap_or(0));
            }
            self.clients.push(Client::default());
            self.clients.len() - 1
        });
        let client = &mut self.clients[index];
        self.has_moved |=
            known.is_none() || identity.is_some_and(|identity| client.identity.as_ref() != Some(identity));
        id.clone_into(&mut client.id);
        client.identity = identity.cloned().or(client.identity.take());
        client
    }

    /// The client that a request without a client ID is taken to come from.
    pub(crate) fn unnamed_client(&self, caller: &Caller) -> String {
        let same_identity = || self.clients.iter().rfind(|client| client.identity == caller.identity);
        caller.client.clone().or_else(|| same_identity().map(|client| client.id.clone())).unwrap_or_default()
    }

    pub(crate) fn identity_of(&self, client: &str) -> Option<&Uri> {
        self.clients.iter().find(|known| known.id == client)?.identity.as_ref()
    }

    /// The groups to which a client counts as affiliated.
    pub(crate) fn groups_of(&self, client: &str) -> Vec<Uri> {
        let entries = self.clients.iter().filter(|known| known.id == client).flat_map(Client::active);
        entries.map(|entry| entry.group.clone()).collect()
    }

    /// The clients that count as affiliated to a group.
    pub(crate) fn clients_in(&self, group: &Uri) -> Vec<String> {
        self.clients.iter().filter(|client| client.status(group).is_some()).map(|client| client.id.clone()).collect()
    }

    pub(crate) fn includes(&self, group: &Uri) -> bool {
        self.clients.iter().any(|client| client.status(group).is_some())
    }

    /// Whether affiliating to this group would keep the user, over all their clients, within N2.
    pub(crate) fn has_room_for(&self, caller: &Caller, group: &Uri) -> bool {
        let groups: BTreeSet<_> = self.clients.iter().flat_map(Client::active).map(|entry| &entry.group).collect();
        let limit = caller.profile.as_ref().and_then(|profile| profile.max_affiliations);
        groups.contains(group) || limit.is_none_or(|limit| (groups.len() as u64) < limit)
    }

    /// Gives each client's entry for a group a new status, or with `None` removes it.
    pub(crate) fn settle(&mut self, group: &Uri, mut outcome: impl FnMut(&str, Status) -> Option<Status>) {
        for Client { id, groups, .. } in &mut self.clients {
            groups.retain_mut(|entry| {
                entry.group != *group || outcome(id, entry.status).map(|status| entry.status = status).is_some()
            });
        }
    }
}
