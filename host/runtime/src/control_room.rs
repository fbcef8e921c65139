//! What operators see and do: the component's `operator` interface, whose comments are the reference.

use anyhow::Result;

use crate::instance::{Allowance, Exports, WasmStore};
use crate::store::Access;
pub use crate::wit::{
    Acknowledgement, AdHoc, Alert, AlertId, Area, AreaOrder, AuditEntry, Binding, Cancellation, Notice, Objection,
    Order, Recipient, Refusal, User, Verb,
};
use crate::wit::{Affiliation, Arrival, Effect, GroupState, Request, Step, Verdict};
use crate::{Action, Host};

/// An alert that stands, and who should hear of it.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "their names say all")]
pub struct AlertWithRecipients {
    pub alert: Alert,
    pub recipients: Vec<Recipient>,
}

impl std::ops::Deref for AlertWithRecipients {
    type Target = Alert;

    fn deref(&self) -> &Alert {
        &self.alert
    }
}

impl Host {
    /// Carries out an operator's order, and gives what it met. A host that is no node leaves the actions in the store.
    pub fn order(&mut self, order: &Order) -> Result<Result<(AlertId, Vec<Action>), Objection>> {
        self.command(|plugin, store| plugin.mcx_plugin_operator().call_act(store, order))
    }

    /// Raises an operator's ad hoc alert, likewise.
    pub fn raise(&mut self, order: &AreaOrder) -> Result<Result<(AlertId, Vec<Action>), Objection>> {
        self.command(|plugin, store| plugin.mcx_plugin_operator().call_raise(store, order))
    }

    fn command(
        &mut self,
        export: impl Fn(&Exports, &mut WasmStore) -> wasmtime::Result<Result<(AlertId, Vec<Effect>), Objection>>,
    ) -> Result<Result<(AlertId, Vec<Action>), Objection>> {
        self.transact(Access::Write, |host| match host.call(Allowance::Survey, "", &export, Result::is_ok)? {
            Ok((id, effects)) => Ok(Ok((id, host.apply(effects)?))),
            Err(objection) => Ok(Err(objection)),
        })
    }

    /// The alerts that stand.
    pub fn standing(&mut self) -> Result<Vec<Alert>> {
        self.query(|plugin, store| plugin.mcx_plugin_operator().call_standing(store))
    }

    /// Who should hear of one alert.
    pub fn recipients(&mut self, id: &AlertId) -> Result<Vec<Recipient>> {
        self.query(|plugin, store| plugin.mcx_plugin_operator().call_recipients(store, id))
    }

    /// Both of those, in one transaction.
    pub fn alerts(&mut self) -> Result<Vec<AlertWithRecipients>> {
        self.query(|plugin, store| {
            let mut alerts = Vec::new();
            for alert in plugin.mcx_plugin_operator().call_standing(&mut *store)? {
                let recipients = plugin.mcx_plugin_operator().call_recipients(&mut *store, &alert.id)?;
                alerts.push(AlertWithRecipients { alert, recipients });
            }
            Ok(alerts)
        })
    }

    /// The groups that are in emergency or in imminent peril.
    pub fn group_states(&mut self) -> Result<Vec<GroupState>> {
        self.query(|plugin, store| plugin.mcx_plugin_operator().call_group_states(store))
    }

    /// Who is affiliated to each of our groups.
    pub fn affiliations(&mut self) -> Result<Vec<Affiliation>> {
        self.query(|plugin, store| plugin.mcx_plugin_operator().call_affiliations(store))
    }

    /// The site's named areas.
    pub fn areas(&mut self) -> Result<Vec<Area>> {
        self.query(|plugin, store| plugin.mcx_plugin_operator().call_areas(store))
    }

    /// The latest refused alert of each sender in the last day, newest first.
    pub fn refusals(&mut self, limit: u32) -> Result<Vec<Refusal>> {
        self.query(|plugin, store| plugin.mcx_plugin_operator().call_refusals(store, limit))
    }

    /// The audit trail from `start` until before `end`, in milliseconds since the Unix epoch.
    pub fn audit(&mut self, start: u64, end: u64) -> Result<Vec<AuditEntry>> {
        self.query(|plugin, store| plugin.mcx_plugin_operator().call_audit(store, start, end))
    }

    /// About `limit` entries of the audit trail before `end`, newest first, without who was told.
    pub fn history(&mut self, end: u64, limit: u32) -> Result<Vec<AuditEntry>> {
        self.query(|plugin, store| plugin.mcx_plugin_operator().call_history(store, end, limit))
    }

    /// The users whose ID, public identity or active alias holds this text.
    pub fn users(&mut self, text: &str, limit: u32) -> Result<Vec<User>> {
        self.query(|plugin, store| plugin.mcx_plugin_operator().call_users(store, text, limit))
    }

    /// What would happen to a request, step by step.
    pub fn explain(&mut self, request: &Request, arrival: &Arrival) -> Result<(Vec<Step>, Verdict)> {
        self.query(|plugin, store| plugin.mcx_plugin_operator().call_explain(store, request, arrival))
    }
}
