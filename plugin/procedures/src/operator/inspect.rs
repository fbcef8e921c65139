//! Views of the state for operators.

use mcx_contract::control_room::AuditEntry;
use mcx_contract::inspect::{self, Affiliation, Alert, GroupState};
use mcx_syntax::Uri;
use mcx_wire::Service;

use crate::event::Context;
use crate::event::subject::Kind;
use crate::records::devices::{Reach, Route};
use crate::records::page::Page;
use crate::records::recipient::{Interest, NO_KEY, Progress, Recipient};
use crate::records::subject::Subject;
use crate::records::{audit, roster, subjects};
use crate::sip::location::Location;

pub(super) fn ours(cx: &Context) -> impl Iterator<Item = Subject> {
    subjects::all_standing(cx).into_iter().filter(|subject| !subject.is_partners)
}

pub(crate) fn alerts(cx: &Context) -> Vec<Alert> {
    let view = |subject: Subject| {
        let (user, start) = (subject.id.originator()?, subject.start.as_ref()?);
        Some(Alert {
            service: subject.id.service.to_string(),
            group: subject.group().map(Uri::to_string),
            user: user.to_string(),
            raised: subject.since,
            organisation: start.organisation.clone(),
            alias: start.alias.clone(),
            position: subject
                .newest_position()
                .map(super::views::degrees)
                .or_else(|| start.location.as_ref().and_then(Location::position)),
            recipients: recipients(cx, &subject),
        })
    };
    ours(cx).filter_map(view).collect()
}

pub(crate) fn group_states(cx: &Context) -> Vec<GroupState> {
    let view = |state: Subject| GroupState {
        service: state.id.service.to_string(),
        group: state.id.target.to_string(),
        emergency: state.id.kind == Kind::Emergency,
        imminent_peril: state.id.kind == Kind::ImminentPeril,
        user: state.begun_by.map(|user| user.to_string()).unwrap_or_default(),
        since: state.since,
    };
    subjects::standing_states(cx).into_iter().filter(|state| !state.is_partners).map(view).collect()
}

pub(crate) fn affiliations(cx: &Context) -> Vec<Affiliation> {
    let all: Vec<_> = roster::all(cx).collect();
    let view = |records: &[(Service, Uri, Uri)]| Affiliation {
        service: records[0].0.to_string(),
        group: records[0].1.to_string(),
        users: records.iter().map(|(.., user)| user.to_string()).collect(),
    };
    all.chunk_by(|one, other| (one.0, &one.1) == (other.0, &other.1)).map(view).collect()
}

/// In the form of WIT 1.0.0, which has no field for a reason or a cause.
pub(crate) fn audit(cx: &Context, start: u64, end: u64) -> Vec<inspect::AuditEntry> {
    let view = |AuditEntry { time, event, service, target, originator, user, .. }| inspect::AuditEntry {
        time,
        event,
        service,
        target,
        originator,
        user,
    };
    audit::between(cx, start, end).into_iter().map(view).collect()
}

/// One for each user and address. It is waiting if any client there is.
pub(super) fn recipients(cx: &Context, alert: &Subject) -> Vec<inspect::Recipient> {
    let pages = (0..alert.pages).flat_map(|number| Page::load(cx, &alert.id, number).recipients);
    let is_listed =
        |it: &Recipient| it.is_in_audience() || (it.interest == Interest::Witness && it.progress == Progress::Told);
    let mut views: Vec<_> = pages.filter(is_listed).map(|it| recipient(&it)).collect();
    views.sort_by_cached_key(|view| (view.user.clone(), view.address.clone(), view.waiting.is_none()));
    views.dedup_by(|later, first| (&later.user, &later.address) == (&first.user, &first.address));
    views
}

fn recipient(Recipient { device, progress, attempts, .. }: &Recipient) -> inspect::Recipient {
    let route = device.route.as_ref().filter(|_| device.reach != Reach::Unbound);
    let waiting = match (progress, route) {
        (Progress::Told | Progress::Idle, _) => None,
        (Progress::Queued(_), _) => Some("in the LMR queue".into()),
        (Progress::AwaitingReturn, _) => Some("stored by the network (202)".into()),
        (_, None) => Some("no binding".into()),
        (Progress::Owed { failure: Some(NO_KEY), .. }, _) => Some("no key".into()),
        (Progress::Owed { failure: Some(status), .. }, _) if *status != 408 => Some(format!("failed with {status}")),
        _ => Some("no answer".into()),
    };
    let address = route.map(|route| match route {
        Route::Sip { uri, .. } | Route::Phone { uri, .. } => uri.to_string(),
        Route::Radio => "LMR".into(),
    });
    inspect::Recipient { user: device.user.to_string(), address, attempts: *attempts, waiting }
}
