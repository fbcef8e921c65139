//! Pre-established sessions: TS 24.282 9.2.5, and both paths of 6.3.7.1.16.

use super::*;

struct Session {
    lab: Lab,
    dialog: Dialog,
    device: Device,
    response: Message,
}

impl Session {
    fn new(site: &Site, service: Service) -> Self {
        let mut lab = Lab::of(site);
        let device = Device::named(service, "alice");
        let transaction = lab
            .begin(device.invite(
                &[info(service, &[("pre-established-session-ind", "true")])][..usize::from(service == Mcdata)],
            ));
        let dialog = confirm(&mut lab, transaction);
        let response = lab.response(transaction);
        assert!(response.header("Supported").unwrap().contains("norefersub"));
        Self { lab, dialog, device, response }
    }

    fn refer(&self, target: &str, is_for_group: bool, values: &[(&str, &str)]) -> Message {
        let Self { device, response, .. } = self;
        let list = format!("<resource-lists><list><entry uri=\"{}\"/></list></resource-lists>", id(target));
        let parts = [
            info(device.service, &[&[device.kind(is_for_group)], values].concat()),
            ("application/resource-lists+xml".into(), list),
        ];
        let [call, local, remote] =
            [response.header("Call-ID"), response.tag("From"), response.tag("To")].map(Option::unwrap);
        let request = device.request("REFER", &parts).to(response.header("Contact").unwrap().trim_matches(['<', '>']));
        request
            .with("Target-Dialog", &format!("{call};local-tag={local};remote-tag={remote}"))
            .with("Refer-To", "<cid:list@example>")
            .with("Refer-Sub", "false")
    }

    /// Asks for an emergency call with an alert, and gives the INVITE that results.
    fn call(&mut self, user: &str) -> Sent {
        let response = self.lab.accepted(self.refer(user, false, START_WITH_ALERT));
        assert_eq!(response.header("Refer-Sub").unwrap(), "false");
        self.lab.take().single()
    }

    /// Steps 2, 3 and 5: a re-INVITE to the client, in the session's dialog and with its SDP.
    fn reinvite(&mut self) -> Sent {
        let sent = self.lab.take().of("INVITE").only(&self.device);
        assert_eq!(
            (sent.header("Call-ID"), sent.part("sdp")),
            (self.response.header("Call-ID"), self.response.part("sdp"))
        );
        self.lab.answer_with(&sent, answer(&sent, 1000));
        sent
    }
}

/// We serve only users, and another server controls their calls.
fn split() -> Site {
    let settings = "[mcdata]\nparticipating = \"sip:mcdata-pf@mc.example\"\n[[partner]]\ndomain = \"mc.example\"\nmcdata.controlling = \"sip:mcdata-cf@mc.example\"";
    Site::new()
        .file("mcx.toml", settings)
        .settings("[media]\naddress = \"127.0.0.1:9\"")
        .user("alice")
        .user("bob")
        .priorities("test", [1, 5, 9])
}

fn with_149(invite: &Sent) -> Message {
    answer(invite, 2000).with("Warning", "399 cf.example \"149 SIP INFO request pending\"")
}

fn info_request(invite: &Sent) -> Message {
    Dialog::of_callee(invite, 2000)
        .request("INFO")
        .with("Info-Package", "g.3gpp.mcdata-info")
        .with_parts(&[info(Mcdata, START)])
}

#[test]
fn without_warning_149_the_client_gets_its_re_invite_at_once() {
    for (site, service, callee) in
        [(split(), Mcdata, "mcdata-cf"), (calling(), Mcdata, "bob"), (calling(), Mcptt, "bob")]
    {
        let mut session = Session::new(&site, service);
        let invite = session.call("bob");
        assert!(invite.uri().unwrap().starts_with(&format!("sip:{callee}@")) && priority(&invite) == EMERGENCY);
        pick_up(&mut session.lab, &invite);
        let reinvite = session.reinvite();
        assert_eq!((priority(&reinvite), reinvite.flag("alert-ind")), (EMERGENCY.into(), None));
        assert_eq!(reinvite.text("communication-state").as_deref(), (service == Mcdata).then_some("establish-success"));
    }
}

#[test]
fn with_warning_149_it_waits_for_the_info_and_copies_alert_ind() {
    for info_overtakes in [false, true] {
        let mut session = Session::new(&split(), Mcdata);
        let invite = session.call("bob");
        if info_overtakes {
            drop(session.lab.accepted(info_request(&invite)))
        } else {
            session.lab.answer_with(&invite, with_149(&invite))
        }
        session.lab.advance(2);
        assert!(session.lab.take().is_empty());
        if info_overtakes {
            session.lab.answer_with(&invite, with_149(&invite))
        } else {
            drop(session.lab.accepted(info_request(&invite)))
        }
        let reinvite = session.reinvite();
        assert_eq!((priority(&reinvite), reinvite.flag("alert-ind")), (EMERGENCY.into(), Some(false)));
        session.lab.advance(60);
        assert!(session.lab.take().is_empty());
    }
}

#[test]
fn an_info_that_never_comes_holds_the_call_up_only_briefly() {
    let mut session = Session::new(&split(), Mcdata);
    let invite = session.call("bob");
    session.lab.answer_with(&invite, with_149(&invite));
    session.lab.advance(5);
    let reinvite = session.reinvite();
    assert_eq!((priority(&reinvite), reinvite.flag("alert-ind")), (EMERGENCY.into(), None));
}

#[test]
fn our_own_controlling_function_gives_the_same_outcome() {
    let mut session = Session::new(&calling().profiles("alice", forbid(Permission::RaiseAlert)), Mcdata);
    let invite = session.call("bob");
    pick_up(&mut session.lab, &invite);
    assert_eq!(session.reinvite().flag("alert-ind"), Some(false));
}

#[test]
fn the_participating_function_refuses_an_unauthorised_or_anothers_refer() {
    let mut session = Session::new(&split().profiles("alice", forbid(Permission::PrivateEmergency)), Mcdata);
    let refusal = session.lab.refused(session.refer("bob", false, START), 403);
    assert_eq!((&refusal.warning()[..3], indicators(&refusal)), ("233", [Some(false), Some(false), None]));
    session.lab.refused(session.refer("bob", false, &[]).with("P-Asserted-Identity", "<sip:bob@ims.mc.example>"), 403);
    assert!(
        session
            .lab
            .refused(session.refer("bob", false, &[]).replacing("<entry", "<other"), 403)
            .warning()
            .starts_with("145")
    );
}

#[test]
fn the_session_outlasts_its_calls() {
    let mut session = Session::new(&calling(), Mcdata);
    let state = |reinvite: Sent| (reinvite.text("communication-state").unwrap(), priority(&reinvite));
    let invite = session.call("bob");
    session.lab.answer(&invite, 486);
    assert_eq!(state(session.reinvite()), ("establish-fail".into(), NORMAL.into()));

    let invite = session.call("carol");
    let mut callee = pick_up(&mut session.lab, &invite);
    session.reinvite();
    assert_eq!(priority(&change(&mut session.lab, &mut session.dialog, Mcdata, END).0), NORMAL);
    session.lab.accepted(callee.request("BYE"));
    assert_eq!(state(session.reinvite()), ("terminated".into(), NORMAL.into()));

    session.lab.accepted(session.refer("fire", true, START));
    assert_eq!(state(session.reinvite()), ("establish-success".into(), EMERGENCY.into()));
    session.lab.accepted(session.refer("fire", true, &[]).with("Refer-To", "<sip:fire@mc.example;method=BYE>"));
    assert_eq!(state(session.reinvite()).0, "terminated");
    session.lab.accepted(session.dialog.request("BYE"));
    assert!(is_clear(&session.lab));
}

#[test]
fn an_alert_in_a_refer_is_recorded_whether_that_or_its_call_is_refused() {
    for service in Service::ALL {
        for (group, status, cause) in [("nowhere", 404, "404: 163 "), ("others", 200, "403: 120 ")] {
            let mut session = Session::new(&calling().group("others", &["bob"]), service);
            assert_eq!(session.lab.request(session.refer(group, true, START_WITH_ALERT)).code(), status);
            crate::control_room::has_refused(&mut session.lab, "alice", group, cause);
        }
    }
}
