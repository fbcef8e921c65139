//! The store of 10865b9, in value format 2. Each test starts from the store as it was left.

use mcx_protection::{Key, KeyId, Secret};
use serde_json::Value;

use super::field::{A_WHILE, Field};
use super::stores::{self, sqlite};
use super::{Incident, extracted, lines};
use crate::keys::Handset;
use crate::places::{Roaming, north};
use crate::prelude::*;
use crate::tokens;

const FIRE: Option<&str> = Some("fire");
const RESCUE: Option<&str> = Some("rescue");
const POLICE: &str = "police@partner.example";

pub(super) fn site() -> Site {
    extracted("10865b9/site.tar.xz")
}

fn voice(name: &str) -> Device {
    Device::named(Mcptt, name)
}

fn octets<const N: usize>(hex: &Value) -> [u8; N] {
    std::array::from_fn(|index| u8::from_str_radix(&hex.as_str().unwrap()[2 * index..][..2], 16).unwrap())
}

/// A client with the key that it uploaded to the release.
pub(super) fn handset(incident: &Incident, name: &str) -> Handset {
    let uploaded = &incident.more["keys"][name];
    let mut handset = Handset::new(&voice(name), incident.time);
    handset.protection.key = Key::derive(&Secret(octets(&uploaded["csk"])), KeyId(octets(&uploaded["id"])), &id(name));
    handset
}

fn after_restart(check: impl Fn(&mut Field, &Incident)) {
    after_restart_of(site, check);
}

fn after_restart_of(site: impl Fn() -> Site, check: impl Fn(&mut Field, &Incident)) {
    let incident = Incident::of("10865b9");
    stores::after_restart(site, incident.time, |field| {
        field.handsets = ["bob", "carol", "gina"].map(|name| handset(&incident, name)).into();
        check(field, &incident);
    });
}

/// The latest request that a dialog's far side took.
fn latest(field: &Field, incident: &Incident, method: &str, dialog: &str) -> Sent {
    let call_id = incident.call_id(dialog);
    field.heard.of(method).iter().rfind(|sent| sent.header("Call-ID") == call_id).expect(dialog).clone()
}

#[track_caller]
fn goes_over_its_flow(sent: &Sent, incident: &Incident, dialog: &str, user: &str) {
    assert_eq!(sent.uri().unwrap(), format!("sip:{user}@handset.invalid;transport=tcp"));
    assert_eq!(sent.flow.as_deref(), incident.more["flows"][dialog].as_str());
    assert!(sent.header("P-Charging-Vector").unwrap().contains(&format!("icid-value=icid-of-{user}")));
}

/// Later releases may print more fields.
fn holds(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            then.iter().all(|(name, then)| now.get(name).is_some_and(|now| holds(now, then)))
        }
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| holds(now, then))
        }
        _ => now == then,
    }
}

#[test]
fn the_commands_print_what_the_release_printed() {
    after_restart(|field, incident| {
        for words in ["alerts --json", "audit --json", "lmr events --json", "users --json"] {
            let now = json(&field.site, words);
            assert!(holds(&now, &incident.printed[words]), "{words}: {now:#}");
        }
        let status = json(&field.site, "status --json");
        assert!(holds(&status["groups"], &incident.printed["status --json"]["groups"]), "{status:#}");
    });
}

#[test]
fn the_untold_are_told_and_nobody_else_is_told_again() {
    after_restart(|field, incident| {
        field.pass(A_WHILE);
        for member in ["carol", "dave"] {
            let told = field.last_on_alert(&voice(member), FIRE, "alice").expect(member);
            let values = ["alert-ind", "functional-alias-URI"].map(|name| told.text(name).unwrap_or_default());
            assert_eq!(values, ["true", "sip:engine-1@mc.example"], "{member}");
            assert!(told.part("location").is_some(), "{member}");
        }
        assert_eq!(field.shows_alert(&voice("erin"), Some("medics"), "frank"), Some(false));
        assert_eq!(field.shows_state(&voice("dave"), RESCUE, "emergency-ind"), Some(true));
        assert_eq!(
            field.shows_state(&voice("dave"), incident.more["ad_hoc_group"].as_str(), "adhoc-alert-ind"),
            Some(true)
        );
        for member in ["bob", "frank", "gina"] {
            assert_eq!(field.shows_alert(&voice(member), FIRE, "alice"), None, "{member}");
        }
        field.heard.0.clear();
        field.pass(A_WHILE);
        assert_eq!(field.heard.of("MESSAGE").names(), [""; 0], "the trying goes on after a 200");
    });
}

#[test]
fn a_cancellation_reaches_all_who_were_sent_the_alert_and_the_radio() {
    after_restart(|field, _| {
        field.accepted(voice("alice").cancel("fire"));
        field.pass(A_WHILE);
        for member in ["bob", "carol", "dave", "frank", "gina"] {
            assert_eq!(field.shows_alert(&voice(member), FIRE, "alice"), Some(false), "{member}");
        }
        assert_eq!(lines(&json(&field.site, "lmr events --json"), "id kind"), ["2 \"cancellation\" "]);
    });
}

#[test]
fn keys_and_bindings_serve_new_requests() {
    after_restart(|field, incident| {
        let gina = handset(incident, "gina");
        field.accepted(gina.seal(gina.alert("fire")));
        for member in ["bob", "carol", "dave", "frank"] {
            assert_eq!(field.shows_alert(&voice(member), FIRE, "gina"), Some(true), "{member}");
        }
        assert_eq!(field.lab.request(gina.cancel("fire")).code(), 403, "a client with a key speaks in clear");
        field.accepted(voice("frank").alert("medics"));
        field.accepted(tokens::third_party(&voice("frank"), &[]).with("Expires", "0"));
        assert_eq!(field.lab.request(voice("frank").alert("fire")).code(), 404);
    });
}

#[test]
fn positions_and_the_ad_hoc_alert_go_on() {
    after_restart(|field, incident| {
        let group = incident.more["ad_hoc_group"].as_str().unwrap();
        let [alice, dave, erin, frank, heidi] = devices(Mcptt, ["alice", "dave", "erin", "frank", "heidi"]);
        let shown = |field: &Field, group: &str| {
            [&dave, &erin, &heidi].map(|device| field.shows_state(device, Some(group), "adhoc-alert-ind"))
        };
        // Only Erin has reported a position near this one.
        let second = field.accepted(alice.raise("near:100", Some(north(3000.0)))).text("calling-group-id").unwrap();
        assert_eq!(shown(field, &second), [None, Some(true), None]);

        field.accepted(erin.report(north(300.0)));
        field.accepted(heidi.report(north(2000.0)));
        field.pass(A_WHILE);
        assert_eq!(shown(field, group), [Some(true), Some(true), Some(false)]);
        field.accepted(frank.call_off(group));
        assert_eq!(shown(field, group), [Some(false); 3]);
    });
}

#[test]
fn the_calls_go_on_in_their_dialogs_and_over_their_flows() {
    let where_alice_may_end_it = || {
        let site = site();
        let permission = "<cp:actions><allow-cancel-group-emergency>true</allow-cancel-group-emergency>";
        site.edit("documents/alice.xml", "<cp:actions>", permission);
        site
    };
    after_restart_of(where_alice_may_end_it, |field, incident| {
        let [mut alice, mut heidi] = ["alice", "heidi"].map(|it| incident.dialog(&format!("{it} in the group call")));
        field.reinvite(&mut alice, Mcptt, &[("emergency-ind", "false")]);
        assert_eq!(latest(field, incident, "INVITE", "heidi in the group call").flag("emergency-ind"), Some(false));
        field.reinvite(&mut heidi, Mcptt, &[("emergency-ind", "true"), ("alert-ind", "false")]);
        let reinvite = latest(field, incident, "INVITE", "alice in the group call");
        assert_eq!(reinvite.flag("emergency-ind"), Some(true));
        goes_over_its_flow(&reinvite, incident, "alice in the group call", "alice");
        for mut member in [alice, heidi] {
            field.accepted(member.request("BYE"));
            assert_eq!(field.lab.request(member.request("BYE")).code(), 481);
        }

        field.accepted(incident.dialog("erin in the one-to-one call").request("BYE"));
        latest(field, incident, "BYE", "frank in the one-to-one call");
    });
}

#[test]
fn the_subscriptions_go_on_over_their_flows_and_under_their_keys() {
    after_restart(|field, incident| {
        let heidi = voice("heidi");
        let listing = presence(Mcptt, &id(POLICE), &heidi.user, "client", std::slice::from_ref(&heidi.client));
        let notify = incident.dialog("our subscription to police").request("NOTIFY").with_parts(&[listing]);
        field.accepted(notify.with("Event", "presence").with("Subscription-State", "active"));
        let told = latest(field, incident, "NOTIFY", "heidi's subscription");
        let statuses: Vec<_> =
            told.elements("affiliation").iter().map(|it| it.attribute("status").unwrap().to_owned()).collect();
        assert_eq!((told.header("CSeq").unwrap(), statuses), ("2 NOTIFY".into(), vec!["affiliated".to_owned(); 3]));
        goes_over_its_flow(&told, incident, "heidi's subscription", "heidi");

        let bob = handset(incident, "bob");
        field.accepted(bob.seal(bob.affiliate(&["fire", "medics"])));
        assert!(latest(field, incident, "NOTIFY", "bob's subscription").part("pidf").unwrap().contains("sip:medics@"));
    });
}

#[test]
fn the_alert_that_a_partner_never_answered_is_recorded_as_refused() {
    after_restart(|field, _| {
        field.pass(A_WHILE);
        let trail = lines(&json(&field.site, "audit --json"), "event originator target cause");
        let expected = format!("\"refused\" \"{}\" \"{}\" \"408", id("heidi"), id(POLICE));
        assert!(trail.iter().any(|line| line.starts_with(&expected)), "{trail:#?}");
    });
}

/// Each row's key, version byte and expiry.
fn rows(site: &Site, prefix: &str) -> Vec<(String, u8, Option<i64>)> {
    let store = sqlite(site);
    let mut select = store.prepare("SELECT key, value, expires FROM state WHERE key LIKE ? ORDER BY key").unwrap();
    let read = |row: &rusqlite::Row| Ok((row.get(0)?, row.get::<_, Vec<u8>>(1)?[0], row.get(2)?));
    select.query_map([format!("{prefix}%")], read).unwrap().map(Result::unwrap).collect()
}

#[test]
fn more_records_than_a_step_takes_keep_their_expiries_and_the_audit_trail_is_not_rewritten() {
    let site = site();
    let multiply = "WITH RECURSIVE copy(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copy WHERE n < 1700)
        INSERT INTO state SELECT key || n, expires + n, value FROM copy, state WHERE key LIKE 'identity % sip:gina@%'";
    assert_eq!(sqlite(&site).execute(multiply, []).unwrap(), 1700);
    let [identities, trail] = ["identity ", "audit "].map(|prefix| rows(&site, prefix));
    let field = Field::start(site, Incident::of("10865b9").time);
    let migrated: Vec<_> = identities.into_iter().map(|(key, _, expires)| (key, 3, expires)).collect();
    assert_eq!(rows(&field.site, "identity "), migrated);
    assert_eq!((trail.len(), rows(&field.site, "audit ")), (10, trail));
}

#[test]
fn a_record_that_was_damaged_costs_only_what_it_held() {
    let site = site();
    let damage = "UPDATE state SET value = substr(value, 1, 40) WHERE key LIKE 'standing mcptt sip:fire@%'";
    assert_eq!(sqlite(&site).execute(damage, []).unwrap(), 1);
    let mut field = Field::start(site, Incident::of("10865b9").time);
    assert_eq!(lines(&json(&field.site, "alerts --json"), "user").len(), 2);
    field.accepted(voice("alice").cancel("fire"));
    assert_eq!(field.shows_alert(&voice("frank"), FIRE, "alice"), Some(false));
    assert!(field.lab.host.take_counts().contains_key("records_damaged"));
}
