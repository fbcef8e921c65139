//! The promises to those who run a release: what they stored opens whole in every later one, their hosts run every
//! later component, and our hosts run theirs.
//!
//! The files in `tests/released/` never change. Those in its folder `f6fba33` are of that commit: WIT 1.0.0, table
//! format 1 and value format 1.

mod contract;
mod field;
mod formats;
mod in_flight;
mod incident;
mod programs;
mod running;
#[path = "../../released/f6fba33/examples/site-tests/main.rs"]
mod site_tests;
mod upgrade;
mod ways;

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use mcx_host::Runtime;

use crate::prelude::*;

const FOLDER: &str = "tests/released/f6fba33";

fn file(name: &str) -> PathBuf {
    repository(FOLDER).join(name)
}

fn unpacked(name: &str) -> Vec<u8> {
    let output = Command::new("xz").args(["--decompress", "--stdout"]).arg(file(name)).output().unwrap();
    assert!(output.status.success(), "{name}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

static COMPONENT: LazyLock<Vec<u8>> = LazyLock::new(|| unpacked("component.wasm.xz"));

/// A host's runtime with the released component built in.
static RELEASED: LazyLock<Runtime> = LazyLock::new(|| Runtime::new(&COMPONENT).unwrap());

/// So that the released component is compiled once, and not for each site.
fn with_shared_cache(site: Site) -> Site {
    site.settings(concat!("[plugin]\ncache = \"", env!("CARGO_TARGET_TMPDIR"), "/released\""))
}

fn sha256(component: &[u8]) -> String {
    use sha2::Digest;
    format!("{:x}", sha2::Sha256::digest(component))
}

/// A test of a release must never be made to pass by changing what was released.
#[test]
fn the_released_files_are_unchanged() {
    succeeds(Command::new("sha256sum").args(["--check", "SHA256SUMS"]).current_dir(repository("tests/released")));
}
