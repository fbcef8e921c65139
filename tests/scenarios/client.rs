//! The client: TS 24.379 12.1.1.1 and 12.1.1.3, against the real server where that can send the message.

use mcx_client::{AlertState as Mea, CallState, Cancellation, Client, GroupState, GroupStates, Identity, Kind};
use mcx_wire::location::Position;

use crate::prelude::*;

pub(crate) fn client_of(device: &Device) -> Client {
    let Device { service, user, identity, client, server } = device.clone();
    Client::new(Identity { service, user: uri(&user), public: uri(&identity), client, server: uri(&server) }, None)
}

pub(crate) fn hear(client: &mut Client, sent: &Traffic) -> Vec<Kind> {
    let own = sent.to(client.identity.public.as_str());
    own.iter().flat_map(|sent| client.receive(sent).unwrap()).map(|indication| indication.kind).collect()
}

/// As the SIP core would pass it on.
fn asserted(request: Message) -> Message {
    let preferred = request.header("P-Preferred-Identity").unwrap();
    request.with("P-Asserted-Identity", &preferred)
}

#[test]
fn an_alert_is_built_as_12_1_1_1_says_and_moves_mea() {
    for service in Service::ALL {
        let device = Device::named(service, "alice");
        let mut client = client_of(&device);
        let request =
            client.raise(&uri("fire"), Some(Position::new(45.0, 90.0).unwrap()), Some(&uri("engine-1"))).unwrap();
        assert_eq!(request.uri(), Some(&*device.server));
        assert_eq!(
            request.header("P-Preferred-Service").unwrap(),
            format!("urn:urn-7:3gpp-service.ims.icsi.{service}")
        );
        assert!(
            request.headers.contains(&mcx_syntax::header(
                "Accept-Contact",
                device.alert("fire").header("Accept-Contact").unwrap()
            ))
        );
        let values = ["request-uri", "alert-ind", "client-id", "functional-alias-URI", "latitude"]
            .map(|it| request.text(it).unwrap());
        assert_eq!(values, [&id("fire"), "true", &device.client, &id("engine-1"), "4194304"]);
        assert_eq!((client.in_emergency, client.alert_state()), (true, Mea::ConfirmPending));
        for (status, state) in [(202, Mea::Initiated), (403, Mea::NoAlert), (500, Mea::NoAlert), (603, Mea::NoAlert)] {
            let mut client = client.clone();
            client.on_raise_response(status);
            assert_eq!((client.in_emergency, client.alert_state()), (true, state));
        }
    }
}

#[test]
fn the_clients_own_check_sends_nothing_and_changes_nothing() {
    let mut client = client_of(&Device::named(Mcdata, "alice"));
    let permissions = vec![Permission::RaiseAlert, Permission::CancelAlert];
    client.profile =
        Some(Profile { permissions, alert_group: Target::Only(uri("fire")), ..Profile::new(Mcdata, uri("alice")) });
    assert!(client.raise(&uri("medics"), None, None).is_err());
    assert!(client.cancel(&uri("fire"), &Cancellation { originated_by: Some(uri("bob")), emergency: false }).is_err());
    assert_eq!((client.in_emergency, client.alert_state()), (false, Mea::NoAlert));
    assert!(client.raise(&uri("fire"), None, None).is_ok());
}

#[test]
fn the_receipt_or_anothers_cancellation_ends_the_alert_state() {
    for service in Service::ALL {
        let mut lab = Lab::of(&site());
        let [mut alice, mut bob] = devices(service, ["alice", "bob"]).each_ref().map(client_of);
        lab.accepted(asserted(bob.affiliate(&[uri("fire")])));
        for by_herself in [true, false] {
            let status =
                lab.request(asserted(alice.raise(&uri("fire"), Position::new(45.0, 90.0).ok(), None).unwrap())).code();
            alice.on_raise_response(status);
            let sent = lab.deliver();
            let shown = bob.receive(&sent.only(&Device::named(service, "bob"))).unwrap().remove(0);
            assert_eq!((shown.kind, shown.user, shown.group), (Kind::Alert, Some(uri("alice")), Some(uri("fire"))));
            assert_eq!(
                (shown.organisation.as_deref(), shown.position),
                (Some("City Fire"), Position::new(45.0, 90.0).ok())
            );
            assert_eq!((hear(&mut alice, &sent), alice.alert_state()), (vec![Kind::AlertReceipt], Mea::Initiated));

            let cancellation = Cancellation { originated_by: Some(uri("alice")), emergency: false };
            let canceller = if by_herself { &mut alice } else { &mut bob };
            lab.accepted(asserted(canceller.cancel(&uri("fire"), &cancellation).unwrap()));
            canceller.on_cancel_response(&uri("fire"), 200);
            assert_eq!(alice.alert_state(), if by_herself { Mea::CancelPending } else { Mea::Initiated });
            hear(&mut alice, &lab.deliver());
            assert_eq!((alice.alert_state(), alice.in_emergency), (Mea::NoAlert, !by_herself));
        }
    }
}

#[test]
fn a_refused_cancellation_leaves_the_alert_initiated() {
    let mut client = client_of(&Device::named(Mcptt, "alice"));
    client.cancel(&uri("fire"), &Cancellation::default()).unwrap();
    client.on_cancel_response(&uri("fire"), 403);
    assert_eq!(client.alert_state(), Mea::Initiated);
}

#[test]
fn steps_2_to_6_of_12_1_1_3_move_the_group_states() {
    use {CallState::*, GroupState::InProgress};
    let busy = GroupStates { emergency: InProgress, emergency_call: Granted, peril: InProgress, peril_call: Granted };
    let idle = GroupStates::default();
    let none = GroupState::None;
    let no_emergency = GroupStates { emergency: none, emergency_call: Capable, ..busy };
    for service in Service::ALL {
        for (before, values, after, kinds) in [
            (busy, &[("alert-ind", "false")][..], busy, &[Kind::AlertCancelled][..]),
            (
                busy,
                &[("emergency-ind", "false"), ("alert-ind", "false")],
                no_emergency,
                &[Kind::AlertCancelled, Kind::EmergencyCancelled],
            ),
            (idle, &[("emergency-ind", "true")], GroupStates { emergency: InProgress, ..idle }, &[Kind::Emergency]),
            (busy, &[("emergency-ind", "false")], no_emergency, &[Kind::EmergencyCancelled]),
            (idle, &[("imminentperil-ind", "true")], GroupStates { peril: InProgress, ..idle }, &[Kind::ImminentPeril]),
            (
                busy,
                &[("imminentperil-ind", "false")],
                GroupStates { peril: none, peril_call: Capable, ..busy },
                &[Kind::ImminentPerilCancelled],
            ),
        ] {
            let mut client = client_of(&Device::named(service, "bob"));
            *client.group_mut(&uri(POLICE)) = before;
            let shown = client.receive(&crate::terminating::from_owner(service, "bob", values)).unwrap();
            assert_eq!(
                (client.group(&uri(POLICE)), &shown.iter().map(|it| it.kind).collect::<Vec<_>>()[..]),
                (after, kinds)
            );
            assert_eq!(client.group(&uri("fire")), idle);
        }
    }
}
