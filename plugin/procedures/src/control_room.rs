//! The exports of the interface `operator`.

use mcx_contract::alerts::{Alert, AlertId, Refusal};
use mcx_contract::operator::{Affiliation, Area, AreaOrder, AuditEntry, GroupState, Objection, Order, Recipient, User};
use mcx_contract::types::Effect;

use crate::operator::{actions, directory, raising, views};
use crate::records::{self, audit, refusals};
use crate::{Host, Plugin, follow};

impl<H: Host> Plugin<H> {
    /// `operator.act`.
    pub fn act(&self, order: &Order) -> Result<(AlertId, Vec<Effect>), Objection> {
        let cx = self.context();
        Ok((actions::act(&cx, order)?, follow::finish(&cx)))
    }

    /// `operator.raise`.
    pub fn raise(&self, order: &AreaOrder) -> Result<(AlertId, Vec<Effect>), Objection> {
        let cx = self.context();
        Ok((raising::raise(&cx, order)?, follow::finish(&cx)))
    }

    /// `operator.areas`.
    pub fn areas(&self) -> Vec<Area> {
        views::areas(&self.context())
    }

    /// `operator.group-states`.
    pub fn group_states(&self) -> Vec<GroupState> {
        views::group_states(&self.context())
    }

    /// `operator.affiliations`.
    pub fn affiliations(&self) -> Vec<Affiliation> {
        views::affiliations(&self.context())
    }

    /// `operator.standing`.
    pub fn standing(&self) -> Vec<Alert> {
        views::standing(&self.context())
    }

    /// `operator.recipients`.
    pub fn recipients(&self, id: &AlertId) -> Vec<Recipient> {
        views::recipients(&self.context(), id)
    }

    /// `operator.refusals`.
    pub fn refusals(&self, limit: u32) -> Vec<Refusal> {
        refusals::latest(&self.context(), limit as usize).into_iter().map(records::views::refusal).collect()
    }

    /// `operator.audit`.
    pub fn audit(&self, start: u64, end: u64) -> Vec<AuditEntry> {
        audit::between(&self.context(), start, end)
    }

    /// `operator.history`.
    pub fn history(&self, end: u64, limit: u32) -> Vec<AuditEntry> {
        audit::latest(&self.context(), end, limit as usize)
    }

    /// `operator.users`.
    pub fn users(&self, text: &str, limit: u32) -> Vec<User> {
        directory::find(&self.context(), text, limit as usize)
    }
}
