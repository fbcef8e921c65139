//! A notification in words, for an ordinary SIP phone (RFC 3428).

use std::time::{Duration, UNIX_EPOCH};

use mcx_syntax::Uri;
use mcx_syntax::text::one_line;
use mcx_syntax::uri::{SipUri, percent_decode};
use mcx_wire::location::Position;

use crate::event::Instant;
use crate::event::subject::Kind;
use crate::records::subject::Subject;

pub(super) const MEDIA_TYPE: &str = "text/plain;charset=UTF-8";

/// The start or the end of a subject, and what the same MESSAGE says of the group's `states`.
pub(super) fn write(subject: &Subject, stands: bool, states: &[(Kind, bool)]) -> String {
    let is_withdrawn = !stands && subject.stands() && subject.id.is_ad_hoc();
    let statement = subject.statement(stands).filter(|_| !is_withdrawn);
    let mut lines = vec![match subject.id.originator().filter(|_| is_withdrawn) {
        Some(user) => format!("Alert no longer for you: {}", readable(user)),
        None => headline(&subject.id.kind, stands),
    }];
    match subject.selection.as_ref().filter(|_| subject.id.is_ad_hoc()) {
        Some(selection) => {
            lines.extend(selection.reason.iter().filter(|_| stands).map(|reason| format!("Reason: {reason}")));
            lines.push(format!("For: {}", selection.criteria.text));
        }
        None => lines.extend(subject.group().map(|group| format!("Group: {}", readable(group)))),
    }
    if let Some(start) = statement.filter(|_| stands) {
        let setter = start.by.as_ref().filter(|_| subject.id.originator().is_none());
        lines.extend(setter.map(|user| format!("Set by: {}", readable(user))));
        lines.push(match (subject.own_fix(), subject.newest_fix()) {
            (Some((position, _)), _) => format!("Position: {}", coordinates(position)),
            (None, Some((position, time))) => format!("Last position: {}, at {}", coordinates(position), date(time)),
            (None, None) => "Position: not given".into(),
        });
        lines.extend(start.organisation.iter().map(|name| format!("Organisation: {name}")));
        lines.extend(
            start.alias.iter().flat_map(|it| Uri::parse(it)).map(|alias| format!("Alias: {}", readable(&alias))),
        );
    }
    // A phone shows every message that it has had, and a late one must not read as new.
    lines.extend(statement.map(|it| format!("Time: {}", date(it.time))));
    lines.extend(states.iter().map(|(state, stands)| headline(state, *stands)));
    lines.iter().map(|line| one_line(line) + "\r\n").collect()
}

fn coordinates(Position { latitude, longitude }: Position) -> String {
    format!("{latitude:.5}, {longitude:.5} (geo:{latitude:.5},{longitude:.5})")
}

fn date(time: Instant) -> humantime::Rfc3339Timestamp {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(time))
}

fn headline(kind: &Kind, stands: bool) -> String {
    match (kind, stands) {
        (Kind::Alert(user), true) => format!("EMERGENCY ALERT from {}", readable(user)),
        (Kind::Alert(user), false) => format!("Alert cancelled: {}", readable(user)),
        (Kind::Emergency, true) => "The group is in EMERGENCY".into(),
        (Kind::Emergency, false) => "The group's emergency has ended".into(),
        (Kind::ImminentPeril, true) => "The group is in IMMINENT PERIL".into(),
        (Kind::ImminentPeril, false) => "The group's imminent peril has ended".into(),
    }
}

/// The name comes first, for a small screen.
fn readable(uri: &Uri) -> String {
    match SipUri::split(uri.as_str()).and_then(|parts| parts.user) {
        Some(name) => format!("{} ({uri})", percent_decode(name)),
        None => uri.to_string(),
    }
}
