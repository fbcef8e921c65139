//! The release's example programs and lab site, unchanged, with today's component and libraries.

use std::process::Command;

use super::{COMPONENT, FOLDER, file};
use crate::examples::{carries_an_alert, program, python, raises_an_alert_through_kamailio};
use crate::prelude::*;

#[test]
fn the_released_minimal_edge_carries_an_alert() {
    carries_an_alert(&mut program("released-minimal-edge"));
}

#[test]
fn the_released_python_host_runs_the_current_component() {
    carries_an_alert(python(&format!("{FOLDER}/examples/python-host/host.py")).arg("mcx.wasm"));
}

#[test]
fn the_current_python_host_runs_the_released_component() {
    let folder = Site::new().file("released.wasm", &*COMPONENT);
    carries_an_alert(python("examples/python-host/host.py").arg(folder.path("released.wasm")));
}

#[test]
fn the_released_kamailio_configuration_raises_an_alert() {
    raises_an_alert_through_kamailio(&format!("{FOLDER}/examples/kamailio/run"));
}

#[test]
fn the_released_lab_site_is_sound_and_carries_an_alert() {
    let site = Site::new();
    succeeds(Command::new("tar").arg("-xJf").arg(file("lab.tar.xz")).current_dir(site.path("")));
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
