//! Before a swap, every node compiles the new component beside its traffic, so that none stalls when it follows.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::Host;
use crate::store::{Access, Stored};

const STAGED_KEY: &str = "staged";

fn bytes_key(hash: &str) -> String {
    format!("{STAGED_KEY} {hash}")
}

impl Host {
    /// Offers a component to the other nodes, and waits until each has it ready. Past the deadline the swap goes
    /// ahead, and a node that is not ready compiles when it follows.
    pub(crate) fn stage(&mut self, hash: &str, bytes: &[u8]) -> Result<()> {
        let (own, patience) = (self.node.clone(), self.config.timeouts.swap);
        let awaited = |host: &mut Self| -> Result<bool> {
            let nodes = host.nodes()?;
            Ok(nodes.iter().any(|(name, node)| Some(name) != own.as_ref() && node.prepared.as_deref() != Some(hash)))
        };
        if !awaited(self)? {
            return Ok(());
        }
        self.transaction.run(Access::Exclusive, self.environment.now(), |transaction| {
            let expires = Some(transaction.now + patience.as_millis() as u64);
            transaction.changes.host.insert(bytes_key(hash), Some(Stored { value: bytes.to_vec(), expires }));
            transaction.put_host_value(STAGED_KEY, &hash, expires)
        })?;
        let start = Instant::now();
        while awaited(self)? && start.elapsed() < patience {
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// Starts to compile a staged component, inside a transaction.
    pub(crate) fn prepare_staged(&mut self) -> Result<()> {
        let Some(hash) = self.transaction.host_value::<String>(STAGED_KEY)? else { return Ok(()) };
        if self.staged.as_ref().is_none_or(|staged| staged.hash != hash) {
            let bytes = self.transaction.host_bytes(&bytes_key(&hash))?.unwrap_or_default();
            let (cache, has_workers) = (self.config.cache.clone(), self.mirror.is_some());
            self.staged = Some(self.runtime.compile_in_background(hash, cache, bytes, has_workers));
        }
        Ok(())
    }

    /// What [`crate::Node::prepared`] should say. A swap waits for it, so report it soon after it changes.
    pub fn prepared(&self) -> Option<String> {
        self.staged.as_ref().filter(|staged| staged.has_ended()).map(|staged| staged.hash.clone())
    }
}
