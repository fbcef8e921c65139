//! What operators see and do: the component's `mcx:operator/control-room`, whose comments are the reference.
//!
//! The first released component lacks that interface. With it, the views that it can give have no acknowledgement
//! and no reason, and all else fails with [`Unsupported`].

use anyhow::Result;

use crate::extension::exports::mcx::operator::control_room::Guest;
pub use crate::extension::exports::mcx::operator::control_room::{
    Acknowledgement, AdHoc, Alert, AlertId, Area, AreaOrder, AuditEntry, Binding, Cancellation, Notice, Objection,
    Order, Recipient, Refusal, User, Verb,
};
use crate::instance::{Allowance, Exports, WasmStore};
use crate::store::Access;
use crate::{Action, Host, wit};

/// The error of a call that the active component does not export.
#[derive(Debug)]
pub struct Unsupported;

impl std::fmt::Display for Unsupported {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("the active component is too old for this; swap in the one that `mcx plugin export` writes")
    }
}

impl std::error::Error for Unsupported {}

impl Host {
    /// As [`Host::call`]. None if the component lacks the interface.
    pub(crate) fn call_control_room<T>(
        &mut self,
        allowance: Allowance,
        export: impl Fn(&Guest, &mut WasmStore) -> wasmtime::Result<T>,
        keeps: impl Fn(&T) -> bool,
    ) -> Result<Option<T>> {
        let export =
            |exports: &Exports, store: &mut WasmStore| exports.control_room().map(|it| export(it, store)).transpose();
        self.call(allowance, "", export, |value| value.as_ref().is_some_and(&keeps))
    }

    fn view<T>(&mut self, export: impl Fn(&Guest, &mut WasmStore) -> wasmtime::Result<T>) -> Result<Option<T>> {
        self.transact(Access::Read, |host| host.call_control_room(Allowance::Survey, &export, |_| false))
    }

    /// Carries out an operator's order, and gives what it met. A host that is no node leaves the actions in the store.
    pub fn order(&mut self, order: &Order) -> Result<Result<(AlertId, Vec<Action>), Objection>> {
        self.command(|guest, store| guest.call_act(store, order))
    }

    /// Raises an operator's ad hoc alert, likewise.
    pub fn raise(&mut self, order: &AreaOrder) -> Result<Result<(AlertId, Vec<Action>), Objection>> {
        self.command(|guest, store| guest.call_raise(store, order))
    }

    fn command(
        &mut self,
        export: impl Fn(&Guest, &mut WasmStore) -> wasmtime::Result<Result<(AlertId, Vec<wit::Effect>), Objection>>,
    ) -> Result<Result<(AlertId, Vec<Action>), Objection>> {
        self.transact(Access::Write, |host| {
            match host.call_control_room(Allowance::Survey, &export, Result::is_ok)?.ok_or(Unsupported)? {
                Ok((id, effects)) => Ok(Ok((id, host.apply(effects)?))),
                Err(objection) => Ok(Err(objection)),
            }
        })
    }

    /// The alerts that stand, without their recipients.
    pub fn standing(&mut self) -> Result<Vec<Alert>> {
        match self.view(|guest, store| guest.call_standing(store))? {
            Some(alerts) => Ok(alerts),
            None => Ok(self.alerts()?.iter().map(Alert::from).collect()),
        }
    }

    /// The site's named areas.
    pub fn areas(&mut self) -> Result<Vec<Area>> {
        Ok(self.view(|guest, store| guest.call_areas(store))?.unwrap_or_default())
    }

    /// Who should hear of one alert.
    pub fn recipients(&mut self, id: &AlertId) -> Result<Vec<Recipient>> {
        if let Some(recipients) = self.view(|guest, store| guest.call_recipients(store, id))? {
            return Ok(recipients);
        }
        let alert = self.alerts()?.into_iter().find(|alert| Alert::from(alert).id == *id);
        Ok(alert.into_iter().flat_map(|alert| alert.recipients).map(Recipient::from).collect())
    }

    /// The latest refused alert of each sender in the last day, newest first.
    pub fn refusals(&mut self, limit: u32) -> Result<Vec<Refusal>> {
        Ok(self.view(|guest, store| guest.call_refusals(store, limit))?.unwrap_or_default())
    }

    /// [`Host::audit`], with operators' reasons and the causes of refusals.
    pub fn full_audit(&mut self, start: u64, end: u64) -> Result<Vec<AuditEntry>> {
        match self.view(|guest, store| guest.call_audit(store, start, end))? {
            Some(entries) => Ok(entries),
            None => Ok(self.audit(start, end)?.into_iter().map(AuditEntry::from).collect()),
        }
    }

    /// About `limit` entries of the audit trail before `end`, newest first, without who was told.
    pub fn history(&mut self, end: u64, limit: u32) -> Result<Vec<AuditEntry>> {
        Ok(self.view(|guest, store| guest.call_history(store, end, limit))?.ok_or(Unsupported)?)
    }

    /// The users whose ID, public identity or active alias holds this text.
    pub fn users(&mut self, text: &str, limit: u32) -> Result<Vec<User>> {
        Ok(self.view(|guest, store| guest.call_users(store, text, limit))?.ok_or(Unsupported)?)
    }
}
