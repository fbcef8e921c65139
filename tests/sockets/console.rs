//! The console in real Chromium. Each scenario has two halves: the radios and the server here, and the operator in
//! `tests/browser/console/`, whose script gives the cue for each step.

use std::process::Command;

use crate::http::{Admin, TOKEN};
use crate::places::{Roaming, SCENE, Spot, north};
use crate::prelude::*;
use crate::{nearby, tokens};

under_both_hosts! {
    an_alert_sounds_until_acknowledged_and_is_cancelled_by_name,
    a_refused_alert_sounds_and_its_user_is_looked_up,
    the_keyboard_does_it_all_on_a_phone_while_the_board_changes,
    without_tiles_the_map_is_to_scale_and_calls_nobody,
    tiles_come_from_the_set_url_and_markup_stays_text,
    a_page_of_another_origin_changes_nothing,
    a_lost_server_is_loud_and_the_page_catches_up,
    the_console_follows_a_person_and_an_operator_alerts_an_area_on_the_map,
}

const MARKUP: &str = "<img src=x onerror=window.ran=1>";
const OPERATORS: &str = r#"
[[operator]]
name = "Maria"
token = "the-token-of-maria"
role = "act"

[[operator]]
name = "Walter"
token = "the-token-of-walter"
role = "watch"
"#;

struct ControlRoom {
    server: Server,
    /// `None` while it is killed.
    admin: Option<Admin>,
    port: u16,
    /// Where a script may serve another origin.
    other_port: u16,
}

impl ControlRoom {
    /// `more` continues the `[admin]` table, with OTHER for the other origin's port.
    fn start(host: Host, site: Site, more: &str) -> Self {
        let port = free_port();
        let other_port = free_port();
        let more = more.replace("OTHER", &other_port.to_string());
        let tables = format!("[admin]\nlisten = \"127.0.0.1:{port}\"\ntoken = \"{TOKEN}\"\n{more}\n{OPERATORS}");
        let server = Server::start(host, site.settings(&tables));
        Self { admin: Some(Admin::of(&server, port)), server, port, other_port }
    }

    fn open(&self, script: &str) -> Browser {
        let mut node = Command::new("node");
        node.arg(repository(&format!("tests/browser/console/{script}.mjs")));
        Browser(Process::start(node.arg(format!("http://127.0.0.1:{}/", self.port)).arg(self.other_port.to_string())))
    }
}

struct Browser(Process);

impl Browser {
    #[track_caller]
    fn cues(&mut self, step: &str) {
        eventually(step, || {
            assert_eq!(self.0.has_ended(), None, "the script ended before its cue to {step}");
            self.0.output().contains(&format!("cue: {step}.")).then_some(())
        });
    }

    #[track_caller]
    fn succeeds(mut self) {
        assert!(eventually("the script to end", || self.0.has_ended()).success());
    }
}

fn an_alert_sounds_until_acknowledged_and_is_cancelled_by_name(host: Host) {
    let room = ControlRoom::start(host, site(), "");
    let server = &room.server;
    let [alice, bob, carol, dave] = devices(Mcptt, ["alice", "bob", "carol", "dave"]);
    server.core.answer_by(|request| {
        Some(if request.uri().unwrap().contains("dave") || request.method() == Some("INVITE") { 480 } else { 200 })
    });
    server.affiliate([&bob, &carol, &dave]);
    let mut browser = room.open("acting");
    browser.cues("raise");
    server.accepted(alice.alert("fire"));
    browser.cues("start an emergency");
    server.accepted(bob.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "false")]));
    browser.succeeds();

    for device in [&bob, &carol, &alice] {
        server.core.told(device, false);
    }
    let audit = server.run("audit --details");
    for words in [["acknowledged", "Maria"], ["Found safe", "Maria"], ["Fire is out", "Maria"]] {
        assert!(audit.lines().any(|line| words.iter().all(|word| line.contains(word))), "{words:?} in {audit}");
    }
}

fn a_refused_alert_sounds_and_its_user_is_looked_up(host: Host) {
    let room = ControlRoom::start(host, tokens::trusting(site().user("erin")), "");
    let [frank, erin, mallory] = devices(Mcptt, ["frank", "erin", "mallory"]);
    room.server.accepted(tokens::register(&frank));
    room.server.affiliate([&frank]);
    let mut browser = room.open("refusal");
    for (step, alert) in [
        ("refuse a stranger", mallory.alert("fire").without("P-Asserted-Identity")),
        ("refuse a user", erin.alert("fire")),
        ("refuse her again", erin.alert("fire")),
        ("refuse a lapsed registration", Device::named(Mcptt, "lapsed").alert("fire")),
    ] {
        browser.cues(step);
        assert!((400..500).contains(&room.server.request(alert).code()));
    }
    browser.succeeds();
}

fn the_keyboard_does_it_all_on_a_phone_while_the_board_changes(host: Host) {
    let room = ControlRoom::start(host, site(), "");
    let server = &room.server;
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    server.affiliate([&bob]);
    server.accepted(alice.alert("fire"));
    let mut browser = room.open("keyboard");
    browser.cues("raise bob's");
    server.accepted(bob.alert("fire"));
    browser.cues("replace bob's with carol's");
    server.accepted(bob.cancel("fire"));
    server.accepted(carol.alert("fire"));
    browser.succeeds();
}

fn without_tiles_the_map_is_to_scale_and_calls_nobody(host: Host) {
    let names = ["alice", "bob", "carol", "dave", "%D0%B8%D0%B2%D0%B0%D0%BD"];
    let room = ControlRoom::start(host, names.into_iter().fold(Site::new(), Site::user).group("fire", &names), "");
    let server = &room.server;
    let [alice, bob, carol, dave, ivan] = devices(Mcptt, names);
    server.accepted(alice.alert_at("fire", Spot(0.0, 179.99)));
    server.accepted(bob.alert_at("fire", Spot(0.0, -179.99)));
    server.accepted(ivan.alert_at("fire", Spot(0.01, 179.99)));
    server.accepted(dave.message("fire", &[("alert-ind", "true")]));
    let mut browser = room.open("map");
    browser.cues("raise one far away");
    server.accepted(carol.alert_at("fire", Spot(21.3, -157.9)));
    browser.succeeds();
}

fn tiles_come_from_the_set_url_and_markup_stays_text(host: Host) {
    let name = "%3Cu%3Eeve";
    let site = Site::new().user_with(name, |it| it.organisation = Some(MARKUP.into())).group("fire", &[name]);
    let tiles = format!("tiles = \"http://127.0.0.1:OTHER/{{z}}/{{x}}/{{y}}.png\"\ntiles-attribution = \"{MARKUP}\"");
    let room = ControlRoom::start(host, site, &tiles);
    room.server.accepted(Device::named(Mcptt, name).alert("fire"));
    room.open("markup").succeeds();
}

fn a_page_of_another_origin_changes_nothing(host: Host) {
    let room = ControlRoom::start(host, site(), "");
    room.server.accepted(Device::named(Mcptt, "alice").alert("fire"));
    room.open("other-origin").succeeds();
    assert_eq!(json(&room.server.site, "alerts --json")[0]["user"], id("alice"));
}

fn a_lost_server_is_loud_and_the_page_catches_up(host: Host) {
    let mut room = ControlRoom::start(host, site(), "");
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    room.server.accepted(alice.alert("fire"));
    let mut browser = room.open("outage");
    browser.cues("kill the server");
    drop(room.admin.take());
    room.server.process.kill();
    browser.cues("bring it back");
    room.server.crash();
    room.server.accepted(alice.cancel("fire"));
    room.server.accepted(bob.alert("fire"));
    room.admin = Some(Admin::of(&room.server, room.port));
    browser.succeeds();
}

fn the_console_follows_a_person_and_an_operator_alerts_an_area_on_the_map(host: Host) {
    let room = ControlRoom::start(host, nearby::tracking(site()), "");
    let server = &room.server;
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    server.accepted(bob.report(north(900.0)));
    server.accepted(alice.raise("near:500", Some(SCENE.moved(2.0, 2.0))));
    let mut browser = room.open("areas");
    browser.cues("move her next to bob");
    server.accepted(alice.report(SCENE.moved(795.0, 2.0)));
    browser.succeeds();
    assert_eq!(server.core.told(&bob, true).text("adhoc-additional-information").unwrap(), "<b>Evacuate</b>");
    server.core.told(&bob, false);
}

/// The edge serves its own console, so only beside Kamailio does the console outlive the last node.
#[test]
fn a_site_with_no_node_is_loud() {
    let mut room = ControlRoom::start(Host::Kamailio, site(), "");
    let mut browser = room.open("no-node");
    browser.cues("kill the node");
    room.server.process.kill();
    browser.cues("start it");
    room.server.crash();
    browser.succeeds();
}
