//! Components other than the built-in one.

use std::process::Command;
use std::sync::LazyLock;

use crate::process::built;

/// The same code as another file: it has an empty custom section at its end.
pub fn rebuilt() -> Vec<u8> {
    [mcx_builtin::COMPONENT, b"\x00\x03\x02v2"].concat()
}

/// The component of `tests/faulty`.
pub fn faulty() -> Vec<u8> {
    static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let folder = built("../tmp/faulty");
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args([
            "build",
            "--quiet",
            "--locked",
            "--package",
            "mcx-faulty",
            "--profile",
            "component",
            "--target",
            "wasm32-wasip2",
        ]);
        assert!(cargo.arg("--target-dir").arg(&folder).env_remove("RUSTFLAGS").status().unwrap().success());
        std::fs::read(folder.join("wasm32-wasip2/component/mcx_faulty.wasm")).unwrap()
    });
    BYTES.clone()
}
