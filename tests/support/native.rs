//! The procedures without wasm, on a map in memory.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};
use std::rc::Rc;

use mcx_contract::site::Reading;
use mcx_contract::system::Level;
use mcx_contract::{outcomes, state, tokens};

type Entries = BTreeMap<String, (Vec<u8>, Option<u64>)>;

#[derive(Clone, Default)]
pub struct Native {
    pub state: Rc<RefCell<Entries>>,
    pub now: Rc<Cell<u64>>,
    throws: Rc<Cell<u64>>,
}

/// The TOML of a table whose values are all text.
pub fn table(name: &str, settings: &[(&str, &str)]) -> String {
    let keys: String = settings.iter().map(|(key, text)| format!("{key} = {text:?}\n")).collect();
    format!("[[{name}]]\n{keys}")
}

impl Native {
    pub fn define(&self, reading: Reading) {
        assert!(!reading.findings.iter().any(|finding| finding.fault), "{:?}", reading.findings);
        self.state
            .borrow_mut()
            .extend(reading.definitions.into_iter().map(|it| (format!("site {}", it.key), (it.value, None))));
    }

    fn live(&self, (value, expires): &(Vec<u8>, Option<u64>)) -> Option<Vec<u8>> {
        expires.is_none_or(|expires| expires > self.now.get()).then(|| value.clone())
    }
}

impl mcx_procedures::Host for Native {
    fn get(&self, key: &str) -> Option<Vec<u8>> {
        self.live(self.state.borrow().get(key)?)
    }

    fn get_many(&self, keys: &[String]) -> Vec<Option<Vec<u8>>> {
        keys.iter().map(|key| self.get(key)).collect()
    }

    fn put(&self, key: &str, value: &[u8], expires: Option<u64>) {
        self.state.borrow_mut().insert(key.to_owned(), (value.to_vec(), expires));
    }

    fn delete(&self, key: &str) {
        self.state.borrow_mut().remove(key);
    }

    fn scan(&self, prefix: &str) -> Vec<(String, Vec<u8>)> {
        let state = self.state.borrow();
        let found = state.range::<str, _>((Included(prefix), Unbounded)).take_while(|(key, _)| key.starts_with(prefix));
        found.filter_map(|(key, entry)| Some((key.clone(), self.live(entry)?))).collect()
    }

    fn scan_from(&self, prefix: &str, after: Option<&str>, limit: u32) -> Vec<state::Stored> {
        let found = self.scan(prefix).into_iter().filter(|(key, _)| Some(key.as_str()) > after).take(limit as usize);
        found.map(|(key, value)| state::Stored { expires: self.state.borrow()[&key].1, key, value }).collect()
    }

    fn definition(&self, key: &str) -> Option<Vec<u8>> {
        self.get(&format!("site {key}"))
    }

    fn definitions(&self, keys: &[String]) -> Vec<Option<Vec<u8>>> {
        keys.iter().map(|key| self.definition(key)).collect()
    }

    fn scan_definitions(&self, prefix: &str) -> Vec<(String, Vec<u8>)> {
        let found = self.scan(&format!("site {prefix}"));
        found.into_iter().map(|(key, value)| (key["site ".len()..].to_owned(), value)).collect()
    }

    fn take_held(&self, _: &str) -> Vec<outcomes::Held> {
        Vec::new()
    }

    fn wants_notices(&self) -> bool {
        false
    }

    fn now(&self) -> u64 {
        self.now.get()
    }

    /// They count up, so that an input can name a dialog.
    fn random(&self) -> u64 {
        self.throws.replace(self.throws.get() + 1)
    }

    fn contact(&self) -> String {
        "sip:127.0.0.1".into()
    }

    fn log(&self, _: Level, _: &str) {}

    fn count(&self, _: &str, _: u64) {}

    fn verify_token(&self, token: &str) -> Result<tokens::Verified, String> {
        Ok(tokens::Verified { claims: vec![("sub".into(), token.into())], check_scope: false })
    }
}
