//! The functions that the component imports.

use std::sync::Arc;

use mcx_syntax::text::one_line;
use wasmtime::{Result, StoreLimits, bail, format_err};

use crate::bindings::mcx::plugin::system::Level;
use crate::bindings::mcx::plugin::{state, system, tokens, types};
use crate::store::{OWN_PREFIX, SITE_PREFIX, Stored};
use crate::transaction::Transaction;
use crate::{Config, Environment};

const MAX_KEY_BYTES: usize = 8192;
const MAX_LOG_LINES: usize = 1000;

/// What an instance can reach.
pub(crate) struct Surroundings {
    pub(crate) config: Arc<Config>,
    pub(crate) environment: Arc<dyn Environment>,
    /// Not yet used. An instance that crosses a fork is a screen's, whose writes and effects are thrown away.
    pub(crate) random: Vec<u64>,
    pub(crate) limits: StoreLimits,
    /// Lent for the length of a call.
    pub(crate) transaction: Transaction,
    pub(crate) written_bytes: usize,
    pub(crate) report: Report,
}

/// What calls have logged and counted. It is held back until they commit, so that a log never tells of an alert
/// that does not stand.
#[derive(Default)]
pub(crate) struct Report {
    pub(crate) lines: Vec<(Level, String, String)>,
    pub(crate) counts: Vec<(String, u64)>,
}

impl Report {
    pub(crate) fn log(&mut self) {
        for (level, line, call_id) in self.lines.drain(..) {
            let (line, call_id) = (one_line(&line), (!call_id.is_empty()).then_some(call_id.as_str()));
            match level {
                Level::Debug => tracing::debug!(call_id, "{line}"),
                Level::Info => tracing::info!(call_id, "{line}"),
                Level::Warning => tracing::warn!(call_id, "{line}"),
                Level::Error => tracing::error!(call_id, "{line}"),
            }
        }
    }
}

impl Surroundings {
    fn read<T>(&mut self, read: impl FnOnce(&mut Transaction) -> anyhow::Result<T>) -> Result<T> {
        read(&mut self.transaction).map_err(|error| format_err!("{}", self.transaction.fail(error)))
    }

    fn write(&mut self, key: String, write: Option<Stored>) -> Result<()> {
        // An entry costs the host more than its bytes.
        self.written_bytes += 100 + key.len() + write.as_ref().map_or(0, |stored| stored.value.len());
        if key.starts_with(SITE_PREFIX) {
            bail!("the component wrote to a \"site \" key");
        } else if key.len() > MAX_KEY_BYTES {
            bail!("the component wrote a key longer than the limit of {MAX_KEY_BYTES} bytes");
        } else if self.written_bytes > self.config.limits.memory_bytes {
            bail!("the component wrote more in one call than limits.memory-mb");
        }
        self.transaction.call.insert(key, write);
        Ok(())
    }
}

impl types::Host for Surroundings {}

impl state::Host for Surroundings {
    fn get(&mut self, key: String) -> Result<Option<Vec<u8>>> {
        Ok(self.read(|transaction| transaction.get_many(&[key]))?.pop().flatten())
    }

    fn get_many(&mut self, keys: Vec<String>) -> Result<Vec<Option<Vec<u8>>>> {
        self.read(|transaction| transaction.get_many(&keys))
    }

    fn put(&mut self, key: String, value: Vec<u8>, expires: Option<u64>) -> Result<()> {
        self.write(key, Some(Stored { value, expires }))
    }

    fn delete(&mut self, key: String) -> Result<()> {
        self.write(key, None)
    }

    fn scan(&mut self, prefix: String) -> Result<Vec<(String, Vec<u8>)>> {
        let mut entries = self.read(|transaction| transaction.scan(&prefix))?;
        entries.retain(|(key, _)| !key.starts_with(OWN_PREFIX));
        Ok(entries)
    }
}

impl system::Host for Surroundings {
    fn now(&mut self) -> Result<u64> {
        Ok(self.transaction.now)
    }

    fn random(&mut self) -> Result<u64> {
        if self.random.is_empty() {
            self.random = self.environment.random_supply();
        }
        Ok(self.random.pop().unwrap_or_else(|| self.environment.random()))
    }

    fn contact(&mut self) -> Result<String> {
        Ok(self.config.sip.contact())
    }

    fn log(&mut self, level: Level, mut line: String) -> Result<()> {
        if self.report.lines.len() < MAX_LOG_LINES {
            line.truncate(line.floor_char_boundary(4000));
            self.report.lines.push((level, line, String::new()));
        }
        Ok(())
    }

    fn count(&mut self, counter: String, amount: u64) -> Result<()> {
        match self.report.counts.iter_mut().find(|(name, _)| *name == counter) {
            Some((_, sum)) => *sum = sum.saturating_add(amount),
            None => self.report.counts.push((counter, amount)),
        }
        Ok(())
    }
}

impl tokens::Host for Surroundings {
    fn verify(&mut self, token: String) -> Result<Result<Vec<(String, String)>, String>> {
        let Some(tokens) = self.config.tokens.clone() else {
            return Ok(Err("the configuration has no [tokens] table".into()));
        };
        let fetched =
            tokens.store_key().map(|key| self.read(|transaction| transaction.host_bytes(&key))).transpose()?;
        Ok(tokens
            .verify(&token, fetched.flatten().as_deref(), self.transaction.now)
            .map_err(|error| format!("{error:#}")))
    }
}
