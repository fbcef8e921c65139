//! The command with no host. `tests/sockets/duties.rs` runs it against hosts.

use std::net::UdpSocket;
use std::process::Command;

use mcx_support::process::{fails, free_port, succeeds};
use mcx_testkit::Site;

fn command(folder: &Site, words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mcx-check-host"));
    command.current_dir(folder.path("")).args(words.split(' '));
    command
}

fn write_site(folder: &Site) -> Command {
    command(folder, &format!("site check --next-hop 127.0.0.1:{} --other-hop 127.0.0.1:{}", free_port(), free_port()))
}

#[test]
fn a_site_overwrites_nothing() {
    let folder = Site::new().file("check/mcx.toml", "mine");
    fails(&mut write_site(&folder), "check is not empty");
    assert_eq!(folder.read("check/mcx.toml"), "mine");
}

#[test]
fn bad_input_and_a_silent_host_fail_with_the_cause() {
    let folder = Site::new();
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let run = format!("run check --timeout 1 --at {}", silent.local_addr().unwrap());
    fails(&mut command(&folder, &run), "cannot read check/check-host.toml, which `site` writes");
    fails(&mut command(&folder, "site check --next-hop 127.0.0.1:0"), "the host cannot send to 127.0.0.1:0");

    succeeds(&mut write_site(&folder));
    fails(&mut command(&folder, &format!("{run} --only alret")), "no scenario is named \"alret\"; there are alert, ");
    fails(&mut command(&folder, &format!("{run} --untrusted 127.0.0.1")), "which the site trusts");
    fails(&mut command(&folder, &run), "serves this site: the final response to PUBLISH did not come within 1 s");
}
