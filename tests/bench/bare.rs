//! The component with nothing around it: its imports are those of the native side, and there is no transaction.

use mcx_procedures::Host as Procedures;
use wasmtime::component::{Component, HasSelf, Linker};
use wasmtime::{Engine, Store};

use crate::native::Native;
use bindings::Plugin;
pub(crate) use bindings::mcx::plugin::types;
use bindings::mcx::plugin::{alerts, crypto, definitions, outcomes, state, system, tokens, units};

#[allow(unreachable_pub, reason = "generated")]
mod bindings {
    wasmtime::component::bindgen!({ path: "../../wit", world: "plugin" });
}

/// With fuel, as in `mcx-host`.
pub(crate) fn instantiate(map: Native) -> wasmtime::Result<(Plugin, Store<Native>)> {
    let engine = Engine::new(wasmtime::Config::new().consume_fuel(true))?;
    let (component, mut linker) = (Component::new(&engine, mcx_builtin::COMPONENT)?, Linker::new(&engine));
    linker.allow_shadowing(true).define_unknown_imports_as_traps(&component)?;
    Plugin::add_to_linker::<_, HasSelf<Native>>(&mut linker, |map| map)?;
    for (name, _) in component.component_type().imports(&engine) {
        if name.starts_with("wasi:random/insecure-seed") {
            linker.instance(name)?.func_wrap("insecure-seed", |_, (): ()| Ok(((1_u64, 2_u64),)))?;
        }
    }
    let mut store = Store::new(&engine, map);
    store.set_fuel(u64::MAX)?;
    Ok((Plugin::instantiate(&mut store, &component, &linker)?, store))
}

impl alerts::Host for Native {}
impl types::Host for Native {}
impl units::Host for Native {}

impl state::Host for Native {
    fn get(&mut self, key: String) -> Option<Vec<u8>> {
        Procedures::get(self, &key)
    }

    fn get_many(&mut self, keys: Vec<String>) -> Vec<Option<Vec<u8>>> {
        Procedures::get_many(self, &keys)
    }

    fn prefetch(&mut self, _: Vec<String>) {}

    fn put(&mut self, key: String, value: Vec<u8>, expires: Option<u64>) {
        self.state.borrow_mut().insert(key, (value, expires));
    }

    fn delete(&mut self, key: String) {
        Procedures::delete(self, &key);
    }

    fn scan(&mut self, prefix: String) -> Vec<(String, Vec<u8>)> {
        Procedures::scan(self, &prefix)
    }

    fn scan_from(&mut self, prefix: String, after: Option<String>, limit: u32) -> Vec<state::Stored> {
        let found = Procedures::scan_from(self, &prefix, after.as_deref(), limit);
        found.into_iter().map(|it| state::Stored { key: it.key, value: it.value, expires: it.expires }).collect()
    }
}

impl definitions::Host for Native {
    fn get(&mut self, key: String) -> Option<Vec<u8>> {
        self.definition(&key)
    }

    fn get_many(&mut self, keys: Vec<String>) -> Vec<Option<Vec<u8>>> {
        self.definitions(&keys)
    }

    fn scan(&mut self, prefix: String) -> Vec<(String, Vec<u8>)> {
        self.scan_definitions(&prefix)
    }
}

impl outcomes::Host for Native {
    fn take_held(&mut self, _: String) -> Vec<outcomes::Held> {
        Vec::new()
    }
}

impl crypto::Host for Native {
    fn sha256(&mut self, data: Vec<u8>, spans: Vec<(u32, u32)>) -> Vec<u8> {
        mcx_crypto::sha256(&data, &spans)
    }

    fn hmac_sha256(&mut self, key: Vec<u8>, data: Vec<u8>, spans: Vec<(u32, u32)>) -> Vec<u8> {
        mcx_crypto::hmac_sha256(&key, &data, &spans)
    }

    fn aes_gcm_seal(&mut self, key: Vec<u8>, messages: Vec<u8>, lengths: Vec<u32>) -> Vec<u8> {
        mcx_crypto::aes_gcm_seal(&key, &messages, &lengths)
    }

    fn aes_gcm_open(&mut self, key: Vec<u8>, nonce: Vec<u8>, sealed: Vec<u8>) -> Option<Vec<u8>> {
        mcx_crypto::aes_gcm_open(&key, &nonce, &sealed)
    }
}

impl system::Host for Native {
    fn now(&mut self) -> u64 {
        Procedures::now(self)
    }

    fn random(&mut self) -> u64 {
        Procedures::random(self)
    }

    fn contact(&mut self) -> String {
        Procedures::contact(self)
    }

    fn wants_notices(&mut self) -> bool {
        Procedures::wants_notices(self)
    }

    fn log(&mut self, _: system::Level, _: String) {}

    fn count(&mut self, _: String, _: u64) {}
}

impl tokens::Host for Native {
    fn verify(&mut self, token: String) -> Result<tokens::Verified, String> {
        self.verify_token(&token).map(|it| tokens::Verified { claims: it.claims, check_scope: it.check_scope })
    }
}
