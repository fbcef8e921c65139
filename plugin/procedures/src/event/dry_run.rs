//! A host that keeps writes to itself, for the calls that must write nothing.

use std::cell::RefCell;
use std::collections::BTreeMap;

use mcx_contract::system::Level;
use mcx_contract::{outcomes, state, tokens};

use crate::host::Host;

pub(crate) struct DryRun<'a> {
    host: &'a dyn Host,
    /// None is a deletion.
    writes: RefCell<BTreeMap<String, Option<Vec<u8>>>>,
}

impl<'a> DryRun<'a> {
    pub(crate) fn new(host: &'a dyn Host) -> Self {
        Self { host, writes: RefCell::default() }
    }
}

impl Host for DryRun<'_> {
    fn get(&self, key: &str) -> Option<Vec<u8>> {
        self.writes.borrow().get(key).cloned().unwrap_or_else(|| self.host.get(key))
    }

    fn get_many(&self, keys: &[String]) -> Vec<Option<Vec<u8>>> {
        let (stored, writes) = (self.host.get_many(keys), self.writes.borrow());
        keys.iter().zip(stored).map(|(key, stored)| writes.get(key).cloned().unwrap_or(stored)).collect()
    }

    fn put(&self, key: &str, value: &[u8], _: Option<u64>) {
        self.writes.borrow_mut().insert(key.to_owned(), Some(value.to_vec()));
    }

    fn delete(&self, key: &str) {
        self.writes.borrow_mut().insert(key.to_owned(), None);
    }

    fn scan(&self, prefix: &str) -> Vec<(String, Vec<u8>)> {
        let mut found: BTreeMap<_, _> = self.host.scan(prefix).into_iter().map(|(key, it)| (key, Some(it))).collect();
        let writes = self.writes.borrow();
        let written = writes.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix));
        found.extend(written.map(|(key, value)| (key.clone(), value.clone())));
        found.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
    }

    fn scan_from(&self, prefix: &str, after: Option<&str>, limit: u32) -> Vec<state::Stored> {
        self.host.scan_from(prefix, after, limit)
    }

    fn definition(&self, key: &str) -> Option<Vec<u8>> {
        self.host.definition(key)
    }

    fn definitions(&self, keys: &[String]) -> Vec<Option<Vec<u8>>> {
        self.host.definitions(keys)
    }

    fn scan_definitions(&self, prefix: &str) -> Vec<(String, Vec<u8>)> {
        self.host.scan_definitions(prefix)
    }

    fn take_held(&self, prefix: &str) -> Vec<outcomes::Held> {
        self.host.take_held(prefix)
    }

    fn wants_notices(&self) -> bool {
        self.host.wants_notices()
    }

    fn now(&self) -> u64 {
        self.host.now()
    }

    fn random(&self) -> u64 {
        self.host.random()
    }

    fn contact(&self) -> String {
        self.host.contact()
    }

    fn log(&self, level: Level, line: &str) {
        self.host.log(level, line);
    }

    fn count(&self, counter: &str, amount: u64) {
        self.host.count(counter, amount);
    }

    fn verify_token(&self, token: &str) -> Result<tokens::Verified, String> {
        self.host.verify_token(token)
    }
}
