//! SIPp, as a client that shares no code with us.

use std::process::Command;

use crate::prelude::*;

fn sipp(site: &Site, scenario: &str, port: u16) -> Command {
    let mut sipp = Command::new("sipp");
    sipp.current_dir(site.path("")).args([
        "-i",
        "127.0.0.1",
        "-mi",
        "127.0.0.1",
        "-ci",
        "127.0.0.1",
        "-p",
        &port.to_string(),
    ]);
    sipp.args(["-m", "1", "-nostdin", "-timeout", "60s", "-timeout_error", "-sf"])
        .arg(repository(&format!("tests/sockets/sipp/{scenario}.xml")));
    sipp
}

pub(crate) fn sipp_raises_and_cancels_an_alert(host: Host) {
    let server = Server::start(host, site());
    let bob = Device::named(Mcdata, "bob");
    server.affiliate([&bob]);
    for stands in [true, false] {
        succeeds(sipp(&server.site, "alert", free_port()).args([
            "-key",
            "stands",
            &stands.to_string(),
            &format!("127.0.0.1:{}", server.port),
        ]));
        assert_eq!(server.core.told(&bob, stands).text("calling-user-id"), Some(id("alice")));
    }
}

fn play(host: Host, caller: &str, callee: &str) {
    let port = free_port();
    let server = Server::behind(Core::new().into(), host, site(), &format!("next-hop = \"sip:127.0.0.1:{port}\""));
    let mut callee = Process::start(&mut sipp(&server.site, callee, port));
    succeeds(sipp(&server.site, caller, free_port()).arg(format!("127.0.0.1:{}", server.port)));
    assert!(eventually("the callee to end", || callee.has_ended()).success());
}

pub(crate) fn sipp_plays_an_emergency_call(host: Host) {
    play(host, "caller", "callee");
}

/// RFC 3262 on both sides. The callee's answer stands only in its 183.
pub(crate) fn sipp_plays_a_call_with_reliable_ringing(host: Host) {
    play(host, "reliable-caller", "reliable-callee");
}
