//! An incident in full swing, as the released component stores it. `incident.db.xz` is that store, and `incident.json`
//! is what the devices and the operators knew at that moment.

use std::collections::BTreeMap;
use std::process::Command;

use mcx_host::wit::{RadioAction, RadioRequest};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::field::{Field, is_for};
use super::{RELEASED, file, with_shared_cache};
use crate::prelude::*;
use crate::tokens;

pub(super) const PAT: &str = "pat@partner.example";
pub(super) const QUINN: &str = "quinn@partner.example";
pub(super) const POLICE: &str = "police@partner.example";
pub(super) const RADIO: &str = "7001@lmr.example";
/// 1 January 2025, so that a server on the real clock finds every timer due.
const START: u64 = 1_735_689_600_000;
const EMERGENCY: [(&str, &str); 2] = [("emergency-ind", "true"), ("alert-ind", "true")];

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Incident {
    pub(super) time: u64,
    /// The server's message that began each dialog.
    dialogs: BTreeMap<String, String>,
    /// What each of these commands printed.
    pub(super) printed: BTreeMap<String, Value>,
}

/// Frank and Gina are bound by tokens. Commands read the real clock, so nothing that they show may expire.
pub(super) fn site() -> Site {
    let (bound, others) = (["alice", "bob", "carol", "dave", "erin", "heidi"], ["frank", "gina", RADIO, PAT, QUINN]);
    let site = bound.into_iter().fold(with_shared_cache(Site::new()), Site::user);
    let site = others.into_iter().fold(site, |site, name| site.profiles(name, |_| {}));
    let members = [&bound[..], &others].concat();
    let site = ["fire", "medics", "rescue"].into_iter().fold(site, |site, group| site.group(group, &members));
    tokens::trusting(site.partner("partner.example").priorities("test", [1, 5, 9]))
        .profiles("alice", |profile| profile.aliases = vec![id("engine-1").parse().unwrap()])
        .settings("[iwf]\ndomain = \"lmr.example\"")
        .settings("[policy]\ncancellation-retry-seconds = 3000000000\naudit-retention-days = 36500")
}

/// Carol is silent, Dave refuses, Erin is out of coverage, and Pat's server is down.
pub(super) fn absent() -> BTreeMap<String, Option<u16>> {
    [("carol", None), ("dave", Some(404)), ("erin", Some(480)), (PAT, Some(503))]
        .map(|(name, it)| (id(name), it))
        .into()
}

/// What the owner of the partner's group sends for one of our users.
pub(super) fn from_police(user: &str, originator: &str, stands: bool) -> Message {
    let owner = Device { identity: "sip:mcdata-cf@partner.example".into(), ..Device::named(Mcdata, "alice") };
    let texts = [id(user), id(originator), id(POLICE), stands.to_string()];
    let names = ["request-uri", "calling-user-id", "calling-group-id", "alert-ind"];
    let values: Vec<_> = names.into_iter().zip(texts.iter().map(String::as_str)).collect();
    owner.request("MESSAGE", &[info(Mcdata, &values), location(Mcdata)][..1 + usize::from(stands)])
}

pub(super) fn radio(field: &mut Field, group: &str, action: RadioAction) {
    let request = RadioRequest { service: "mcdata".into(), user: id(RADIO), group: id(group), action };
    let actions = field.lab.host.radio(&request).unwrap().unwrap();
    field.lab.carry_out(actions);
    field.exchange();
}

impl Incident {
    pub(super) fn recorded() -> Self {
        serde_json::from_slice(&std::fs::read(file("incident.json")).unwrap()).unwrap()
    }

    /// The far side of a dialog, with a CSeq above all that it has used.
    pub(super) fn dialog(&self, name: &str) -> Dialog {
        let first = Message::parse(self.dialogs[name].as_bytes()).unwrap();
        if first.status().is_some() { Dialog::of_caller(&first) } else { Dialog::of_callee(&first, 2000) }
    }

    fn keep(&mut self, name: &str, first: &Message) {
        self.dialogs.insert(name.into(), String::from_utf8(first.to_bytes()).unwrap());
    }

    /// Plays it on a new SQLite store, with the released component built in.
    pub(super) fn play() -> (Self, Field) {
        let (mut incident, mut field) = (Self::default(), Field::open(&RELEASED, site(), START));
        field.lab.host.install().unwrap();
        incident.affiliate(&mut field);
        field.absent = absent();
        field.absent.remove(&id("erin"));
        incident.call(&mut field);
        raise(&mut field);
        field.pass(6);
        incident.time = field.now();
        for words in ["alerts --json", "audit --json", "lmr events --json", "status --json"] {
            incident.printed.insert(words.into(), json(&field.site, words));
        }
        (incident, field)
    }

    fn affiliate(&mut self, field: &mut Field) {
        let [alice, bob, frank, gina] = devices(Mcdata, ["alice", "bob", "frank", "gina"]);
        field.accepted(tokens::register(&frank));
        field.accepted(tokens::register(&gina).with("Expires", "4294967295"));
        field.accepted(alice.activate(&["engine-1"]));
        field.accepted(bob.affiliate(&["fire", "medics", POLICE]));
        self.keep("our subscription to police", &field.heard.of("SUBSCRIBE").single());
        for (service, name, groups) in [
            (Mcdata, "carol", &["fire", POLICE][..]),
            (Mcdata, "dave", &["fire", "rescue", POLICE]),
            (Mcdata, "erin", &["fire", "medics"]),
            (Mcdata, "frank", &["fire"]),
            (Mcdata, "gina", &["fire"]),
            (Mcptt, "bob", &["fire"]),
            (Mcptt, "carol", &["fire"]),
            (Mcptt, "erin", &["fire", "medics"]),
        ] {
            field.accepted(Device::named(service, name).affiliate(groups));
        }
        let [pat, quinn] = devices(Mcdata, [PAT, QUINN]).map(|device| device.through("mcdata-cf"));
        for member in [&pat, &quinn] {
            field.accepted(member.affiliate_at_owner("fire", &[&member.client]));
        }
        radio(field, "fire", RadioAction::Affiliate);
        radio(field, "medics", RadioAction::Affiliate);
        self.keep("bob's subscription", &field.accepted(bob.subscribe("bob")));
        self.keep("quinn's subscription to fire", &field.accepted(quinn.subscribe("fire")));
        field.accepted(tokens::third_party(&frank, &[]).with("Expires", "0"));
    }

    /// Alice is in an emergency call with Bob in `fire`, and in another with him alone. Her call in `medics` is over,
    /// and has left that group in imminent peril.
    fn call(&mut self, field: &mut Field) {
        let mut connect = |field: &mut Field, name: &str, service, invite| {
            let response = field.accepted(invite);
            field.lab.begin(Dialog::of_caller(&response).request("ACK"));
            self.keep(&format!("alice in {name}"), &response);
            let invites = field.heard.of("INVITE");
            self.keep(
                &format!("bob in {name}"),
                invites.iter().find(|it| is_for(it, &Device::named(service, "bob"))).unwrap(),
            );
        };
        let (alice, video) = (Device::named(Mcptt, "alice"), Service::Mcvideo);
        connect(field, "the group call", Mcptt, alice.call_group("fire", &EMERGENCY));
        connect(field, "the one-to-one call", video, Device::named(video, "alice").call("bob", &EMERGENCY));
        let mut brief =
            Dialog::of_caller(&field.accepted(alice.call_group("medics", &[("imminentperil-ind", "true")])));
        field.lab.begin(brief.request("ACK"));
        field.accepted(brief.request("BYE"));
    }
}

/// The alerts, all in MCData. Erin hears three of them, leaves her groups, and misses the end of two.
fn raise(field: &mut Field) {
    let [alice, carol, erin, gina] = devices(Mcdata, ["alice", "carol", "erin", "gina"]);
    let values = [("alert-ind", "true"), ("functional-alias-URI", "sip:engine-1@mc.example")];
    field.accepted(alice.request("MESSAGE", &[alice.info("fire", &values), location(Mcdata)]));
    field.accepted(gina.alert("medics"));
    field.accepted(from_police("erin", QUINN, true));
    field.accepted(erin.affiliate(&[]));
    field.absent = absent();
    field.accepted(gina.cancel("medics"));
    field.accepted(from_police("erin", QUINN, false));
    for user in ["bob", "carol", "dave"] {
        field.accepted(from_police(user, PAT, true));
    }
    field.accepted(gina.alert("rescue"));
    field.accepted(gina.alert("carol"));
    field.accepted(carol.alert("medics"));
    radio(field, "medics", RadioAction::Alert(None));
}

#[test]
#[ignore = "it writes files"]
fn write_the_store_of_an_incident() {
    assert!(!file("incident.db.xz").exists(), "a released store never changes");
    let (incident, Field { lab, site, .. }) = Incident::play();
    // Closing the last connection moves the log into the file.
    drop(lab);
    let packed = Command::new("xz").args(["-9", "--stdout"]).arg(site.path("state.db")).output().unwrap().stdout;
    std::fs::write(file("incident.db.xz"), packed).unwrap();
    std::fs::write(file("incident.json"), serde_json::to_string_pretty(&incident).unwrap() + "\n").unwrap();
}
