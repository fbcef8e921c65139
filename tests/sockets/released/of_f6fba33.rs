//! The store of f6fba33, in value format 1. Each test starts from the store as it was left.
//!
//! Alice has an MCData alert in `fire`, and is in two emergency calls with Bob. Erin has left her groups, and has missed
//! two cancellations.

use std::collections::BTreeMap;

use mcx_host::wit::{RadioAction, RadioRequest};
use serde_json::Value;

use super::field::{A_WHILE, Field, is_for};
use super::{Incident, lines, stores, unpacked};
use crate::prelude::*;
use crate::tokens;

const PAT: &str = "pat@partner.example";
const QUINN: &str = "quinn@partner.example";
pub(super) const POLICE: &str = "police@partner.example";
const RADIO: &str = "7001@lmr.example";
const FIRE: Option<&str> = Some("fire");
const MEDICS: Option<&str> = Some("medics");

/// Frank and Gina are bound by tokens. Commands read the real clock, so nothing that they show may expire.
pub(super) fn site() -> Site {
    let bound = ["alice", "bob", "carol", "dave", "erin", "heidi"];
    let others = ["frank", "gina", RADIO, PAT, QUINN];
    let site = bound.into_iter().fold(Site::new(), Site::user);
    let site = others.into_iter().fold(site, |site, name| site.profiles(name, |_| {}));
    let members = [&bound[..], &others].concat();
    let site = ["fire", "medics", "rescue"].into_iter().fold(site, |site, group| site.group(group, &members));
    tokens::trusting(site.partner("partner.example").priorities("test", [1, 5, 9]))
        .profiles("alice", |profile| profile.aliases = vec![id("engine-1").parse().unwrap()])
        .settings("[iwf]\ndomain = \"lmr.example\"")
        .settings("[policy]\ncancellation-retry-seconds = 3000000000\naudit-retention-days = 36500")
        .file("state.db", unpacked("f6fba33/incident.db.xz"))
}

/// Carol is silent, Dave refuses, Erin is out of coverage, and Pat's server is down.
fn absent() -> BTreeMap<String, Option<u16>> {
    [("carol", None), ("dave", Some(404)), ("erin", Some(480)), (PAT, Some(503))]
        .map(|(name, it)| (id(name), it))
        .into()
}

/// What the owner of the partner's group sends for one of our users.
fn from_police(user: &str, originator: &str, stands: bool) -> Message {
    let owner = Device { identity: "sip:mcdata-cf@partner.example".into(), ..Device::named(Mcdata, "alice") };
    let texts = [id(user), id(originator), id(POLICE), stands.to_string()];
    let names = ["request-uri", "calling-user-id", "calling-group-id", "alert-ind"];
    let values: Vec<_> = names.into_iter().zip(texts.iter().map(String::as_str)).collect();
    owner.request("MESSAGE", &[info(Mcdata, &values), location(Mcdata)][..1 + usize::from(stands)])
}

fn radio(field: &mut Field, group: &str, action: RadioAction) {
    let request = RadioRequest { service: "mcdata".into(), user: id(RADIO), group: id(group), action };
    let actions = field.lab.host.radio(&request).unwrap().unwrap();
    field.lab.carry_out(actions);
    field.exchange();
}

fn after_restart(check: impl Fn(&mut Field, &Incident)) {
    let incident = Incident::of("f6fba33");
    stores::after_restart(site, incident.time, |field| check(field, &incident));
}

fn data(name: &str) -> Device {
    Device::named(Mcdata, name)
}

fn alert_lines(alerts: &Value) -> Vec<String> {
    let heads = lines(alerts, "service group user raised organisation alias position");
    let recipients = heads.iter().zip(alerts.as_array().unwrap()).flat_map(|(head, alert)| {
        lines(&alert["recipients"], "user told").into_iter().map(move |recipient| format!("{head}: {recipient}"))
    });
    let mut all: Vec<_> = recipients.chain(heads.clone()).collect();
    all.sort();
    all
}

#[test]
fn the_alerts_are_listed_as_they_were() {
    after_restart(|field, incident| {
        field.absent = absent();
        let then = alert_lines(&incident.printed["alerts --json"]);
        // The second time, the timers have been over the records.
        for seconds in [0, A_WHILE] {
            field.pass(seconds);
            let now = alert_lines(&json(&field.site, "alerts --json"));
            let lacks = |one: &[String], other: &[String]| {
                one.iter().filter(|line| !other.contains(line)).cloned().collect::<Vec<_>>()
            };
            assert!(now == then, "after {seconds} s; gone: {:#?}; new: {:#?}", lacks(&then, &now), lacks(&now, &then));
        }
    });
}

#[test]
fn the_lmr_queue_the_group_states_and_the_audit_trail_are_as_they_were() {
    const AUDIT: &str = "time event service target originator user";
    const EVENT: &str = "id queued kind service user group originator organisation alias position";
    const STATE: &str = "service group emergency imminent_peril user since";
    after_restart(|field, incident| {
        field.absent = absent();
        for seconds in [0, A_WHILE] {
            field.pass(seconds);
            let both = |words: &str| [json(&field.site, words), incident.printed[words].clone()];
            let [now, then] = both("lmr events --json").map(|events| lines(&events, EVENT));
            assert_eq!(now, then, "after {seconds} s");
            let [now, then] = both("status --json").map(|status| lines(&status["groups"], STATE));
            assert_eq!(now, then, "after {seconds} s");
            let [now, then] = both("audit --json").map(|entries| lines(&entries, AUDIT));
            assert_eq!(now.get(..then.len()), Some(&then[..]), "after {seconds} s");
        }
    });
}

#[test]
fn those_who_lacked_an_alert_a_state_or_a_receipt_are_told() {
    after_restart(|field, _| {
        field.pass(A_WHILE);
        for member in ["carol", "dave", PAT] {
            let told = field.last_on_alert(&data(member), FIRE, "alice").expect(member);
            let values =
                ["alert-ind", "mc-org", "functional-alias-URI"].map(|name| told.text(name).unwrap_or_default());
            assert_eq!(values, ["true", "City Fire", "sip:engine-1@mc.example"], "{member}");
            assert_eq!(told.part("location"), Some(location(Mcdata).1), "{member}");
        }
        let (carol, on_voice) = (data("carol"), Device::named(Mcptt, "carol"));
        let partners = field.last_on_alert(&carol, Some(POLICE), PAT).expect("the partner's alert");
        assert_eq!((partners.flag("alert-ind"), partners.part("location")), (Some(true), Some(location(Mcdata).1)));
        assert_eq!(field.shows_alert(&carol, None, "gina"), Some(true));
        assert_eq!(field.shows_alert(&carol, MEDICS, RADIO), Some(true));
        assert_eq!(field.shows_alert(&on_voice, FIRE, "alice"), Some(true));
        assert_eq!(field.shows_state(&on_voice, FIRE, "emergency-ind"), Some(true));
        assert!(field.heard.iter().any(|sent| is_for(sent, &carol) && sent.flag("alert-ind-rcvd") == Some(true)));

        field.heard.0.clear();
        field.pass(A_WHILE);
        assert_eq!(field.heard.of("MESSAGE").names(), [""; 0], "the trying goes on after a 200");
    });
}

/// The release gave up on Dave, and kept no timer for an alert that only he lacked.
#[test]
fn a_member_who_alone_had_refused_is_told() {
    after_restart(|field, _| {
        field.pass(A_WHILE);
        assert_eq!(field.shows_alert(&data("dave"), Some("rescue"), "gina"), Some(true));
        assert_eq!(field.shows_alert(&data("dave"), Some(POLICE), PAT), Some(true));
    });
}

#[test]
fn a_member_who_had_left_is_told_the_cancellations_that_she_missed() {
    after_restart(|field, _| {
        field.pass(A_WHILE);
        assert_eq!(field.shows_alert(&data("erin"), MEDICS, "gina"), Some(false));
        assert_eq!(field.shows_alert(&data("erin"), Some(POLICE), QUINN), Some(false));
    });
}

#[test]
fn whoever_registers_or_affiliates_is_told_at_once() {
    after_restart(|field, _| {
        let [dave, erin, frank, heidi] = devices(Mcdata, ["dave", "erin", "frank", "heidi"]);
        field.accepted(tokens::register(&frank));
        assert_eq!(field.shows_alert(&frank, FIRE, "alice"), Some(true));
        field.accepted(tokens::third_party(&dave, &[]));
        for (group, originator) in [("fire", "alice"), ("rescue", "gina"), (POLICE, PAT)] {
            assert_eq!(field.shows_alert(&dave, Some(group), originator), Some(true), "{group}");
        }
        field.accepted(tokens::third_party(&erin, &[]));
        assert_eq!(field.shows_alert(&erin, MEDICS, "gina"), Some(false));
        field.accepted(heidi.affiliate(&["medics"]));
        let shown = ["carol", RADIO, "gina"].map(|originator| field.shows_alert(&heidi, MEDICS, originator));
        assert_eq!(shown, [Some(true), Some(true), None]);
        let heidi = Device::named(Mcptt, "heidi");
        field.accepted(heidi.affiliate(&["fire", "medics"]));
        assert_eq!(field.shows_state(&heidi, FIRE, "emergency-ind"), Some(true));
        assert_eq!(field.shows_state(&heidi, MEDICS, "imminentperil-ind"), Some(true));
    });
}

#[test]
fn bindings_affiliations_and_aliases_serve_a_new_alert() {
    after_restart(|field, _| {
        let alice = data("alice");
        field.accepted(alice.message("medics", &[("alert-ind", "true"), ("functional-alias-URI", &id("engine-1"))]));
        let told = field.last_on_alert(&data("gina"), MEDICS, "alice").expect("Gina's token still binds her");
        assert_eq!(told.text("functional-alias-URI"), Some(id("engine-1")));
        field.accepted(data("gina").alert("fire"));
        let shown =
            ["bob", "carol", "dave", PAT, QUINN, "erin"].map(|name| field.shows_alert(&data(name), FIRE, "gina"));
        assert_eq!(shown, [Some(true), Some(true), Some(true), Some(true), Some(true), None]);
    });
}

#[test]
fn a_later_cancellation_is_the_last_word_for_all_who_were_sent_the_alert() {
    after_restart(|field, _| {
        field.accepted(data("alice").cancel("fire"));
        field.accepted(data("gina").cancel("carol"));
        for user in ["bob", "carol"] {
            field.accepted(from_police(user, PAT, false));
        }
        field.accepted(Device::named(Mcptt, "erin").message("medics", &[("imminentperil-ind", "false")]));
        for seconds in [0, A_WHILE] {
            field.pass(seconds);
            // Erin had answered 200, and left.
            for member in ["bob", "gina", QUINN, "erin", "carol", PAT] {
                assert_eq!(field.shows_alert(&data(member), FIRE, "alice"), Some(false), "{member}, after {seconds} s");
            }
            for member in ["bob", "carol"] {
                assert_eq!(field.shows_alert(&data(member), Some(POLICE), PAT), Some(false), "{member}");
            }
            assert_eq!(field.shows_alert(&data("carol"), None, "gina"), Some(false));
            assert_eq!(field.shows_state(&Device::named(Mcptt, "alice"), MEDICS, "imminentperil-ind"), Some(false));
        }
        field.accepted(tokens::register(&data("frank")));
        for member in ["dave", "frank"] {
            assert_ne!(field.shows_alert(&data(member), FIRE, "alice"), Some(true), "{member}");
        }
        assert!(!field.run("alerts").contains("mcdata alert by sip:alice"));
    });
}

#[test]
fn the_calls_can_be_changed_and_ended() {
    const END: [(&str, &str); 2] = [("emergency-ind", "false"), ("alert-ind", "false")];
    after_restart(|field, incident| {
        for (call, service, group) in [("the group call", Mcptt, FIRE), ("the one-to-one call", Service::Mcvideo, None)]
        {
            let [mut caller, mut callee] = ["alice", "bob"].map(|name| incident.dialog(&format!("{name} in {call}")));
            let (bob, call_id) = (Device::named(service, "bob"), callee.request("ACK").header("Call-ID"));
            field.reinvite(&mut caller, service, &END);
            let told = field.last_on_alert(&bob, group, "alice").expect(call);
            assert_eq!((told.method(), told.header("Call-ID")), (Some("INVITE"), call_id.clone()), "{call}");
            assert_eq!([told.flag("emergency-ind"), told.flag("alert-ind")], [Some(false); 2], "{call}");
            assert_eq!(told.header("Resource-Priority").unwrap(), "test.1");
            field.accepted(caller.request("BYE"));
            if group.is_some() {
                field.accepted(callee.request("BYE"));
            } else {
                assert!(field.heard.of("BYE").iter().any(|bye| bye.header("Call-ID") == call_id));
            }
            assert_eq!(field.lab.request(callee.request("BYE")).code(), 481);
        }
        field.pass(A_WHILE);
        // Erin had declined the call and taken the MESSAGE, and Carol's phone was still ringing.
        for member in devices(Mcptt, ["erin", "carol"]) {
            let shown = [field.shows_alert(&member, FIRE, "alice"), field.shows_state(&member, FIRE, "emergency-ind")];
            assert_eq!(shown, [Some(false); 2], "{}", member.user);
        }
        assert!(!field.run("alerts").contains("is in emergency"));
    });
}

#[test]
fn subscriptions_go_on_in_their_dialogs() {
    after_restart(|field, incident| {
        let latest = |field: &Field, name: &str| {
            let call_id = incident.call_id(name);
            field.heard.of("NOTIFY").iter().rfind(|sent| sent.header("Call-ID") == call_id).expect(name).clone()
        };
        let bob = data("bob");
        let listing = presence(Mcdata, &id(POLICE), &bob.user, "client", std::slice::from_ref(&bob.client));
        let notify = incident.dialog("our subscription to police").request("NOTIFY").with_parts(&[listing]);
        field.accepted(notify.with("Event", "presence").with("Subscription-State", "active"));
        let told = latest(field, "bob's subscription");
        let statuses: Vec<_> =
            told.elements("affiliation").iter().map(|it| it.attribute("status").unwrap().to_owned()).collect();
        assert_eq!((told.header("CSeq").unwrap(), statuses), ("2 NOTIFY".into(), vec!["affiliated".to_owned(); 3]));

        field.accepted(data("heidi").affiliate(&["fire"]));
        let roster = latest(field, "quinn's subscription to fire").part("pidf").unwrap();
        assert!(["heidi", "bob", "pat"].iter().all(|name| roster.contains(&format!("sip:{name}@"))), "{roster}");
        for name in ["bob's subscription", "quinn's subscription to fire"] {
            field.accepted(incident.dialog(name).request("SUBSCRIBE").with("Event", "presence").with("Expires", "0"));
            assert!(latest(field, name).header("Subscription-State").unwrap().starts_with("terminated"));
        }
    });
}

#[test]
fn lmr_events_are_acknowledged_or_withdrawn_by_their_old_ids() {
    after_restart(|field, incident| {
        let pending = incident.printed["lmr events --json"].as_array().unwrap();
        let (withdrawn, others): (Vec<_>, Vec<_>) = pending.iter().partition(|event| event["group"] == id("fire"));
        let acknowledge = |field: &mut Field, events: &[&Value]| {
            let ids: Vec<_> = events.iter().map(|event| event["id"].as_u64().unwrap()).collect();
            let actions = field.lab.host.acknowledge(&ids).unwrap();
            field.lab.carry_out(actions);
        };
        acknowledge(field, &others);
        assert_eq!(lines(&json(&field.site, "lmr events --json"), "id"), [format!("{} ", withdrawn[0]["id"])]);
        let alerts = json(&field.site, "alerts --json");
        let carols = alerts.as_array().unwrap().iter().find(|alert| alert["user"] == id("carol")).unwrap();
        assert!(lines(&carols["recipients"], "user told").contains(&format!("\"{}\" true ", id(RADIO))), "{carols}");

        // The radio had acknowledged Carol's alert, and perhaps fetched Alice's.
        field.accepted(data("alice").cancel("fire"));
        field.accepted(data("carol").cancel("medics"));
        acknowledge(field, &withdrawn);
        field.pass(A_WHILE);
        let events = json(&field.site, "lmr events --json");
        let expected = ["alice", "carol"].map(|name| format!("\"cancellation\" \"{}\" ", id(name)));
        assert_eq!(lines(&events, "kind originator"), expected);
        assert!(events[0]["id"].as_u64() > pending.last().unwrap()["id"].as_u64());

        radio(field, "medics", RadioAction::Cancel(None));
        assert_eq!(field.shows_alert(&data("bob"), MEDICS, RADIO), Some(false));
    });
}
