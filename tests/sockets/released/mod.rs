//! What a release has stored opens whole in every later one. `tests/released/README.md` says what the stores hold.

mod field;
mod of_10865b9;
mod of_f6fba33;
mod running;
mod stores;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;

use serde::Deserialize;
use serde_json::Value;

use crate::prelude::*;

fn file(name: &str) -> PathBuf {
    repository("tests/released").join(name)
}

fn unpacked(name: &str) -> Vec<u8> {
    let output = Command::new("xz").args(["--decompress", "--stdout"]).arg(file(name)).output().unwrap();
    assert!(output.status.success(), "{name}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn extracted(name: &str) -> Site {
    let site = Site::new();
    succeeds(Command::new("tar").arg("-xJf").arg(file(name)).current_dir(site.path("")));
    site
}

/// What the devices and the operators knew when a store was left.
#[derive(Deserialize)]
struct Incident {
    time: u64,
    /// The server's message that began each dialog.
    dialogs: BTreeMap<String, String>,
    /// What each of these commands printed.
    printed: BTreeMap<String, Value>,
    /// What only one release's file has.
    #[serde(flatten)]
    more: Value,
}

impl Incident {
    fn of(release: &str) -> Self {
        serde_json::from_slice(&std::fs::read(file(release).join("incident.json")).unwrap()).unwrap()
    }

    /// The far side of a dialog, with a CSeq above all that it has used.
    fn dialog(&self, name: &str) -> Dialog {
        let first = Message::parse(self.dialogs[name].as_bytes()).unwrap();
        if first.status().is_some() { Dialog::of_caller(&first) } else { Dialog::of_callee(&first, 2000) }
    }

    fn call_id(&self, name: &str) -> Option<String> {
        self.dialog(name).request("ACK").header("Call-ID")
    }
}

/// A line for each object of an array, with these of its fields.
fn lines(array: &Value, keys: &str) -> Vec<String> {
    let line = |object: &Value| keys.split(' ').map(|key| format!("{} ", object[key])).collect();
    array.as_array().unwrap().iter().map(line).collect()
}

/// A test of a release must never be made to pass by changing what was released.
#[test]
fn the_released_files_are_unchanged() {
    succeeds(Command::new("sha256sum").args(["--check", "SHA256SUMS"]).current_dir(file("")));
}

#[test]
fn the_released_lab_site_is_sound_and_carries_an_alert() {
    let site = extracted("f6fba33/lab.tar.xz");
    assert_eq!(succeeds(&mut mcx(&site, "check")), "mcx.toml and its documents are sound\n");
    let [alice, carol] = [("alice", 1), ("carol", 3)].map(|(name, number)| Device {
        identity: format!("sip:+1555000{number}@ims.example"),
        ..Device::named(Mcptt, name)
    });
    let mut lab = Lab::open(site.config());
    lab.accepted(carol.affiliate(&["fire"]));
    lab.accepted(alice.alert("fire"));
    assert_eq!(lab.deliver().only(&carol).text("mc-org").unwrap(), "City Fire");
}
