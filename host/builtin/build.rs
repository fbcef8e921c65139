//! Builds the component by a nested cargo, since artifact dependencies are not stable.

use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

const TARGET: &str = "wasm32-wasip2";
/// Wasm has no 128-bit product, so 32-bit limbs halve the time of a key upload.
const NARROW_WORDS: &str = "--cfg=cpubits=\"32\"";
/// These need no such product, and are two or three times as fast with 64-bit words.
const WIDE_CRATES: [&str; 2] = ["aes", "polyval"];
/// Set where the nested cargo runs this program in front of rustc, since flags for one crate are not stable either.
/// Its value is the builder's own wrapper, if any.
const WRAPPING: &str = "MCX_WRAPS_RUSTC";

fn main() -> ExitCode {
    if let Some(wrapper) = env::var_os(WRAPPING) {
        return run_rustc(wrapper);
    }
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

fn run_rustc(wrapper: OsString) -> ExitCode {
    let is_wide = env::var("CARGO_CRATE_NAME").is_ok_and(|name| WIDE_CRATES.contains(&name.as_str()));
    let words = [wrapper].into_iter().filter(|it| !it.is_empty()).chain(env::args_os().skip(1));
    let mut words = words.filter(|word| !(is_wide && word == NARROW_WORDS));
    let error = Command::new(words.next().unwrap_or_default()).args(words).exec();
    eprintln!("cannot run rustc: {error}");
    ExitCode::FAILURE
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
        NARROW_WORDS.into(),
        // For the loops over those limbs.
        "-Cllvm-args=-unroll-threshold=1000".into(),
        format!("--remap-path-prefix={}=cargo", home.display()),
    ];
    cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    cargo.env(WRAPPING, env::var_os("RUSTC_WRAPPER").unwrap_or_default());
    cargo.env("RUSTC_WRAPPER", env::current_exe().map_err(|error| format!("cannot find the build script: {error}"))?);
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
