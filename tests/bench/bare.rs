//! The component with nothing around it: its imports are those of the native side, and there is no transaction.

use mcx_procedures::Host as Procedures;
use wasmtime::component::{Component, HasSelf, Linker};
use wasmtime::{Engine, Store};

use crate::native::Native;
use bindings::Plugin;
pub(crate) use bindings::mcx::plugin::types;
use bindings::mcx::plugin::{state, system, tokens};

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

impl types::Host for Native {}

impl state::Host for Native {
    fn get(&mut self, key: String) -> Option<Vec<u8>> {
        Procedures::get(self, &key)
    }

    fn get_many(&mut self, keys: Vec<String>) -> Vec<Option<Vec<u8>>> {
        Procedures::get_many(self, &keys)
    }

    fn put(&mut self, key: String, value: Vec<u8>, expires: Option<u64>) {
        self.state.borrow_mut().insert(key, (value, expires));
    }

    fn delete(&mut self, key: String) {
        Procedures::delete(self, &key);
    }

    fn scan(&mut self, prefix: String) -> Vec<(String, Vec<u8>)> {
        Procedures::scan(self, &prefix)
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

    fn log(&mut self, _: system::Level, _: String) {}

    fn count(&mut self, _: String, _: u64) {}
}

impl tokens::Host for Native {
    fn verify(&mut self, token: String) -> Result<Vec<(String, String)>, String> {
        self.verify_token(&token)
    }
}
