//! Builds the component by a nested cargo, since artifact dependencies are not stable.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

const TARGET: &str = "wasm32-wasip2";

fn main() -> ExitCode {
    println!("cargo::rerun-if-env-changed=MCX_COMPONENT");
    match env::var_os("MCX_COMPONENT").map_or_else(build, |prebuilt| Ok(prebuilt.into())) {
        Ok(component) => {
            println!("cargo::rustc-env=MCX_COMPONENT_FILE={}", component.display());
            ExitCode::SUCCESS
        }
        Err(cause) => {
            println!("cargo::error={cause}");
            ExitCode::FAILURE
        }
    }
}

fn variable(name: &str) -> Result<PathBuf, String> {
    env::var_os(name).map(PathBuf::from).ok_or(format!("cargo did not set {name}"))
}

fn build() -> Result<PathBuf, String> {
    let workspace = variable("CARGO_MANIFEST_DIR")?.join("../..");
    for source in ["wit", "plugin", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed={}", workspace.join(source).display());
    }
    require_target()?;
    // Sharing the outer build's folder would deadlock. One beside its profiles serves them all.
    let out = variable("OUT_DIR")?;
    // Cargo tags the folder only if it has made it.
    let is_outer = |folder: &&Path| ["CACHEDIR.TAG", ".rustc_info.json"].iter().any(|name| folder.join(name).exists());
    let outer = out.ancestors().find(is_outer).unwrap_or(&out);
    let folder = outer.join("guest");
    let mut cargo = Command::new(variable("CARGO")?);
    cargo.args(["build", "--locked", "--package", "mcx-plugin", "--profile", "component", "--target", TARGET]);
    // Clippy's wrapper would check instead of building.
    for name in ["RUSTC_WORKSPACE_WRAPPER", "CLIPPY_ARGS"] {
        cargo.env_remove(name);
    }
    // A panic's message names its source file, which must not give away the builder's home.
    let home = variable("CARGO_HOME").or_else(|_| variable("HOME")).unwrap_or("/root".into());
    let flags = [
        "-Ctarget-feature=+simd128".into(),
        // Wasm has no 128-bit product, so 32-bit limbs halve the time of a key upload.
        "--cfg=cpubits=\"32\"".into(),
        // For the loops over those limbs.
        "-Cllvm-args=-unroll-threshold=1000".into(),
        format!("--remap-path-prefix={}=cargo", home.display()),
    ];
    cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    let status = cargo.arg("--target-dir").arg(&folder).current_dir(workspace).status();
    match status {
        Ok(status) if status.success() => Ok(folder.join(TARGET).join("component/mcx_plugin.wasm")),
        Ok(_) => Err("the component did not build".into()),
        Err(error) => Err(format!("cannot run cargo: {error}")),
    }
}

fn require_target() -> Result<(), String> {
    let rustc = Command::new(variable("RUSTC")?).args(["--print", "target-libdir", "--target", TARGET]).output();
    let folder = rustc.map_err(|error| format!("cannot run rustc: {error}"))?.stdout;
    if Path::new(String::from_utf8_lossy(&folder).trim()).is_dir() {
        return Ok(());
    }
    Err(format!("Rust's {TARGET} target is missing. Add it with: rustup target add {TARGET}"))
}
