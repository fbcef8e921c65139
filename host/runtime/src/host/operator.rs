//! What operators and an LMR gateway see and do: the WIT's `operator` and `lmr`, whose comments are the reference.

use anyhow::Result;
use mcx_webhooks::Progress;

use super::Host;
use crate::cluster::reload::receivers_of_nodes;
use crate::events::Action;
use crate::runner::outbox;
use crate::store::Access;
use crate::wasm::Allowance;
use crate::wit::{
    Affiliation, Alert, AlertId, Area, AreaOrder, Arrival, AuditEntry, GroupState, Objection, Order, RadioAction,
    RadioEvent, RadioRefusal, RadioRequest, Recipient, Refusal, Request, Step, User, Verdict,
};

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
        self.runner.command(Allowance::WholeSite, |plugin, store| plugin.mcx_plugin_operator().call_act(store, order))
    }

    /// Raises an operator's ad hoc alert, likewise.
    pub fn raise(&mut self, order: &AreaOrder) -> Result<Result<(AlertId, Vec<Action>), Objection>> {
        self.runner.command(Allowance::WholeSite, |plugin, store| plugin.mcx_plugin_operator().call_raise(store, order))
    }

    /// For a command: its events go to the webhooks that the running nodes send to. Its own file may have been changed
    /// since their last reload, or be older than that.
    pub fn use_the_nodes_webhooks(&mut self) -> Result<()> {
        if let Some(receivers) = receivers_of_nodes(&mut self.runner)? {
            self.runner.receivers = receivers;
        }
        Ok(())
    }

    /// For each of [`crate::Config::webhooks`]. None while no node sends to it.
    pub fn webhook_progress(&mut self) -> Result<Vec<Option<Progress>>> {
        let config = self.runner.config.clone();
        self.runner.read(|transaction| {
            let receivers = config.webhooks.iter();
            receivers.map(|it| mcx_webhooks::progress(&mut *transaction.store, &it.key, transaction.now)).collect()
        })
    }

    /// The alerts that stand.
    pub fn standing(&mut self) -> Result<Vec<Alert>> {
        self.runner.query(|plugin, store| plugin.mcx_plugin_operator().call_standing(store))
    }

    /// Who should hear of one alert.
    pub fn recipients(&mut self, id: &AlertId) -> Result<Vec<Recipient>> {
        self.runner.query(|plugin, store| plugin.mcx_plugin_operator().call_recipients(store, id))
    }

    /// Both of those, in one transaction.
    pub fn alerts(&mut self) -> Result<Vec<AlertWithRecipients>> {
        self.runner.query(|plugin, store| {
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
        self.runner.query(|plugin, store| plugin.mcx_plugin_operator().call_group_states(store))
    }

    /// Who is affiliated to each of our groups.
    pub fn affiliations(&mut self) -> Result<Vec<Affiliation>> {
        self.runner.query(|plugin, store| plugin.mcx_plugin_operator().call_affiliations(store))
    }

    /// The site's named areas.
    pub fn areas(&mut self) -> Result<Vec<Area>> {
        self.runner.query(|plugin, store| plugin.mcx_plugin_operator().call_areas(store))
    }

    /// The latest refused alert of each sender in the last day, newest first.
    pub fn refusals(&mut self, limit: u32) -> Result<Vec<Refusal>> {
        self.runner.query(|plugin, store| plugin.mcx_plugin_operator().call_refusals(store, limit))
    }

    /// The audit trail from `start` until before `end`, in milliseconds since the Unix epoch.
    pub fn audit(&mut self, start: u64, end: u64) -> Result<Vec<AuditEntry>> {
        self.runner.query(|plugin, store| plugin.mcx_plugin_operator().call_audit(store, start, end))
    }

    /// About `limit` entries of the audit trail before `end`, newest first, without who was told.
    pub fn history(&mut self, end: u64, limit: u32) -> Result<Vec<AuditEntry>> {
        self.runner.query(|plugin, store| plugin.mcx_plugin_operator().call_history(store, end, limit))
    }

    /// The users whose ID, public identity or active alias holds this text.
    pub fn users(&mut self, text: &str, limit: u32) -> Result<Vec<User>> {
        self.runner.query(|plugin, store| plugin.mcx_plugin_operator().call_users(store, text, limit))
    }

    /// What would happen to a request, step by step.
    pub fn explain(&mut self, request: &Request, arrival: &Arrival) -> Result<(Vec<Step>, Verdict)> {
        self.runner.query(|plugin, store| plugin.mcx_plugin_operator().call_explain(store, request, arrival))
    }

    /// Passes on a radio's request.
    pub fn radio(&mut self, request: &RadioRequest) -> Result<Result<Vec<Action>, RadioRefusal>> {
        let result = self.runner.command(Allowance::Event, |plugin, store| {
            Ok(plugin.mcx_plugin_lmr().call_on_radio(store, request)?.map(|effects| ((), effects)))
        })?;
        // A refusal leaves nothing behind, so it takes a second call to record it.
        if let (Err(refusal), RadioAction::Alert(_)) = (&result, &request.action) {
            self.runner.transact(Access::Write, |runner| {
                let actions = runner
                    .event(|plugin, store| plugin.mcx_plugin_lmr().call_on_radio_refused(store, request, refusal))?;
                outbox::post(runner, None, &actions)
            })?;
        }
        Ok(result.map(|((), actions)| actions))
    }

    /// The oldest events that wait for an LMR gateway.
    pub fn radio_events(&mut self, limit: u32) -> Result<Vec<RadioEvent>> {
        self.runner.query(|plugin, store| plugin.mcx_plugin_lmr().call_radio_events(store, limit))
    }

    /// Takes events that a gateway has passed on out of the LMR queue.
    pub fn acknowledge(&mut self, ids: &[u64]) -> Result<Vec<Action>> {
        self.runner.transact(Access::Write, |runner| {
            runner.event(|plugin, store| plugin.mcx_plugin_lmr().call_acknowledge(store, ids))
        })
    }
}
