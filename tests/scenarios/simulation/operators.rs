//! The operators of the system that controls a subject.

use mcx_host::wit::{Order, Verb};

use super::cast::{Client, Domain};
use super::indicators::{Indicators, Subject};
use super::script::Target;
use super::world::World;
use crate::control_room::order;

impl World<'_> {
    /// Ends what this client's request would have.
    pub(super) fn give_orders(&mut self, client: Client, target: Target, indicators: Indicators) {
        let originator = indicators.originated_by.unwrap_or(client.user);
        let (group, domain) = match target {
            Target::Group(group) => (Some(group), group.domain()),
            Target::User(_) => (None, originator.domain()),
        };
        if indicators.alert.is_some() {
            let callee = self.script.pair[usize::from(self.script.pair[0] == originator)];
            let target = Some(group.map_or(callee.id(), |group| group.id()).to_owned());
            self.give(
                domain,
                Order { target, ..order(Verb::Cancel, originator.id()) },
                &[Subject::Alert(group, originator)],
            );
        }
        if let Some(group) = group.filter(|_| indicators.emergency.or(indicators.peril).is_some()) {
            self.give(
                domain,
                order(Verb::EndEmergency, group.id()),
                &[Subject::Emergency(group), Subject::Peril(group)],
            );
        }
    }

    fn give(&mut self, domain: Domain, order: Order, ended: &[Subject]) {
        let node = self.any_node(domain);
        let is_whole = self.call(node, |host| Ok(host.order(&order)?.map(|(_, actions)| actions).unwrap_or_default()));
        self.model.ordered(ended, is_whole);
    }
}
