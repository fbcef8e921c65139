//! Functional aliases: TS 24.379 9A, and step 12 of TS 24.282 16.2.2.1.

use crate::prelude::*;

fn with_alias() -> Site {
    site().profiles("alice", |profile| profile.aliases = vec![uri("engine-1")])
}

#[test]
fn step_12_an_alias_is_kept_only_while_it_is_active() {
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let mut lab = lab_with(&with_alias(), &[&bob]);
        let passed_on = |lab: &mut Lab| {
            let alert =
                |group| alice.message(group, &[("alert-ind", "true"), ("functional-alias-URI", &id("engine-1"))]);
            lab.accepted(alert("fire"));
            lab.begin(alert(POLICE));
            let sent = lab.deliver();
            let aliases = [sent.only(&bob), sent.to(&format!("sip:{service}-cf@partner.example")).single()]
                .map(|it| it.text("functional-alias-URI"));
            assert_eq!(aliases[0], aliases[1]);
            aliases[0].clone()
        };
        assert_eq!(passed_on(&mut lab), None);
        lab.accepted(alice.activate(&["engine-1"]));
        assert_eq!(passed_on(&mut lab), Some(id("engine-1")));
        lab.accepted(alice.activate(&[]));
        assert_eq!(passed_on(&mut lab), None);
    }
}

#[test]
fn only_a_listed_alias_can_be_activated() {
    let mut lab = Lab::of(&with_alias());
    assert!(
        lab.refused(Device::named(Mcptt, "alice").activate(&["engine-1", "chief"]), 403)
            .warning()
            .contains("sip:chief")
    );
    lab.refused(Device::named(Mcptt, "bob").activate(&["engine-1"]), 403);
}

#[test]
fn its_status_is_notified_and_affiliations_are_left_alone() {
    let alice = Device::named(Mcptt, "alice");
    let mut lab = lab_with(&with_alias(), &[&alice]);
    lab.accepted(
        alice
            .subscribe("alice")
            .with_parts(&[alice.info("alice", &[("request-type", "functional-alias-status-determination")])]),
    );
    lab.deliver();
    lab.accepted(alice.activate(&["engine-1"]));
    let notify = lab.deliver().single();
    let alias = &notify.elements("functionalAlias")[0];
    assert_eq!(
        [alias.attribute("functionalAliasID"), alias.attribute("status")],
        [Some("sip:engine-1@mc.example"), Some("activated")]
    );
    assert_eq!(notify.text("p-id-fa").unwrap(), "p-17");
    lab.accepted(alice.activate(&[]).with("Expires", "0"));
    assert!(lab.deliver().single().elements("functionalAlias").is_empty());
    assert_eq!(affiliated(&mut lab, "fire"), ["alice"]);
}
