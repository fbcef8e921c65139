//! The functions that the component imports.

use wasmtime::component::{HasSelf, Linker};
use wasmtime::{Result, bail, ensure, format_err};

use super::state::HostState;
use crate::bindings::mcx::plugin::system::Level;
use crate::bindings::mcx::plugin::{definitions, outcomes, state, system, tokens};
use crate::store::{Map, SITE_PREFIX, Stored};
use crate::transaction::{Transaction, namespace};

const MAX_KEY_BYTES: usize = 8192;
const MAX_LOG_LINES: usize = 1000;

impl HostState {
    fn read<T>(&mut self, read: impl FnOnce(&mut Transaction) -> anyhow::Result<T>) -> Result<T> {
        read(&mut self.transaction).map_err(|error| format_err!("{}", self.transaction.fail(error)))
    }

    fn write(&mut self, key: String, write: Option<Stored>) -> Result<()> {
        // An entry costs the host more than its bytes.
        self.written_bytes += 100 + key.len() + write.as_ref().map_or(0, |stored| stored.value.len());
        self.forbid_in_classification()?;
        if key.len() > MAX_KEY_BYTES {
            bail!("the component wrote a key longer than the limit of {MAX_KEY_BYTES} bytes");
        } else if self.written_bytes > self.config.limits.memory_bytes {
            bail!("the component wrote more in one call than limits.memory-mb");
        }
        self.transaction.call.insert(namespace::to_stored(key), write);
        Ok(())
    }

    fn forbid_in_classification(&self) -> Result<()> {
        ensure!(!self.is_classifying, "the component used state that description.classify-reads does not name");
        Ok(())
    }
}

pub(super) fn add_to_linker(linker: &mut Linker<HostState>) -> Result<()> {
    state::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    definitions::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    outcomes::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    system::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    tokens::add_to_linker::<_, HasSelf<_>>(linker, |state| state)
}

impl state::Host for HostState {
    fn get(&mut self, key: String) -> Result<Option<Vec<u8>>> {
        Ok(state::Host::get_many(self, vec![key])?.pop().flatten())
    }

    fn get_many(&mut self, keys: Vec<String>) -> Result<Vec<Option<Vec<u8>>>> {
        if self.is_classifying && !keys.iter().all(|key| self.classify_reads.iter().any(|it| key.starts_with(it))) {
            self.forbid_in_classification()?;
        }
        let keys: Vec<_> = keys.into_iter().map(namespace::to_stored).collect();
        self.read(|transaction| transaction.get_many(&keys))
    }

    fn prefetch(&mut self, keys: Vec<String>) -> Result<()> {
        self.forbid_in_classification()?;
        let keys: Vec<_> = keys.into_iter().map(namespace::to_stored).collect();
        let keys: Vec<_> = keys.iter().map(String::as_str).collect();
        self.read(|transaction| transaction.store.prefetch(Map::State, &keys))
    }

    fn put(&mut self, key: String, value: Vec<u8>, expires: Option<u64>) -> Result<()> {
        self.write(key, Some(Stored { value, expires }))
    }

    fn delete(&mut self, key: String) -> Result<()> {
        self.write(key, None)
    }

    fn scan(&mut self, prefix: String) -> Result<Vec<(String, Vec<u8>)>> {
        let found = self.scan_from(prefix, None, u32::MAX)?;
        Ok(found.into_iter().map(|stored| (stored.key, stored.value)).collect())
    }

    fn scan_from(&mut self, prefix: String, after: Option<String>, limit: u32) -> Result<Vec<state::Stored>> {
        self.forbid_in_classification()?;
        let found = self.read(|transaction| namespace::scan(transaction, prefix, after, limit as usize))?;
        Ok(found.into_iter().map(|(key, Stored { value, expires })| state::Stored { key, value, expires }).collect())
    }
}

impl definitions::Host for HostState {
    fn get(&mut self, key: String) -> Result<Option<Vec<u8>>> {
        Ok(definitions::Host::get_many(self, vec![key])?.pop().flatten())
    }

    fn get_many(&mut self, mut keys: Vec<String>) -> Result<Vec<Option<Vec<u8>>>> {
        for key in &mut keys {
            key.insert_str(0, SITE_PREFIX);
        }
        self.read(|transaction| transaction.get_many(&keys))
    }

    fn scan(&mut self, prefix: String) -> Result<Vec<(String, Vec<u8>)>> {
        let found = self.read(|transaction| transaction.scan(&[SITE_PREFIX, &prefix].concat(), None, usize::MAX))?;
        Ok(found.into_iter().map(|(mut key, stored)| (key.split_off(SITE_PREFIX.len()), stored.value)).collect())
    }
}

impl outcomes::Host for HostState {
    fn take_held(&mut self, prefix: String) -> Result<Vec<outcomes::Held>> {
        let Some(held) = &mut self.transaction.held else { return Ok(Vec::new()) };
        let taken = held.take_by_prefix(&prefix).into_iter();
        Ok(taken.map(|(token, statuses)| outcomes::Held { token: token.to_string(), statuses }).collect())
    }
}

impl system::Host for HostState {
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

    fn wants_notices(&mut self) -> Result<bool> {
        Ok(self.transaction.wants_notices)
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

impl tokens::Host for HostState {
    fn verify(&mut self, token: String) -> Result<Result<tokens::Verified, String>> {
        let Some(tokens) = self.config.tokens.clone() else {
            return Ok(Err("the configuration has no [tokens] table".into()));
        };
        let fetched =
            tokens.store_key().map(|key| self.read(|transaction| transaction.host_bytes(&key))).transpose()?;
        Ok(tokens
            .verify(&token, fetched.flatten().as_deref(), self.transaction.now)
            .map(|claims| tokens::Verified { claims, check_scope: tokens.check_scope })
            .map_err(|error| format!("{error:#}")))
    }
}
