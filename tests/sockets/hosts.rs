//! What our two hosts do beyond the duties of `duties.rs`: commands, swaps, limits, logs and media. Each scenario runs,
//! unchanged, under the edge and under Kamailio.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::prelude::*;
use crate::sipp::{sipp_plays_an_emergency_call, sipp_raises_and_cancels_an_alert};
use crate::{guests, tokens};

under_both_hosts! {
    the_command_lists_an_alert_while_it_stands,
    each_fallback_to_udp_is_counted,
    a_reply_that_waits_on_a_partner_outlives_a_swap,
    what_cannot_be_sent_is_never_counted_as_told,
    a_message_above_the_limit_gets_513,
    a_trap_or_an_endless_loop_costs_one_request,
    a_full_queue_refuses_ordinary_work_and_keeps_the_alert,
    a_fan_out_is_finished_after_sigkill,
    fifty_swaps_under_load_lose_nothing,
    authorisation_subscription_alias_and_logs,
    a_radio_is_heard_and_told,
    two_systems_alert_across_the_border,
    a_reload_reaches_the_running_server,
    a_group_call_outlives_a_restart,
    a_refer_waits_for_the_info_that_follows_warning_149,
    an_outside_media_server_makes_the_sdp,
    a_202_is_not_counted_as_told,
    sipp_raises_and_cancels_an_alert,
    sipp_plays_an_emergency_call,
}

const EMERGENCY: [(&str, &str); 2] = [("emergency-ind", "true"), ("alert-ind", "true")];

fn the_command_lists_an_alert_while_it_stands(host: Host) {
    let server = Server::start(host, site());
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        server.affiliate([&bob]);
        server.accepted(alice.alert("fire"));
        server.settles();
        let alerts = json(&server.site, "alerts --json");
        assert_eq!(
            ["service", "group", "user"].map(|key| alerts[0][key].as_str().unwrap()),
            [&service.to_string(), &id("fire"), &alice.user]
        );
        server.accepted(alice.cancel("fire"));
        assert_eq!(json(&server.site, "alerts --json"), serde_json::json!([]));
    }
}

fn each_fallback_to_udp_is_counted(host: Host) {
    let server = Server::behind(Core::udp_only().into(), host, site(), "");
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    server.affiliate([&bob, &carol]);
    server.accepted(alice.alert("fire"));
    server.settles();
    server.counts("udp_fallbacks", 2);
}

fn a_reply_that_waits_on_a_partner_outlives_a_swap(host: Host) {
    let server = Server::start(host, site().file("next.wasm", guests::rebuilt()));
    // So that the swap below finds it compiled, and does not race the forwarded request's timer F.
    server.run("plugin swap next.wasm");
    server.run("plugin rollback");
    server.core.answer_by(|_| None);
    let alert = server.send(Device::named(Mcdata, "alice").alert("police@partner.example"));
    let forwarded = server.core.expect(|it| it.uri() == Some("sip:mcdata-cf@partner.example"));
    server.run("plugin swap next.wasm");
    forwarded.via.send(&forwarded.response(403, "Forbidden", "far").to_bytes());
    assert_eq!(server.core.response_to(&alert).code(), 403);
}

fn what_cannot_be_sent_is_never_counted_as_told(host: Host) {
    let hop = format!("next-hop = \"sip:127.0.0.1:{};transport=tcp\"", free_port());
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let server = Server::behind(Core::new().into(), host, site(), &hop);
    server.affiliate([&bob]);
    server.accepted(alice.alert("fire"));
    eventually("the failure", || {
        server.run("alerts").contains("not told  sip:bob@mc.example: failed with 503").then_some(())
    });
}

fn a_message_above_the_limit_gets_513(host: Host) {
    let server = Server::start(host, site().settings("[limits]\nmessage-bytes = 4000"));
    let alice = Device::named(Mcptt, "alice");
    for via in [server.udp(), server.core.tcp(server.port)] {
        let response = server
            .core
            .request(&via, alice.alert("fire").replacing("</Report>", &format!("{}</Report>", " ".repeat(4000))));
        assert!(response.code() == 513 && response.warning().contains("4000 bytes"));
    }
}

fn a_trap_or_an_endless_loop_costs_one_request(host: Host) {
    let server = Server::start(host, site());
    let alice = Device::named(Mcptt, "alice");
    let ids = server.process.ids();
    server.site.write("faulty.wasm", guests::faulty());
    server.run("plugin swap faulty.wasm");
    for fault in ["trap", "panic", "loop", "memory"] {
        let response = server.request(alice.alert("fire").with("X-Fault", fault));
        assert_eq!((response.code(), response.header("Retry-After").is_some()), (500, true));
    }
    assert_eq!(server.run("alerts"), "no alert stands\n");
    server.process.says("the planted panic");
    server.accepted(alice.alert("fire"));
    server.counts("traps", 4);
    assert_eq!(server.process.ids(), ids);
}

fn a_full_queue_refuses_ordinary_work_and_keeps_the_alert(host: Host) {
    let server = Server::start(
        host,
        site().settings("[limits]\nqueue = 10\n[timeouts]\nlock-ms = 600_000\nrequest-ms = 600_000"),
    );
    let alice = Device::named(Mcptt, "alice");
    // The component waits for this lock while the requests pile up.
    let store = rusqlite::Connection::open(server.site.path("state.db")).unwrap();
    store.execute_batch("BEGIN IMMEDIATE").unwrap();
    let publishes: Vec<_> = (0..60).map(|_| server.send(alice.affiliate(&["fire"]))).collect();
    let refusal = server.core.response_to(&publishes[59]);
    assert!(refusal.code() == 500 && refusal.header("Retry-After").is_some());
    assert!(refusal.warning().contains("limits.queue"));
    let alert = server.send(alice.alert("fire"));
    server.accepted(alice.request("OPTIONS", &[]).to("sip:127.0.0.1"));
    drop(store);
    assert_eq!(server.core.response_to(&alert).code(), 200);
    server.counts("queue_overflows", 40);
}

fn a_fan_out_is_finished_after_sigkill(host: Host) {
    let (site, members) = crowd(120);
    let mut server = Server::start(host, site);
    server.affiliate(&members);
    let mut answered = 0..40;
    server.core.answer_by(move |_| answered.next().map(|_| 200));
    server.accepted(members[0].alert("fire"));
    for member in &members[1..] {
        server.core.told(member, true);
    }
    server.process.kill();
    assert!(server.run("alerts").contains("not told"));
    server.core.answer_by(|_| Some(200));
    server.crash();
    server.settles();
    assert_eq!(json(&server.site, "alerts --json")[0]["recipients"].as_array().unwrap().len(), 119);
}

fn fifty_swaps_under_load_lose_nothing(host: Host) {
    let (site, members) = crowd(6);
    let site = site.file("0.wasm", guests::rebuilt()).file("1.wasm", mcx_builtin::COMPONENT);
    // The load is as fast as the machine, and tm keeps each notification for five seconds: some 150 MB on two cores.
    let mut server = Server::with_memory(host, site, 2048);
    let ids = server.process.ids();
    let is_done = AtomicBool::new(false);
    server.affiliate(&members);
    let rounds = std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            (0..).take_while(|_| !is_done.load(Relaxed)).fold(0, |_, round| {
                let marker = format!("<!-- {round} --></Report>");
                server.accepted(members[0].alert("fire").replacing("</Report>", &marker));
                for member in &members[1..] {
                    server.core.expect(|it| {
                        it.uri() == Some(&member.identity) && it.part("location").is_some_and(|it| it.contains(&marker))
                    });
                }
                server.core.drain();
                round + 1
            })
        });
        let swaps = scope
            .spawn(|| {
                (0..50).map(|swap| server.run(&format!("plugin swap {}.wasm", swap % 2))).collect::<BTreeSet<_>>()
            })
            .join();
        is_done.store(true, Relaxed);
        assert_eq!(swaps.unwrap().len(), 2);
        load.join().unwrap()
    });
    assert!(rounds > 0 && server.process.ids() == ids);

    let previous = server.run("plugin rollback");
    server.crash();
    let hash = previous.trim().rsplit(':').next().unwrap();
    eventually("the choice to outlive the restart", || {
        server.run("plugin status").contains(&format!("runs sha256:{hash}\n")).then_some(())
    });
}

fn authorisation_subscription_alias_and_logs(host: Host) {
    let server = Server::start(host, tokens::trusting(site()).settings("[log]\nlevel = \"debug\""));
    let [alice, frank] = devices(Mcdata, ["alice", "frank"]);
    let token = tokens::sign(&tokens::claims(&frank));
    let forged = format!("{token}AAAA");
    assert_eq!(server.request(tokens::third_party(&frank, &[tokens::nested(&frank, &forged)])).code(), 403);
    server.accepted(tokens::third_party(&frank, &[tokens::nested(&frank, &token)]).to("sip:127.0.0.1"));
    server.accepted(tokens::register(&frank));
    let route = format!("<sip:127.0.0.1:{};lr>", server.core.port);
    let response = server.accepted(frank.subscribe("frank").with("Record-Route", &route));
    server.affiliate([&frank]);
    for (sequence, listed) in [("1 NOTIFY", 0), ("2 NOTIFY", 1)] {
        let notify = server.core.expect(|message| message.header("CSeq").as_deref() == Some(sequence));
        assert_eq!(
            (notify.tag("From"), notify.header("Route"), notify.elements("affiliation").len()),
            (response.tag("To"), Some(route.clone()), listed)
        );
    }
    server.accepted(Dialog::of_caller(&response).request("SUBSCRIBE").with("Event", "presence").with("Expires", "0"));

    server.accepted(alice.activate(&["engine-1"]));
    let values = [("alert-ind", "true"), ("functional-alias-URI", "sip:engine-1@mc.example")];
    server.accepted(
        alice.request("MESSAGE", &[alice.info("fire", &values), location(Mcdata)]).with("Call-ID", "the-call"),
    );
    assert_eq!(server.core.told(&frank, true).text("functional-alias-URI"), Some(id("engine-1")));
    server
        .request(alice.alert("fire").replacing("</Report>", "").replacing("sip:fire@mc.example", "x&#10;FORGED LINE"));
    server.accepted(alice.cancel("fire"));
    server.process.says("cancelled by");
    let log = server.process.output();
    assert!(
        log.lines().any(|line| line.contains("alert raised by sip:alice") && line.contains("the-call"))
            && log.contains("token was refused")
    );
    for secret in token.split('.').chain(["12582912", "4194304<", "\nFORGED"]) {
        assert!(!log.contains(secret), "{secret} is in the log");
    }
}

fn a_radio_is_heard_and_told(host: Host) {
    let server = Server::start(host, site());
    let bob = Device::named(Mcdata, "bob");
    server.affiliate([&bob]);
    server.run("lmr alert --user sip:7001@lmr.example --group sip:fire@mc.example --position -45,90");
    assert_eq!(server.core.told(&bob, true).text("latitude").unwrap(), "12582912");
    server.accepted(bob.alert("fire"));
    let events = json(&server.site, "lmr events --json");
    assert_eq!(
        [&events[0]["kind"], &events[1]["kind"], &events[1]["originator"]],
        ["alert-receipt", "alert", &bob.user]
    );
    server.run(&format!("lmr ack {} {}", events[0]["id"], events[1]["id"]));
    assert_eq!(server.run("lmr events"), "");
    server.run("lmr cancel --user 7001 --group fire");
    server.core.told(&bob, false);
}

fn two_systems_alert_across_the_border(host: Host) {
    let police = "police@partner.example";
    let [alice, bob, pat] = devices(Mcptt, ["alice", "bob", "pat@partner.example"]);
    let ours = Server::start(host, site());
    let theirs = Site::of_domain("partner.example")
        .user(&pat.user)
        .profiles("alice", |_| {})
        .group(police, &["alice", "bob", &pat.user]);
    let theirs = Server::start(
        host,
        theirs.partner("mc.example").settings(&format!("next-hop = \"sip:127.0.0.1:{}\"", ours.port)),
    );
    ours.site.edit("mcx.toml", "asserted =", &format!("next-hop = \"sip:127.0.0.1:{}\"\nasserted =", theirs.port));
    ours.run("reload");
    theirs.accepted(pat.affiliate(&[police]));
    ours.accepted(bob.subscribe("bob").with("Record-Route", &format!("<sip:127.0.0.1:{};lr>", ours.core.port)));
    ours.accepted(bob.affiliate(&[police]));
    ours.core.expect(|it| it.elements("affiliation").iter().any(|it| it.attribute("status") == Some("affiliated")));
    for stands in [true, false] {
        ours.accepted(if stands { alice.alert(police) } else { alice.cancel(police) });
        theirs.core.told(&pat, stands);
        ours.core.told(&bob, stands);
    }
}

fn a_reload_reaches_the_running_server(host: Host) {
    let server = Server::start(host, site());
    let alice = Device::named(Mcptt, "alice");
    server.site.write("documents/medics.xml", "<group>\n<list-service>");
    fails(&mut mcx(&server.site, "reload"), "medics.xml:2: error");
    server.accepted(alice.alert("fire"));
    server.site.write("documents/medics.xml", server.site.read("documents/fire.xml").replace("fire", "medics"));
    server.run("reload");
    server.accepted(alice.alert("medics"));
}

/// With the core on its route, as a real one would be.
fn routed(server: &Server, message: Message) -> Message {
    message.with("Record-Route", &format!("<sip:127.0.0.1:{};lr>", server.core.port))
}

fn pick_up(server: &Server, invite: &crate::core::Arrived, response: Message) -> Dialog {
    invite.via.send(&routed(server, response).to_bytes());
    server.core.expect(|it| it.method() == Some("ACK") && it.header("Call-ID") == invite.header("Call-ID"));
    Dialog::of_callee(invite, 2000)
}

fn establish(server: &Server, invite: Message) -> (Dialog, Message) {
    let response = server.accepted(routed(server, invite));
    let mut dialog = Dialog::of_caller(&response);
    server.send(dialog.request("ACK"));
    (dialog, response)
}

fn a_group_call_outlives_a_restart(host: Host) {
    let mut server = Server::start(host, site());
    let [alice, bob, carol] = devices(Mcdata, ["alice", "bob", "carol"]);
    server.affiliate([&bob, &carol]);
    let (mut caller, _) = establish(&server, alice.call_group("fire", &EMERGENCY));
    let [accepted, declined] = [&bob, &carol].map(|member| server.core.expect_for("INVITE", member));
    assert_eq!(accepted.header("Resource-Priority").unwrap(), "test.9");
    let mut member = pick_up(&server, &accepted, answer(&accepted, 2000));
    declined.via.send(&declined.response(486, "Busy Here", "far").to_bytes());
    assert_eq!(server.core.expect_for("MESSAGE", &carol).flag("alert-ind"), Some(true));
    server.settles();
    assert!(
        ["alerts", "plugin status"]
            .iter()
            .all(|command| server.run(command).contains("sip:fire@mc.example is in emergency"))
    );

    server.crash();
    server.accepted(caller.reinvite(Mcdata, &[("emergency-ind", "false"), ("alert-ind", "false")]));
    server.send(caller.request("ACK"));
    let reinvite = server.core.expect(|it| it.method() == Some("INVITE") && it.tag("To").is_some());
    assert_eq!(
        (reinvite.header("Resource-Priority").unwrap(), reinvite.flag("emergency-ind")),
        ("test.1".into(), Some(false))
    );
    pick_up(&server, &reinvite, answer(&reinvite, 2000));
    server.core.told(&carol, false);
    server.accepted(member.request("BYE"));
    server.accepted(caller.request("BYE"));
}

fn a_refer_waits_for_the_info_that_follows_warning_149(host: Host) {
    let server = Server::start(host, site());
    let alice = Device::named(Mcdata, "alice");
    let (_, session) = establish(&server, alice.invite(&[info(Mcdata, &[("pre-established-session-ind", "true")])]));
    let refer = alice
        .request("REFER", &[info(Mcdata, &[&[alice.kind(true)], &EMERGENCY[..]].concat())])
        .with("Refer-To", "<sip:police@partner.example>");
    server.accepted(refer.to(session.header("Contact").unwrap().trim_matches(['<', '>'])));
    let invite = server.core.expect(|message| message.uri() == Some("sip:mcdata-cf@partner.example"));
    let mut controller =
        pick_up(&server, &invite, answer(&invite, 2000).with("Warning", "399 cf \"149 SIP INFO request pending\""));
    server.accepted(controller.request("INFO").with_parts(&[info(Mcdata, &[("alert-ind", "false")])]));
    let reinvite = server.core.expect_for("INVITE", &alice);
    assert_eq!(
        (reinvite.flag("alert-ind"), reinvite.header("Resource-Priority").unwrap()),
        (Some(false), "test.9".into())
    );
}

fn an_outside_media_server_makes_the_sdp(host: Host) {
    use std::io::{Read, Write};
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let server = Server::start(
        host,
        site().settings(&format!(
            "[media]\nserver = \"http://{}/media\"\n[timeouts]\nmedia-ms = 600_000",
            listener.local_addr().unwrap()
        )),
    );
    let request = server.send(Device::named(Mcptt, "alice").call_group("fire", &EMERGENCY));
    let mut stream = listener.accept().unwrap().0;
    let mut asked = Vec::new();
    let description = sdp(7000).1;
    while !asked.ends_with(b"}") {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        asked.extend(byte);
    }
    write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{description}", description.len()).unwrap();
    let asked: serde_json::Value = serde_json::from_slice(mcx_syntax::message::split_head(&asked).unwrap().1).unwrap();
    assert_eq!([&asked["action"], &asked["call"], &asked["sdp"]], ["answer", &id("fire"), &sdp(1000).1]);
    assert_eq!(server.core.response_to(&request).part("sdp"), Some(description));
}

fn a_202_is_not_counted_as_told(host: Host) {
    let server = Server::start(host, site());
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    server.core.answer_by(|_| Some(202));
    server.affiliate([&bob]);
    server.accepted(alice.alert("fire"));
    let line = "not told  sip:bob@mc.example: stored by the network (202)";
    eventually("the 202 is shown", || server.run("alerts").contains(line).then_some(()));
    assert!(!server.run("audit").contains(",told,"));
}
