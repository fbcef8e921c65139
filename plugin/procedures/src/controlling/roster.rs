//! The owner's records of who is affiliated to each group (8.3.3.2).

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use crate::context::{Context, Instant};
use crate::site::GroupDocument;

#[derive(Serialize, Deserialize)]
pub(crate) struct Member {
    pub(crate) user: Uri,
    /// An empty ID stands for a client that has not named itself.
    pub(crate) clients: Vec<String>,
    pub(crate) expires: Instant,
    /// Of the partner's latest PUBLISH.
    pub(crate) entity_tag: Option<String>,
}

fn key(service: Service, group: &Uri, user: &Uri) -> String {
    format!("member {service} {group} {user}")
}

fn groups_prefix(service: Service, user: &Uri) -> String {
    format!("membership {service} {user} ")
}

pub(crate) fn member(cx: &Context, service: Service, group: &Uri, user: &Uri) -> Option<Member> {
    cx.get(&key(service, group, user))
}

/// 6.3.5, for any client of the user.
pub(crate) fn includes(cx: &Context, service: Service, group: &Uri, user: &Uri) -> bool {
    cx.site.group(group).is_some_and(|document| document.has_member(service, user))
        && member(cx, service, group, user).is_some()
}

/// Those who are affiliated and whom the document still lists.
pub(crate) fn members(cx: &Context, service: Service, group: &GroupDocument) -> Vec<Member> {
    let mut members: Vec<Member> = cx.scan(&format!("member {service} {} ", group.id));
    members.retain(|member| group.has_member(service, &member.user));
    members
}

/// Every record, in the order of service, group and user.
pub(crate) fn all(cx: &Context) -> impl Iterator<Item = (Service, Uri, Uri)> {
    cx.host.scan("member ").into_iter().filter_map(|(key, _)| {
        let mut words = key.split(' ').skip(1);
        Some((words.next()?.parse().ok()?, words.next()?.parse().ok()?, words.next()?.parse().ok()?))
    })
}

/// Our groups to which a user is affiliated.
pub(crate) fn groups_of(cx: &Context, service: Service, user: &Uri) -> Vec<Uri> {
    cx.scan(&groups_prefix(service, user))
}

/// A member without clients is removed.
pub(super) fn save(cx: &Context, service: Service, group: &Uri, member: &Member) {
    let (key, index) = (key(service, group, &member.user), groups_prefix(service, &member.user) + group.as_str());
    super::audience::forget(cx, service, group);
    if member.clients.is_empty() {
        cx.delete(&key);
        cx.delete(&index);
    } else {
        cx.put_until(&key, member, Some(member.expires));
        cx.put_until(&index, group, Some(member.expires));
    }
}
