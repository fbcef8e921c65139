//! Names the `mcx` binary for the tests that do not yet call `process::program`.

fn main() {
    let out = std::path::PathBuf::from(std::env::var_os("OUT_DIR").unwrap());
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-env=CARGO_BIN_EXE_mcx={}", out.ancestors().nth(3).unwrap().join("mcx").display());
}
