//! The serving server's record of one user: each client's groups (8.3.2.2) and functional aliases.

use std::collections::BTreeSet;

use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::headers::FOREVER;
use serde::{Deserialize, Serialize};

use super::bindings::MAX_CLIENTS;
use super::{aliases, roster};
use crate::event::change::{Change, StatusChange};
use crate::event::{Context, Instant};
use crate::stored::{decode, key_of};

/// Twice timer F (8.3.2.3).
const DEAFFILIATING_SECONDS: u64 = 64;

/// With its identity, the client ID of an ordinary SIP phone.
const PHONE_PREFIX: &str = "urn:mcx:phone:";

pub(crate) fn phone_client(identity: &Uri) -> String {
    format!("{PHONE_PREFIX}{identity}")
}

/// A phone's affiliations follow from the site alone, and have no bearing on its user's other clients.
pub(crate) fn is_phone(client: &str) -> bool {
    client.starts_with(PHONE_PREFIX)
}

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
    pub(crate) identity: Option<Uri>,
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
    /// The user had a profile when the record was stored.
    pub(crate) had_profile: bool,
    /// Each group and client that counted as affiliated when the record was read or stored.
    stored: BTreeSet<(Uri, String)>,
    /// Likewise each alias, and its client.
    stored_aliases: BTreeSet<(Uri, String)>,
    /// A client has come, gone, or spoken from another identity.
    has_moved: bool,
}

pub(super) fn key(service: Service, user: &Uri) -> String {
    key_of(&["user", service.as_str(), user.as_str()])
}

fn pairs(clients: &[Client]) -> BTreeSet<(Uri, String)> {
    clients.iter().flat_map(|client| client.active().map(|entry| (entry.group.clone(), client.id.clone()))).collect()
}

fn alias_pairs(clients: &[Client]) -> BTreeSet<(Uri, String)> {
    clients.iter().flat_map(|client| client.aliases.iter().map(|alias| (alias.clone(), client.id.clone()))).collect()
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
        Self::read(cx, service, user, cx.host.get(&key(service, user)))
    }

    /// Every record. Each is decoded in its turn.
    pub(crate) fn all(cx: &Context) -> impl Iterator<Item = Self> {
        let read = |(key, bytes): (String, _)| super::named_in(&key).map(|it| Self::read(cx, it.0, &it.1, Some(bytes)));
        cx.host.scan("user ").into_iter().filter_map(read)
    }

    fn read(cx: &Context, service: Service, user: &Uri, bytes: Option<Vec<u8>>) -> Self {
        let record: Option<(Vec<Client>, bool)> = bytes.and_then(|bytes| decode(cx.host, &key(service, user), &bytes));
        let (mut clients, had_profile) = record.unwrap_or_default();
        for client in &mut clients {
            client.groups.retain(|entry| entry.expires > cx.now);
        }
        let stored = pairs(&clients);
        let stored_aliases = alias_pairs(&clients);
        Self { service, user: user.clone(), stored, stored_aliases, clients, had_profile, has_moved: false }
    }

    /// Every user who has a record.
    pub(crate) fn all_users(cx: &Context) -> Vec<(Service, Uri)> {
        cx.keys("user ").iter().filter_map(|key| super::named_in(key)).collect()
    }

    /// Stores it, and tells its subscribers (8.3.2.5).
    pub(crate) fn save(&mut self, cx: &Context) {
        self.save_quietly(cx);
        cx.changed(StatusChange::of_user(self.service, &self.user));
    }

    pub(crate) fn save_quietly(&mut self, cx: &Context) {
        let count = self.clients.len();
        self.clients
            .retain(|client| !client.is_idle() || client.entity_tag.is_some() || client.alias_entity_tag.is_some());
        if std::mem::take(&mut self.has_moved) || self.clients.len() < count {
            roster::invalidate_audiences(cx, self.service, &self.user);
        }
        if self.clients.is_empty() {
            cx.delete(&key(self.service, &self.user));
        } else {
            let has_profile = cx.site.profile(self.service, &self.user, None).is_some();
            cx.put(&key(self.service, &self.user), &(&self.clients, has_profile));
        }
        self.report_partners_groups(cx);
        self.report_aliases(cx);
    }

    fn report_aliases(&mut self, cx: &Context) {
        let before = std::mem::replace(&mut self.stored_aliases, alias_pairs(&self.clients));
        if before != self.stored_aliases {
            let [before, after] = [&before, &self.stored_aliases].map(|pairs| pairs.iter().map(|(alias, _)| alias));
            aliases::index(cx, self.service, &self.user, before, after);
            cx.changed(Change::Aliases { service: self.service, user: self.user.clone() });
        }
    }

    /// For our own groups, the roster reports who has come and gone.
    fn report_partners_groups(&mut self, cx: &Context) {
        let before = std::mem::replace(&mut self.stored, pairs(&self.clients));
        let groups: BTreeSet<_> = self.stored.symmetric_difference(&before).map(|(group, _)| group).collect();
        for group in groups {
            if cx.site.settings.partner_controls(self.service, group) {
                let joined = self.stored.difference(&before).filter(|(joined, _)| joined == group);
                let joined = joined.map(|(_, client)| client.clone()).collect();
                cx.changed(Change::Affiliation {
                    service: self.service,
                    group: group.clone(),
                    user: self.user.clone(),
                    joined,
                });
            }
        }
    }

    /// The record of a client, made if need be. A client that names itself takes over from one that had not.
    ///
    /// At the limit an idle client makes room, else the oldest: an emergency is never refused for it.
    pub(crate) fn client(&mut self, id: &str, identity: Option<&Uri>) -> &mut Client {
        let is_stand_in = |client: &Client| {
            let is_there = client.identity.is_none() || identity.is_none() || client.identity.as_ref() == identity;
            (client.id.is_empty() && is_there) || identity.is_some_and(|identity| client.id == identity.as_str())
        };
        let known = self.clients.iter().position(|client| client.id == id);
        let stand_in = || self.clients.iter().position(is_stand_in).filter(|_| !is_phone(id));
        let index = known.or_else(stand_in).unwrap_or_else(|| {
            if self.clients.len() >= MAX_CLIENTS {
                let oldest = self.clients.iter().position(|client| !is_phone(&client.id));
                self.clients.remove(self.clients.iter().position(Client::is_idle).or(oldest).unwrap_or(0));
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

    /// Whether this is the ID that we give a client that has not named itself.
    pub(crate) fn is_stand_in(&self, id: &str) -> bool {
        id.is_empty() || self.clients.iter().filter_map(|known| known.identity.as_ref()).any(|it| it.as_str() == id)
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

    /// Whether the user's last client has left a group, and its owner has yet to confirm that.
    pub(crate) fn is_leaving(&self, group: &Uri) -> bool {
        !self.includes(group) && self.clients.iter().flat_map(|client| &client.groups).any(|it| it.group == *group)
    }

    /// The groups to which any client counts as affiliated.
    pub(crate) fn groups(&self) -> BTreeSet<&Uri> {
        self.clients.iter().flat_map(Client::active).map(|entry| &entry.group).collect()
    }

    /// Gives each client's entry for a group a new status, or with `None` removes it.
    pub(crate) fn settle(&mut self, group: &Uri, mut outcome: impl FnMut(&str, Status) -> Option<Status>) {
        for Client { id, groups, .. } in &mut self.clients {
            groups.retain_mut(|entry| {
                if entry.group == *group {
                    let Some(status) = outcome(id, entry.status) else { return false };
                    entry.status = status;
                }
                true
            });
        }
    }
}
