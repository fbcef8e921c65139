//! A group's affiliated clients and the ways to them. An instance keeps them for as long as a stamp in the state stays.

use std::rc::Rc;

use mcx_syntax::Uri;
use mcx_wire::Service;

use super::roster;
use crate::context::Context;
use crate::delivery::{Addressee, route};
use crate::participating::bindings;
use crate::site::GroupDocument;

/// A stamp ends when a binding of a member does. This covers others' bindings, which may hide a member's device.
const STAMP_SECONDS: u64 = 60;

fn key(service: Service, group: &Uri) -> String {
    format!("audience {service} {group}")
}

pub(crate) fn of(cx: &Context, service: Service, group: &GroupDocument) -> Rc<[Addressee]> {
    let (key, memo) = (key(service, &group.id), cx.site.audiences());
    let stamp = cx.get::<u64>(&key);
    if let Some((_, addressees)) = memo.get(&key).filter(|(known, _)| Some(*known) == stamp) {
        return addressees;
    }
    let members = roster::members(cx, service, group);
    let authorised = bindings::of_each(cx, service, members.iter().map(|member| &member.user));
    let stamp = stamp.unwrap_or_else(|| {
        let ends = members
            .iter()
            .map(|member| member.expires)
            .chain(authorised.iter().flatten().map(|binding| binding.expires));
        let stamp = cx.host.random();
        cx.put_until(&key, &stamp, ends.chain([cx.after_seconds(STAMP_SECONDS)]).min());
        stamp
    });
    let members = members.into_iter().map(|member| (member.user, member.clients)).collect();
    let addressees: Rc<[_]> = route::resolve_with(cx, service, members, authorised).into();
    memo.insert(&key, (stamp, addressees.clone()), 3 * addressees.len() + 1);
    addressees
}

pub(super) fn forget(cx: &Context, service: Service, group: &Uri) {
    cx.delete(&key(service, group));
}

/// The ways to a user have changed.
pub(crate) fn forget_user(cx: &Context, service: Service, user: &Uri) {
    roster::groups_of(cx, service, user).iter().for_each(|group| forget(cx, service, group));
}
