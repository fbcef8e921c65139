//! The owner's records of who is affiliated to each group (8.3.3.2).

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use super::stamp;
use crate::event::change::Change;
use crate::event::{Context, Instant};
use crate::site::GroupDocument;
use crate::stored::key_of;

#[derive(Serialize, Deserialize)]
pub(crate) struct Member {
    pub(crate) user: Uri,
    /// An empty ID stands for a client that has not named itself.
    pub(crate) clients: Vec<String>,
    pub(crate) expires: Instant,
    /// Of the partner's latest PUBLISH.
    pub(crate) entity_tag: Option<String>,
}

pub(super) fn key(service: Service, group: &Uri, user: &Uri) -> String {
    key_of(&["member", service.as_str(), group.as_str(), user.as_str()])
}

fn groups_prefix(service: Service, user: &Uri) -> String {
    key_of(&["membership", service.as_str(), user.as_str(), ""])
}

pub(crate) fn member(cx: &Context, service: Service, group: &Uri, user: &Uri) -> Option<Member> {
    cx.get(&key(service, group, user))
}

/// 6.3.5, for any client of the user.
pub(crate) fn includes(cx: &Context, service: Service, group: &Uri, user: &Uri) -> bool {
    cx.site.group(group).is_some_and(|document| document.has_member(service, user))
        && member(cx, service, group, user).is_some()
}

/// The user's affiliated clients.
pub(crate) fn clients(cx: &Context, service: Service, group: &Uri, user: &Uri) -> Vec<String> {
    member(cx, service, group, user).map(|member| member.clients).unwrap_or_default()
}

/// Those who are affiliated and whom the document still lists.
pub(crate) fn members(cx: &Context, service: Service, group: &GroupDocument) -> Vec<Member> {
    let mut members: Vec<Member> = cx.scan(&format!("member {service} {} ", group.id));
    members.retain(|member| group.has_member(service, &member.user));
    members
}

/// Every record, in the order of service, group and user.
pub(crate) fn all(cx: &Context) -> impl Iterator<Item = (Service, Uri, Uri)> {
    cx.keys("member ").into_iter().filter_map(|key| {
        let mut words = key.split(' ').skip(1);
        Some((words.next()?.parse().ok()?, words.next()?.parse().ok()?, words.next()?.parse().ok()?))
    })
}

/// Our groups to which a user is affiliated.
pub(crate) fn groups_of(cx: &Context, service: Service, user: &Uri) -> Vec<Uri> {
    cx.scan(&groups_prefix(service, user))
}

/// A member without clients is removed.
pub(crate) fn save(cx: &Context, service: Service, group: &Uri, member: &Member) {
    let key = key(service, group, &member.user);
    let index = groups_prefix(service, &member.user) + group.as_str();
    let before = clients(cx, service, group, &member.user);
    let joined = member.clients.iter().filter(|client| !before.contains(client)).cloned().collect();
    cx.changed(Change::Affiliation { service, group: group.clone(), user: member.user.clone(), joined });
    stamp::invalidate(cx, service, group);
    if member.clients.is_empty() {
        cx.delete(&key);
        cx.delete(&index);
    } else {
        cx.put_until(&key, member, Some(member.expires));
        cx.put_until(&index, group, Some(member.expires));
    }
}

/// The routes to a user have changed, so no instance may go on using the cached devices of their groups.
pub(super) fn invalidate_audiences(cx: &Context, service: Service, user: &Uri) {
    cx.changed(Change::Rerouted { service, user: user.clone() });
    for group in groups_of(cx, service, user) {
        stamp::invalidate(cx, service, &group);
    }
}
