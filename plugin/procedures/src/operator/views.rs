//! What stands, who has heard of it, and the site's areas, as a control room sees them.

use std::collections::BTreeMap;

use mcx_contract::alerts::{Alert, AlertId};
use mcx_contract::operator::{self, Affiliation, Area, GroupState};
use mcx_contract::units::Position;
use mcx_syntax::Uri;
use mcx_wire::Service;

use crate::event::Context;
use crate::event::subject::{Kind, SubjectId};
use crate::records::devices::{Reach, Route};
use crate::records::page::Page;
use crate::records::recipient::{Interest, NO_KEY, Progress, Recipient};
use crate::records::subject::Subject;
use crate::records::views::{alert, degrees};
use crate::records::{roster, subjects};
use crate::site::areas;

pub(super) fn ours(cx: &Context) -> impl Iterator<Item = Subject> {
    subjects::all_standing(cx).into_iter().filter(|subject| !subject.is_partners)
}

pub(crate) fn standing(cx: &Context) -> Vec<Alert> {
    ours(cx).filter_map(|subject| alert(cx, &subject)).collect()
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

pub(crate) fn areas(cx: &Context) -> Vec<Area> {
    let borders: BTreeMap<_, _> = cx.site.borders().iter().map(|border| (&border.area, border)).collect();
    let ring = |corners: Vec<[f64; 2]>| {
        corners.into_iter().map(|[longitude, latitude]| Position { latitude, longitude }).collect()
    };
    let view = |areas::Area { name, shape }| Area {
        is_for_alert: borders.get(&name).is_some_and(|border| border.is_for_alert),
        groups: borders.get(&name).map(|border| border.groups.clone()).unwrap_or_default(),
        polygons: shape.polygons().into_iter().map(|rings| rings.into_iter().map(ring).collect()).collect(),
        circles: shape.circles().iter().map(|(centre, radius)| (degrees(*centre), *radius)).collect(),
        name,
    };
    cx.site.all_areas().into_iter().map(view).collect()
}

/// One for each user and address. It is waiting if any client there is.
pub(crate) fn recipients(cx: &Context, id: &AlertId) -> Vec<operator::Recipient> {
    let id = SubjectId::parse(&mut [&id.service, &id.target, &id.user].map(String::as_str).into_iter());
    let Some(alert) = id.and_then(|id| subjects::ours(cx, &id)) else { return Vec::new() };
    let pages = (0..alert.pages).flat_map(|number| Page::load(cx, &alert.id, number).recipients);
    let is_listed =
        |it: &Recipient| it.is_in_audience() || (it.interest == Interest::EndOnly && it.progress == Progress::Told);
    let mut views: Vec<_> = pages.filter(is_listed).map(|it| recipient(&it)).collect();
    views.sort_by_cached_key(|view| (view.user.clone(), view.address.clone(), view.waiting.is_none()));
    views.dedup_by(|later, first| (&later.user, &later.address) == (&first.user, &first.address));
    views
}

fn recipient(Recipient { device, progress, attempts, .. }: &Recipient) -> operator::Recipient {
    let route = device.route.as_ref().filter(|_| device.reach != Reach::Unbound);
    let waiting = match (progress, route) {
        (Progress::Told | Progress::Idle, _) => None,
        (Progress::Queued(_), _) => Some("in the LMR queue".into()),
        (Progress::AwaitingReturn, _) => Some("stored by the network (202)".into()),
        (_, None) => Some("no binding".into()),
        (Progress::Pending { failure: Some(NO_KEY), .. }, _) => Some("no key".into()),
        (Progress::Pending { failure: Some(status), .. }, _) if *status != 408 => Some(format!("failed with {status}")),
        _ => Some("no answer".into()),
    };
    let address = route.map(|route| match route {
        Route::Sip { uri, .. } | Route::Phone { uri, .. } => uri.to_string(),
        Route::Radio => "LMR".into(),
    });
    operator::Recipient { user: device.user.to_string(), address, attempts: *attempts, waiting }
}
