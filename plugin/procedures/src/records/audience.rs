//! The devices of a group's affiliated clients. An instance caches them until their stamp leaves the store.

use std::rc::Rc;

use mcx_wire::Service;

use super::devices::{Device, Directory};
use super::{bindings, roster, stamp};
use crate::event::Context;
use crate::site::GroupDocument;

/// A stamp ends when a binding of a member does. This covers others' bindings, which may hide a member's device.
const STAMP_SECONDS: u64 = 60;

/// In the order of a subject's recipients, so each user's devices are together.
pub(crate) fn of(cx: &Context, service: Service, group: &GroupDocument) -> Rc<[Device]> {
    let key = stamp::key(service, &group.id);
    let memo = cx.site.derived();
    let stamp = cx.get::<u64>(&key);
    let kept = memo.get(&key).and_then(|kept| kept.downcast::<(u64, Rc<[Device]>)>().ok());
    if let Some(kept) = kept.filter(|kept| Some(kept.0) == stamp) {
        return kept.1.clone();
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
    let mut devices = Vec::with_capacity(members.len());
    for (member, authorised) in members.iter().zip(authorised) {
        devices.extend(Directory::with(cx, service, &member.user, authorised).of_clients(&member.clients));
    }
    devices.sort_by_key(|device| device.bucket);
    let devices: Rc<[_]> = devices.into();
    memo.insert(&key, Rc::new((stamp, devices.clone())), 3 * devices.len() + 1);
    devices
}
