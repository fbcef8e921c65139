//! Behind an IMS core: TS 24.229, 4.2, 5.4.1.7, 5.7.1 and 5.7.3.

use crate::authorisation::{field, settings};
use crate::prelude::*;
use crate::tokens::{claims, credentials, sign, third_party};

const NUMBER: &str = "sip:15550142@ims.mc.example";

fn at(device: &Device, identity: &str) -> Device {
    Device { identity: identity.into(), ..device.clone() }
}

/// Frank's radio and his tablet, at one public identity.
fn two_devices(service: Service) -> [Device; 2] {
    let frank = Device::named(service, "frank");
    [frank.clone(), Device { client: "urn:client:tablet".into(), ..frank }]
}

fn contact(device: &Device, seconds: u32) -> String {
    format!(
        "<sip:{}@192.0.2.1>;+sip.instance=\"<{}:i>\";expires={seconds}",
        device.client.replace(':', "-"),
        device.client
    )
}

/// The device's own REGISTER.
fn own(device: &Device, seconds: u32, has_token: bool) -> Message {
    let parts = Vec::from_iter(has_token.then(|| credentials(device, &sign(&claims(device)))));
    device
        .request("REGISTER", &parts)
        .with("To", &format!("<{}>", device.identity))
        .with("Contact", &contact(device, seconds))
}

fn part(message: &Message) -> (String, String) {
    ("message/sip".into(), String::from_utf8(message.to_bytes()).unwrap())
}

/// Two clients at one identity get the same requests, so only the store tells them apart.
fn is_bound(lab: &mut Lab, device: &Device) -> bool {
    let key = format!("bindings {} {}", device.service, device.user);
    let named = |bytes: &Vec<u8>| String::from_utf8_lossy(bytes).contains(&device.client);
    lab.state().iter().any(|(found, value)| *found == key && named(value))
}

#[test]
fn a_register_for_each_identity_of_a_set_makes_one_binding() {
    for service in Service::ALL {
        let mut lab = Lab::of(&field());
        let [alice, frank] = devices(service, ["alice", "frank"]);
        let number = at(&frank, NUMBER);
        let register = part(&own(&frank, 600, true));
        for reported in [&number, &frank, &number] {
            assert_eq!(
                lab.accepted(third_party(reported, std::slice::from_ref(&register))).flag("multiple-devices-ind"),
                None
            );
        }
        // The settings come from one of them, and cost it none of the others.
        lab.accepted(settings(&frank, &sign(&claims(&frank)), ""));
        for speaker in [&frank, &number].iter() {
            lab.accepted(speaker.affiliate(&["fire"]));
        }
        lab.accepted(alice.alert("fire"));
        assert_eq!(lab.deliver().names(), ["15550142", "alice"]);
        // The same client with another subscription.
        let moved = at(&frank, "sip:other@ims.mc.example");
        lab.accepted(third_party(&moved, &[part(&own(&moved, 600, true))]));
        lab.refused(number.alert("fire"), 404);
    }
}

#[test]
fn one_of_two_devices_leaves_and_the_other_stays() {
    for service in Service::ALL {
        let [radio, tablet] = two_devices(service);
        let leaving = own(&tablet, 0, false);
        let granted = leaving.response(200, "OK", "r").with("Contact", &contact(&radio, 300));
        let by_header =
            leaving.clone().with("Contact", contact(&tablet, 0).trim_end_matches(";expires=0")).with("Expires", "0");
        for (parts, seconds) in [
            (vec![part(&leaving)], "0"),
            (vec![part(&leaving)], "300"),
            (vec![part(&by_header)], "0"),
            (vec![part(&own(&tablet, 0, true))], "300"),
            (vec![part(&leaving), part(&granted)], "0"),
        ] {
            let mut lab = Lab::of(&field());
            for device in [&radio, &tablet] {
                lab.accepted(third_party(device, &[part(&own(device, 600, true))]));
            }
            lab.restart();
            lab.accepted(third_party(&tablet, &parts).with("Expires", seconds));
            assert_eq!([is_bound(&mut lab, &radio), is_bound(&mut lab, &tablet)], [true, false]);
            // A query, and a phone that has no client, end nothing. A wildcard ends all.
            let phone = Device { client: "urn:phone".into(), ..radio.clone() };
            for harmless in [own(&radio, 0, false).without("Contact"), own(&phone, 0, false)] {
                lab.accepted(third_party(&radio, &[part(&harmless)]).with("Expires", "0"));
            }
            lab.accepted(radio.alert("fire"));
            let all = leaving.clone().with("Contact", "*").with("Expires", "0");
            lab.accepted(third_party(&radio, &[part(&all)]).with("Expires", "0"));
            lab.refused(radio.alert("fire"), 404);
        }
    }
}

#[test]
fn a_leaving_that_names_neither_of_two_devices_ends_neither() {
    for service in Service::ALL {
        let mut lab = Lab::of(&field());
        let devices = two_devices(service);
        for device in &devices {
            lab.accepted(third_party(device, &[part(&own(device, 600, true))]));
        }
        lab.accepted(third_party(&devices[0], &[]).with("Expires", "0"));
        assert!(devices.iter().all(|device| is_bound(&mut lab, device)));
    }
}

#[test]
fn one_devices_refresh_leaves_the_others_time_alone() {
    let mut lab = Lab::of(&field());
    let [radio, tablet] = two_devices(Mcptt);
    for device in [&radio, &tablet] {
        lab.accepted(third_party(device, &[part(&own(device, 600, true))]));
    }
    lab.accepted(third_party(&tablet, &[part(&own(&tablet, 60, false))]).with("Expires", "60"));
    lab.accepted(third_party(&tablet, &[]).with("Expires", "30"));
    lab.advance(61);
    lab.accepted(third_party(&radio, &[part(&own(&radio, 600, false))]));
    assert_eq!([is_bound(&mut lab, &radio), is_bound(&mut lab, &tablet)], [true, false]);
}

#[test]
fn a_malformed_item_costs_only_itself() {
    let mut lab = Lab::of(&field());
    let frank = Device::named(Mcdata, "frank");
    let (kind, register) = part(&own(&frank, 600, true));
    let parts = [(kind.clone(), "junk".into()), (kind, register.replacen("\r\n", "\r\nno colon\r\n", 1))];
    let listed = format!("<sip:>, junk, <{NUMBER}, tel:+15550143>, <sip:open@ims.mc.example");
    lab.accepted(
        third_party(&frank, &parts).with("P-Associated-URI", &listed).with("Contact", "<sip:core>;expires=soon"),
    );
    for identity in [NUMBER, "tel:+15550143", "sip:open@ims.mc.example"] {
        lab.accepted(frank.alert("fire").with("P-Asserted-Identity", &format!("<tel:>, <{identity}>")));
    }
    lab.refused(third_party(&frank, &parts[..1]), 400);
    lab.refused(frank.alert("fire").with("P-Asserted-Identity", "<tel:>"), 400);
}

#[test]
fn a_number_is_one_identity_as_tel_and_with_user_phone() {
    const SPELLINGS: [&str; 3] =
        ["tel:+15550142", "sip:+1-555-0142@ims.mc.example;user=phone", "tel:+1555.0142;cpc=priority"];
    for (bound, spoken) in SPELLINGS.into_iter().flat_map(|bound| SPELLINGS.map(|spoken| (bound, spoken))) {
        let [alice, frank] = devices(Mcptt, ["alice", "frank"]);
        let registered = at(&frank, bound);
        let speaker = at(&frank, spoken);
        let configured = field().settings(&format!("[[binding]]\nuser = \"{}\"\nidentity = \"{bound}\"", frank.user));
        for (site, has_token) in [(configured, false), (field(), true)] {
            let mut lab = Lab::of(&site);
            lab.accepted(third_party(&registered, &[part(&own(&registered, 600, has_token))]));
            lab.accepted(speaker.affiliate(&["fire"]));
            lab.accepted(alice.alert("fire"));
            let address = uri(bound).to_string();
            lab.deliver().to(&address).single();
            lab.accepted(third_party(&speaker, &[]));
            lab.deliver().to(&address).single();
            lab.accepted(third_party(&speaker, &[]).with("Expires", "0"));
            assert_eq!(lab.request(speaker.alert("fire")).code(), if has_token { 404 } else { 200 });
        }
    }
}

#[test]
fn a_configured_users_register_to_the_servers_host_is_a_return_to_coverage() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&site(), &[&bob]);
    lab.accepted(alice.alert("fire"));
    fail_all(&mut lab, 404);
    lab.accepted(third_party(&bob, &[]).to("sip:192.0.2.5"));
    assert_eq!(lab.deliver().only(&bob).flag("alert-ind"), Some(true));
    assert!(lab.passes(third_party(&Device::named(Mcptt, "stranger"), &[]).to("sip:192.0.2.5")));
}

#[test]
fn a_hop_with_orig_or_lr_becomes_the_route_of_each_new_request() {
    let [alice, bob] = devices(Mcdata, ["alice", "bob"]);
    for (hop, route) in
        [(";lr;orig", Some(";lr;orig")), (";orig", Some(";orig;lr")), (";lr", Some(";lr")), (";transport=tcp", None)]
    {
        let site = site().settings(&format!("[sip]\nnext-hop = \"sip:scscf.example{hop}\""));
        site.edit("mcx.toml", "asserted", "next-hop = \"sip:border.example;lr\"\nasserted");
        let mut lab = lab_with(&site, &[&bob]);
        let expected = route.map(|route| format!("<sip:scscf.example{route}>"));
        lab.accepted(alice.alert("fire"));
        assert_eq!(lab.deliver().only(&bob).header("Route"), expected);
        lab.begin(alice.alert(POLICE));
        assert_eq!(lab.deliver().single().header("Route").unwrap(), "<sip:border.example;lr>");
        lab.begin(alice.call("bob", &[]));
        let invite = lab.take().single();
        assert_eq!(invite.header("Route"), expected);
        lab.answer_with(&invite, answer(&invite, 2000));
        lab.advance(36);
        assert_eq!(lab.take().of("BYE").only(&bob).header("Route"), None);
    }
}

const VECTOR: &str = "P-Charging-Vector";
const ANSWERED: &str = "icid-value=\"x;17\";icid-generated-at=192.0.2.7;orig-ioi=ims.example;term-ioi=mc.example";
const PASSED_ON: &str = "icid-value=\"x;17\";icid-generated-at=192.0.2.7;orig-ioi=mc.example";

fn charged(request: Message) -> Message {
    let request = request.with(VECTOR, "icid-value=\"x;17\"; orig-ioi=ims.example; icid-generated-at=192.0.2.7");
    request.with("P-Charging-Function-Addresses", "ccf=192.0.2.8")
}

#[test]
fn a_charging_vector_is_in_the_response_and_in_what_follows() {
    let vector = |message: &Message| message.header(VECTOR).unwrap_or_default();
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let mut lab = lab_with(&site(), &[&bob]);
        for request in [alice.alert("fire"), alice.alert("unknown"), alice.alert(POLICE), bob.subscribe("bob")] {
            let transaction = lab.begin(charged(request));
            assert!(lab.deliver().iter().all(|sent| vector(sent) == PASSED_ON));
            assert_eq!(vector(&lab.response(transaction)), ANSWERED);
        }
        lab.restart();
        lab.accepted(bob.affiliate(&[]));
        let notify = lab.deliver().single();
        assert_eq!(
            (vector(&notify), notify.header("P-Charging-Function-Addresses").unwrap()),
            (PASSED_ON.into(), "ccf=192.0.2.8".into())
        );
        for status in [486, 200] {
            let transaction = lab.begin(charged(alice.call("carol", &[])));
            let invite = lab.take().single();
            lab.answer(&invite, 180);
            lab.answer(&invite, status);
            assert_eq!(vector(&invite), PASSED_ON);
            assert_eq!(lab.responses(transaction).iter().map(vector).collect::<Vec<_>>(), [ANSWERED; 2]);
        }
        lab.advance(36);
        assert_eq!(lab.take().of("BYE").iter().map(|bye| vector(bye)).collect::<Vec<_>>(), [PASSED_ON; 2]);
        lab.origin = Origin::Authenticated(alice.identity.clone());
        assert_eq!(lab.accepted(charged(alice.cancel("fire"))).header(VECTOR), None);
    }
}
