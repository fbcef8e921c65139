//! Has the component review its state, after a change of the site or of the format of its values.

use anyhow::Result;

use crate::host::Host;
use crate::instance::Allowance;
use crate::store::Access;
use crate::transaction::Transaction;

/// Stands from the change until the component has acted on it, so that a crash between them loses nothing.
const CHANGED_KEY: &str = "changed";

pub(crate) fn note(transaction: &mut Transaction) -> Result<()> {
    transaction.put_host_value(CHANGED_KEY, &true, None)
}

impl Host {
    /// What this sends is left in the store, since a node that is starting cannot send yet.
    pub(crate) fn act_on_change(&mut self) -> Result<()> {
        if self.transact(Access::Read, |host| host.transaction.host_bytes(CHANGED_KEY))?.is_none() {
            return Ok(());
        }
        while !self.transact(Access::Exclusive, |host| {
            let (is_done, effects) = host.call(
                Allowance::Survey,
                "",
                |plugin, store| plugin.mcx_plugin_events().call_migrate(store),
                |_| true,
            )?;
            let actions = host.apply(effects)?;
            if !actions.is_empty() {
                host.post(None, &actions)?;
            }
            Ok(is_done)
        })? {}
        self.transact(Access::Exclusive, |host| {
            host.transaction.changes.host.insert(CHANGED_KEY.into(), None);
            let effects = host.call(
                Allowance::Survey,
                "",
                |plugin, store| plugin.mcx_plugin_events().call_on_site_change(store),
                |_| true,
            )?;
            let actions = host.apply(effects)?;
            (!actions.is_empty()).then(|| host.post(None, &actions)).transpose().map(drop)
        })
    }
}
