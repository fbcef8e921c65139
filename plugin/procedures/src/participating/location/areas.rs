//! Emergency alert areas and group geographic areas: 6.3.7.1.6 and 6.3.7.1.7, and TS 24.379 6.3.2.4.

use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::location::Position;

use crate::event::Context;
use crate::records::device_id::DeviceId;
use crate::records::device_notifications::{DeviceNotifications, Topic};
use crate::records::recipient::Progress;

/// A device is told true at each area that it enters, and false when it has left the last of that topic. A first
/// position inside counts as an entry.
pub(super) fn note_crossings(cx: &Context, service: Service, user: &Uri, device: &DeviceId, position: Position) {
    let mut notifications = DeviceNotifications::load(cx, service, user);
    let earlier = notifications.all.iter().filter(|it| it.topic.is_area() && it.device.is_same(device));
    let were_in: Vec<_> = earlier.clone().flat_map(|it| &it.areas).collect();
    let mut topics: Vec<_> = earlier.map(|it| (it.topic.clone(), Vec::new())).collect();
    for (topic, area) in areas_at(cx, service, user, position, &were_in) {
        match topics.iter_mut().find(|(known, _)| *known == topic) {
            Some((_, areas)) => areas.push(area),
            None => topics.push((topic, vec![area])),
        }
    }
    let mut has_changed = false;
    for (topic, areas) in topics {
        let notification = notifications.of(device, topic);
        let entered = areas.iter().find(|area| !notification.areas.contains(area));
        let has_left = areas.is_empty() && notification.recipient.is_in_audience();
        if let Some(area) = entered {
            cx.note("6.3.7.1.6 and 7", format_args!("the device has entered {area:?}"));
        }
        if has_left {
            cx.note("6.3.7.1.6 and 7", format_args!("the device has left an area"));
        }
        // A network that stores every MESSAGE would otherwise get one for each report.
        let is_missed =
            notification.recipient.progress == Progress::AwaitingReturn && !notification.recipient.has_stored_copy();
        let must_notify = entered.is_some() || has_left || is_missed;
        if must_notify {
            notification.mark_pending(!areas.is_empty());
        }
        has_changed |= must_notify || notification.areas != areas;
        notification.areas = areas;
    }
    if has_changed {
        notifications.save_and_send(cx);
    }
}

/// Each topic that holds at a position, with the area's name. Only a group's members are told of its area.
fn areas_at(
    cx: &Context,
    service: Service,
    user: &Uri,
    position: Position,
    were_in: &[&String],
) -> Vec<(Topic, String)> {
    let mut found = Vec::new();
    for border in cx.site.borders().iter().filter(|border| border.bounds.contains(position)) {
        let groups = border.groups.iter().filter_map(|name| cx.site.group_named(service, name));
        let groups = groups.filter(|group| group.has_member(service, user)).map(|it| Topic::GroupArea(it.id.clone()));
        let topics: Vec<_> = border.is_for_alert.then_some(Topic::AlertArea).into_iter().chain(groups).collect();
        if !topics.is_empty()
            && let Some(area) = cx.site.area(&border.area)
            && area.shape.closeness(position, cx.site.margin()).is_in(were_in.contains(&&border.area))
        {
            found.extend(topics.into_iter().map(|topic| (topic, border.area.clone())));
        }
    }
    found
}
