//! Which alerts with criteria a user's event may concern.

use std::collections::BTreeSet;

use mcx_geography::Closeness;
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::location::Position;

use super::Delivery;
use crate::event::change::Returning;
use crate::event::subject::SubjectId;
use crate::records::criteria::{Criterion, Zones};
use crate::records::positions::Positions;
use crate::records::watches::{self, Watch};

impl Delivery<'_> {
    /// A device that is as close to an alert's places as it was changes nothing, so that alert is not read.
    pub(super) fn moved(
        &mut self,
        service: Service,
        user: &Uri,
        (from, to): (&[Position], Position),
        marked: &[SubjectId],
    ) {
        let cx = self.cx;
        let has_crossed = |watch: &Watch| {
            let zones = Zones::of(cx.site, &watch.criteria, watch.centre);
            let before = from.iter().map(|position| zones.closeness(*position)).max();
            zones.closeness(to) != before.unwrap_or(Closeness::Outside)
        };
        let crossed = watches::at(cx, service, from.iter().copied().chain([to])).into_iter().filter(has_crossed);
        self.select_each(crossed.map(|watch| watch.id).chain(marked.iter().cloned()), user, None);
    }

    /// The ways to the user have changed, or with `returning` a device is back.
    pub(super) fn rerouted(&mut self, service: Service, user: &Uri, returning: Option<&Returning>) {
        let cx = self.cx;
        let positions = Positions::load(self.cx, service, user);
        if returning.is_none() {
            positions.index_again(cx);
        }
        let is_close = |watch: &Watch| {
            let zones = Zones::of(cx.site, &watch.criteria, watch.centre);
            positions.fixes.iter().any(|fix| zones.closeness(fix.position) != Closeness::Outside)
        };
        let placed =
            watches::at(cx, service, positions.fixes.iter().map(|fix| fix.position)).into_iter().filter(is_close);
        let marked = cx.site.tracking().map(|_| watches::marked(cx, service, user)).unwrap_or_default();
        let named = self.naming(service, |criterion| match criterion {
            Criterion::Member(group) | Criterion::Affiliated(group) => {
                cx.site.group(group).is_some_and(|group| group.has_member(service, user))
            }
            Criterion::Alias(_) => cx.site.profile(service, user, None).is_some(),
            Criterion::Near(_) | Criterion::Area(_) => false,
        });
        self.select_each(placed.map(|watch| watch.id).chain(marked).chain(named), user, returning);
    }

    /// The user's affiliations or aliases have changed, in a way that these criteria look at.
    pub(super) fn renamed(&mut self, service: Service, user: &Uri, is_concerned: impl Fn(&Criterion) -> bool) {
        let named = self.naming(service, is_concerned);
        self.select_each(named.into_iter(), user, None);
    }

    fn naming(&self, service: Service, is_concerned: impl Fn(&Criterion) -> bool) -> Vec<SubjectId> {
        let all = watches::by_name(self.cx, service).into_iter();
        all.filter(|watch| watch.criteria.items.iter().any(&is_concerned)).map(|watch| watch.id).collect()
    }

    fn select_each(&mut self, ids: impl Iterator<Item = SubjectId>, user: &Uri, returning: Option<&Returning>) {
        for id in BTreeSet::from_iter(ids) {
            self.select_user(&id, user, returning);
        }
    }
}
