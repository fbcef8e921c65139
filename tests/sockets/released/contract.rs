//! A host that was written from WIT 1.0.0 can link today's component, whichever of its functions that host uses.

use std::collections::BTreeMap;

use wasmtime::component::Component;
use wasmtime::component::types::{ComponentItem, Type};
use wasmtime::{Config, Engine, OptLevel};

use super::COMPONENT;

/// Each function's parameters and results, by its interface and name.
type Functions = BTreeMap<String, (Vec<Type>, Vec<Type>)>;

fn functions<'a>(engine: &Engine, interfaces: impl Iterator<Item = (&'a str, ComponentItem)>) -> Functions {
    let mut found = Functions::new();
    // The world lets a host trap on the standard library's other imports.
    for (interface, item) in interfaces.filter(|(name, _)| !name.starts_with("wasi:")) {
        let ComponentItem::ComponentInstance(instance) = item else { panic!("{interface} is no interface") };
        // Linkers match a later minor version.
        let interface = interface.split('.').next().unwrap();
        for (name, item) in instance.exports(engine) {
            if let ComponentItem::ComponentFunc(function) = item.ty {
                let signature = (function.params().map(|(_, kind)| kind).collect(), function.results().collect());
                found.insert(format!("{interface} {name}"), signature);
            }
        }
    }
    found
}

#[test]
fn the_component_keeps_each_released_export_and_needs_no_other_import() {
    let engine = Engine::new(Config::new().cranelift_opt_level(OptLevel::None)).unwrap();
    let [(released_imports, released_exports), (imports, exports)] =
        [&COMPONENT, mcx_builtin::COMPONENT].map(|bytes| {
            let kind = Component::from_binary(&engine, bytes).unwrap().component_type();
            (
                functions(&engine, kind.imports(&engine).map(|(name, item)| (name, item.ty))),
                functions(&engine, kind.exports(&engine).map(|(name, item)| (name, item.ty))),
            )
        });
    assert_eq!((released_imports.len(), released_exports.len()), (11, 21));
    for (name, signature) in &imports {
        assert!(released_imports.get(name) == Some(signature), "the import {name} is new, or has changed");
    }
    for (name, signature) in &released_exports {
        assert!(exports.get(name) == Some(signature), "the export {name} has gone, or has changed");
    }
}
