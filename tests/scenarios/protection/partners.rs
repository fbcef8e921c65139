//! Between servers, under an SPK.

use mcx_protection::{Key, KeyId, Secret};

use super::*;
use crate::terminating::from_owner;

pub(super) fn spk(id: u8, attributes: &str) -> String {
    format!(
        "<signalling-protection-key partner='partner.example' id='3000000{id}' {attributes}>{}</signalling-protection-key>",
        format!("0{id}").repeat(16)
    )
}

/// One end of the hop, for what the function of this identity sends.
pub(super) fn end(id: u8, sender: &str) -> Handset {
    let key = Key::derive(&Secret([id; 16]), KeyId([0x30, 0, 0, id]), sender);
    let protection = mcx_client::Protection { key, upload: String::new(), switches: mcx_wire::documents::Switches::ON };
    Handset { device: Device::named(Mcptt, "unused"), protection }
}

pub(super) fn sharing() -> Site {
    keyed().file("documents/spk.xml", spk(1, ""))
}

#[test]
fn a_partners_user_alerts_our_group_and_hears_of_ours() {
    for service in Service::ALL {
        let mut lab = Lab::of(&sharing());
        let pat = remote(service, PAT);
        let server = format!("sip:{service}-pf@partner.example");
        let theirs = end(1, &server);
        let ours = end(1, &format!("sip:{service}-cf@mc.example"));
        let [bob] = join(&mut lab, service, ["bob"]);
        refuses(&mut lab, pat.alert("fire"), INTEGRITY);
        refuses(&mut lab, end(2, &server).seal(pat.alert("fire")), INTEGRITY);
        // What we send cannot be sent back to us.
        refuses(&mut lab, ours.seal(pat.alert("fire")), INTEGRITY);
        lab.accepted(theirs.seal(pat.affiliate_at_owner("fire", &["one"])));
        lab.accepted(theirs.seal(pat.subscribe("fire")));
        assert_eq!(listed(&ours.read(&lab.deliver().single())), [&bob.client, "one"]);
        lab.accepted(theirs.seal(pat.alert("fire")));
        let sent = lab.deliver().of("MESSAGE");
        assert_eq!(bob.read(&sent.only(&bob)).part("location"), Some(location(service).1));
        assert_eq!(ours.read(&sent.to(&server).single()).flag("alert-ind-rcvd"), Some(true));

        lab.accepted(bob.seal(bob.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "true")])));
        let invite = lab.take().of("INVITE").to(&server).single();
        assert_eq!(ours.read(&invite).text("request-uri"), Some(id(PAT)));
        lab.answer(&invite, 486);
        assert_eq!(ours.read(&lab.take().to(&server)[0]).text("calling-user-id"), Some(id("bob")));
    }
}

#[test]
fn our_user_alerts_a_partners_group_and_hears_of_theirs() {
    for service in Service::ALL {
        let mut lab = Lab::of(&sharing());
        let theirs = end(1, &format!("sip:{service}-cf@partner.example"));
        let ours = end(1, &format!("sip:{service}-pf@mc.example"));
        let bob = sign_in(&mut lab, &Device::named(service, "bob"));
        let transaction = lab.begin(bob.seal(bob.alert(POLICE)));
        let forwarded = lab.take().single();
        assert_eq!(ours.read(&forwarded).part("location"), Some(location(service).1));
        let denial =
            forwarded.response(403, "Forbidden", "far").with_parts(&[info(service, &[("alert-ind", "false")])]);
        lab.answer_with(&forwarded, theirs.seal(denial));
        assert_eq!(bob.read(&lab.response(transaction)).flag("alert-ind"), Some(false));

        lab.accepted(bob.seal(bob.affiliate(&[POLICE])));
        let sent = lab.deliver();
        assert_eq!(listed(&ours.read(&sent.of("PUBLISH").single())), [bob.client.as_str()]);
        let subscribe = sent.of("SUBSCRIBE").single();
        assert_eq!(ours.read(&subscribe).text("request-uri"), Some(id(POLICE)));
        let status = presence(service, &id(POLICE), &bob.user, "client", std::slice::from_ref(&bob.client));
        let notify = Dialog::of_callee(&subscribe, 0)
            .request("NOTIFY")
            .with_parts(&[status])
            .with("Subscription-State", "active");
        refuses(&mut lab, notify.clone(), INTEGRITY);
        lab.accepted(theirs.seal(notify));

        let alert = from_owner(service, "bob", &[("alert-ind", "true")]);
        refuses(&mut lab, alert.clone(), INTEGRITY);
        lab.accepted(theirs.seal(alert));
        assert_eq!(bob.read(&lab.deliver().only(&bob)).text("calling-user-id"), Some(id(PAT)));
    }
}

#[test]
fn a_large_groups_alert_and_emergency_go_out_over_several_events() {
    let names: Vec<_> = (0..1200).map(|number| format!("m{number}@partner.example")).collect();
    let members: Vec<_> = names.iter().map(String::as_str).chain(["alice"]).collect();
    let site = site().group("fire", &members);
    let alice = Device::named(Mcptt, "alice");
    let mut lab = lab_with(&site, &[&alice]);
    for name in names.iter() {
        lab.accepted(remote(Mcptt, name).affiliate_at_owner("fire", &["one"]));
    }
    let mut dialog = Dialog::of_caller(&lab.accepted(alice.call_group("fire", &[])));
    lab.begin(dialog.request("ACK"));
    for invite in lab.take().iter() {
        lab.answer_with(invite, answer(invite, 2000));
    }
    site.write("documents/spk.xml", spk(1, ""));
    reload(&mut lab);
    let ours = end(1, "sip:mcptt-cf@mc.example");
    let upgrade = dialog.reinvite(Mcptt, &[("emergency-ind", "true"), ("alert-ind", "false")]);
    for (request, method) in [(alice.alert("fire"), "MESSAGE"), (upgrade, "INVITE")] {
        lab.accepted(request);
        let mut sent = lab.take().0;
        assert!(sent.len() < names.len());
        lab.advance(1);
        sent.extend(lab.take().0);
        let told = sent.iter().filter(|it| it.method() == Some(method) && it.uri() != Some(&alice.identity));
        let mut told: Vec<_> = told.map(|it| ours.read(it).text("request-uri").unwrap()).collect();
        told.sort();
        told.dedup();
        assert_eq!(told.len(), names.len());
    }
}

#[test]
fn an_spk_is_brought_in_and_changed_with_no_request_refused() {
    let site = site().file("documents/first.xml", spk(1, "identity='pair' receive-only='true'"));
    let mut lab = Lab::of(&site);
    let pat = remote(Mcptt, PAT);
    let [first, second] = [1, 2].map(|id| end(id, "pair"));
    let receipt = |lab: &mut Lab, alert| {
        lab.accepted(alert);
        lab.deliver().single()
    };
    for alert in [pat.alert("fire"), first.seal(pat.alert("fire"))] {
        assert_eq!(receipt(&mut lab, alert).flag("alert-ind"), Some(true));
    }
    site.write("documents/second.xml", spk(2, "identity='pair'"));
    reload(&mut lab);
    for key in [&first, &second] {
        second.read(&receipt(&mut lab, key.seal(pat.alert("fire"))));
    }
}

#[test]
fn a_partner_is_served_in_clear_without_an_spk_or_with_the_switch_off() {
    let off = "<protection-between-mcptt-servers><allow-signalling-protection>false</allow-signalling-protection>\
               </protection-between-mcptt-servers>";
    for site in [keyed(), configured(sharing(), off), configured(keyed(), off).settings(REQUIRED)] {
        let mut lab = Lab::of(&site);
        let [bob] = join(&mut lab, Mcptt, ["bob"]);
        lab.accepted(remote(Mcptt, PAT).alert("fire"));
        let sent = lab.deliver();
        assert_eq!(sent.to("sip:mcptt-pf@partner.example").single().flag("alert-ind"), Some(true));
        bob.read(&sent.only(&bob));
    }
}

#[test]
fn a_damaged_spk_stops_its_own_partners_xml_until_a_reload_and_never_sends_it_in_clear() {
    for service in Service::ALL {
        let site = sharing().partner("other.example");
        let pat = remote(service, PAT);
        let olga = "olga@other.example";
        let site = site.group("fire", &["alice", "bob", PAT, olga]);
        let mut lab = Lab::of(&site);
        let server = format!("sip:{service}-pf@partner.example");
        let theirs = end(1, &server);
        let alice = Device::named(service, "alice");
        lab.accepted(theirs.seal(pat.affiliate_at_owner("fire", &["one"])));
        lab.accepted(remote(service, olga).affiliate_at_owner("fire", &["one"]));
        // A new instance has read nothing yet.
        lab.restart();
        assert_eq!(lab.damage("site secret spk"), 1);
        lab.accepted(alice.alert("fire"));
        let sent = lab.deliver();
        assert!(sent.to(&server).is_empty());
        assert_eq!(sent.to(&format!("sip:{service}-pf@other.example")).single().flag("alert-ind"), Some(true));
        assert_eq!(waiting(&mut lab), [(id(PAT), "no key".into())]);
        refuses(&mut lab, pat.alert("fire"), INTEGRITY);
        assert!(lab.refused(alice.alert(POLICE), 403).warning().contains("no SPK"));
        assert!(lab.host.take_counts().contains_key("records_damaged"));

        reload(&mut lab);
        lab.advance(60);
        let ours = end(1, &format!("sip:{service}-cf@mc.example"));
        assert_eq!(ours.read(&lab.deliver().to(&server)[0]).flag("alert-ind"), Some(true));
    }
}

#[test]
fn what_a_partner_has_encrypted_for_others_does_not_cost_a_member_the_alert() {
    let mut lab = Lab::of(&keyed());
    let [bob] = join(&mut lab, Mcptt, ["bob"]);
    let pat = remote(Mcptt, PAT);
    let opaque = end(2, "other").seal(pat.alert("fire")).part("location").unwrap();
    lab.accepted(pat.alert("fire").replacing(&location(Mcptt).1, &opaque));
    let told = bob.read(&lab.deliver().only(&bob));
    assert_eq!((told.flag("alert-ind"), told.text("latitude")), (Some(true), Some(String::new())));
}

#[test]
fn a_subscriber_gains_nothing_by_an_spk_nor_one_partner_by_anothers() {
    let mut lab = Lab::of(&sharing().partner("other.example"));
    let theirs = end(1, "sip:mcptt-pf@partner.example");
    refuses(&mut lab, theirs.seal(Device::named(Mcptt, "alice").alert("fire")), DECRYPTION);
    refuses(&mut lab, theirs.seal(remote(Mcptt, "olga@other.example").alert("fire")), DECRYPTION);
}
