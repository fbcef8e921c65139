//! What is stored: each record's key and its stored form. Older forms are in `migrate/`.

pub(crate) mod affiliations;
mod aliases;
pub(crate) mod answer_modes;
pub(crate) mod audience;
pub(crate) mod audit;
pub(crate) mod bindings;
pub(crate) mod catch_up;
pub(crate) mod criteria;
pub(crate) mod device_id;
pub(crate) mod device_notifications;
pub(crate) mod devices;
pub(crate) mod forwarded;
pub(crate) mod key_holders;
pub(crate) mod migrate;
pub(crate) mod notices;
pub(crate) mod page;
pub(crate) mod participants;
pub(crate) mod parting_keys;
pub(crate) mod positions;
pub(crate) mod radio_queue;
pub(crate) mod recipient;
pub(crate) mod refusals;
pub(crate) mod retention;
pub(crate) mod retransmissions;
pub(crate) mod roster;
mod stamp;
pub(crate) mod subject;
pub(crate) mod subjects;
pub(crate) mod sweep;
pub(crate) mod uids;
pub(crate) mod users;
pub(crate) mod views;
pub(crate) mod watches;

use mcx_syntax::Uri;
use mcx_wire::Service;

use crate::event::Context;
use crate::event::subject::SubjectId;

/// The service, and the user or group, that follow the first word of a key.
pub(crate) fn named_in(key: &str) -> Option<(Service, Uri)> {
    let mut words = key.split(' ').skip(1);
    Some((words.next()?.parse().ok()?, words.next()?.parse().ok()?))
}

/// Names what a user's alert for a group, or its cancellation, is about to read.
pub(crate) fn prefetch_for_alert(cx: &Context, service: Service, group: &Uri, user: &Uri) {
    let id = SubjectId::alert(service, group, user);
    let [standing, ended] = subject::keys(&id);
    cx.host.prefetch(&[
        affiliations::key(service, user),
        roster::key(service, group, user),
        stamp::key(service, group),
        standing,
        ended,
        page::key(&id, 0),
    ]);
}
