//! The promise on real processes, under load. These take minutes, so only `scripts/torture` runs them.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use mcx_host::{Environment, System};

use crate::postgres::{Postgres, stored_in, url_of};
use crate::prelude::*;
use crate::relay::Relay;

const MEMBERS: usize = 20;
const GROUPS: usize = 1000;

/// Each alert has a group and an originator to itself, so no later one stands in for one that was lost.
fn busy_site() -> Site {
    let (site, members) = crowd(MEMBERS);
    let names: Vec<_> = members.iter().map(|member| member.user.as_str()).collect();
    (0..GROUPS).fold(site, |site, group| site.group(&format!("g{group}"), &names))
}

/// How often each notification has come: by group, originator and member.
type Heard = Arc<Mutex<HashMap<[String; 3], u64>>>;

/// Raises alerts at these ports while `trouble` lasts, and then counts what became of those that got a 200.
fn run(name: &str, first: &Server, ports: &[u16], pause: u64) -> impl FnOnce(&mut dyn FnMut()) + use<> {
    run_recording(name, first, ports, pause, Heard::default())
}

fn run_recording(
    name: &str,
    first: &Server,
    ports: &[u16],
    pause: u64,
    heard: Heard,
) -> impl FnOnce(&mut dyn FnMut()) + use<> {
    let core = first.core.clone();
    let members = crowd(MEMBERS).1;
    let name = name.to_owned();
    let ports = ports.to_vec();
    let groups: Vec<_> = (0..GROUPS).map(|group| format!("g{group}")).collect();
    for member in &members {
        first.accepted(member.affiliate(&groups.iter().map(String::as_str).collect::<Vec<_>>()));
    }
    let record = heard.clone();
    core.answer_by(move |request| {
        if let [Some(group), Some(originator), Some(member)] =
            ["calling-group-id", "calling-user-id", "request-uri"].map(|it| request.text(it))
        {
            *record.lock().unwrap().entry([group, originator, member]).or_default() += 1;
        }
        Some(200)
    });
    move |trouble| {
        let is_over = AtomicBool::new(false);
        let next = AtomicU64::new(0);
        let accepted = Mutex::new(Vec::new());
        let raise = |port| {
            let number = next.fetch_add(1, Relaxed) as usize;
            let group = &groups[number % GROUPS];
            let sender = members.get(number / GROUPS).filter(|_| !is_over.load(Relaxed))?;
            let response = core.try_request(&core.udp(port), sender.alert(group), Duration::from_millis(1100));
            accepted
                .lock()
                .unwrap()
                .extend(response.filter(|it| it.code() == 200).map(|_| (id(group), sender.user.clone())));
            std::thread::sleep(Duration::from_millis(pause));
            if number.is_multiple_of(20) {
                core.drain();
            }
            Some(())
        };
        std::thread::scope(|scope| {
            // A sender keeps to one port, so that a dead node does not slow the load on the others.
            for &port in ports.iter().cycle().take(4) {
                scope.spawn(move || while raise(port).is_some() {});
            }
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(trouble));
            is_over.store(true, Relaxed);
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            assert!((next.load(Relaxed) as usize) < GROUPS * MEMBERS, "the load ran out");
        });
        let owed = accepted.into_inner().unwrap().into_iter().flat_map(|(group, sender)| {
            members
                .iter()
                .map(move |member| [group.clone(), sender.clone(), member.user.clone()])
                .filter(|[_, sender, member]| sender != member)
        });
        let owed: Vec<_> = owed.collect();
        let copies = || {
            let heard = heard.lock().unwrap();
            owed.iter().map(|key| heard.get(key).copied().unwrap_or(0)).collect::<Vec<_>>()
        };
        for _ in (0..120).take_while(|_| copies().contains(&0)) {
            std::thread::sleep(Duration::from_secs(1));
        }
        let (lost, duplicated) = copies()
            .iter()
            .fold((0, 0), |(lost, more), &count| (lost + u64::from(count == 0), more + count.saturating_sub(1)));
        println!(
            "{name}: {} alerts, {} notifications owed, {lost} lost, {duplicated} duplicated",
            owed.len() / (MEMBERS - 1),
            owed.len()
        );
        assert!(lost == 0 && !owed.is_empty());
    }
}

fn a_while(most: u64) {
    std::thread::sleep(Duration::from_millis(most / 4 + System.random() % most));
}

#[test]
#[ignore = "scripts/torture"]
fn two_hundred_kills() {
    for host in [Host::Edge, Host::Kamailio] {
        let mut server = Server::start(host, busy_site());
        run(&format!("100 kills of {host:?}"), &server, &[server.port], 5)(&mut || {
            for _ in 0..100 {
                a_while(700);
                server.crash();
            }
        });
    }
}

#[test]
#[ignore = "scripts/torture"]
fn fifty_swaps_between_two_components() {
    for host in [Host::Edge, Host::Kamailio] {
        let site = busy_site().file("0.wasm", mcx_builtin::COMPONENT).file("1.wasm", crate::guests::rebuilt());
        let server = Server::start(host, site);
        // So that it is compiled before the load begins.
        server.run("plugin swap 1.wasm");
        let processes = server.process.ids();
        let mut reports = HashSet::new();
        run(&format!("50 swaps under {host:?}"), &server, &[server.port], 40)(&mut || {
            for swap in 0..50 {
                a_while(200);
                reports.insert(server.run(&format!("plugin swap {}.wasm", swap % 2)));
            }
        });
        assert_eq!(reports.len(), 2, "the swaps name two components");
        assert_eq!(server.process.ids(), processes, "no process has restarted");
    }
}

#[test]
#[ignore = "scripts/torture"]
fn a_node_is_killed_and_postgresql_restarted() {
    let mut postgres = Postgres::new();
    let core = Arc::new(Core::new());
    let mut nodes = [Host::Edge, Host::Kamailio, Host::Edge]
        .map(|host| Server::behind(core.clone(), host, stored_in(busy_site(), &postgres.url()), ""));
    run(
        "one of three nodes killed, and PostgreSQL restarted twice",
        &nodes[0],
        &nodes.each_ref().map(|node| node.port),
        5,
    )(&mut || {
        a_while(4000);
        nodes[2].process.kill();
        for _ in 0..2 {
            a_while(6000);
            postgres.stop();
            postgres.start();
        }
        a_while(4000);
    });
}

/// How long each of the proxy's other requests takes, one at a time, while `work` lasts. Every second one holds an
/// alert for somebody else's group, so only the component can tell that it is not ours.
fn other_traffic(server: &Server, work: impl FnOnce()) -> Vec<Duration> {
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let alice = Device::named(Mcptt, "alice");
    socket.connect(("127.0.0.1", server.port)).and(socket.set_read_timeout(Some(PATIENCE))).unwrap();
    let is_over = AtomicBool::new(server.host == Host::Edge);
    let mut buffer = vec![0; 65_536];
    let ask = |number: u64| {
        let request = if number.is_multiple_of(2) { alice.request("MESSAGE", &[]) } else { alice.alert("theirs") };
        let via = format!("SIP/2.0/UDP 127.0.0.1;rport;branch=z9hG4bK{number}");
        let request = request.to("sip:someone@elsewhere.example").with("Via", &via).to_bytes();
        std::thread::sleep(Duration::from_millis(1));
        let start = Instant::now();
        socket.send(&request).and(socket.recv(&mut buffer)).unwrap();
        assert!(buffer.starts_with(b"SIP/2.0 404 Not Here"));
        start.elapsed()
    };
    std::thread::scope(|scope| {
        let times = scope.spawn(|| (0..).take_while(|_| !is_over.load(Relaxed)).map(ask).collect());
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_over.store(true, Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        times.join().unwrap()
    })
}

fn p99(mut times: Vec<Duration>) -> Option<f64> {
    times.sort();
    times.get(times.len() * 99 / 100).map(|time| time.as_secs_f64() * 1000.0)
}

/// Under load and with the default deadlines. `fault` returns once its cause has gone, if that is to go at all.
/// Service has returned when a new alert has had its 200, and a member has heard it.
fn outlast(name: &str, server: &Server, fault: impl FnOnce()) {
    let name = format!("{name}, {:?}", server.host);
    let mut fault = Some(fault);
    let [sender, member] = devices(Mcdata, ["u0", "u1"]);
    server.accepted(member.affiliate(&["fire"]));
    let heard = Heard::default();
    let awaited = [id("fire"), sender.user.clone(), member.user.clone()];
    run_recording(&name, server, &[server.port], 20, heard.clone())(&mut || {
        let quiet = other_traffic(server, || std::thread::sleep(Duration::from_secs(15)));
        let troubled = other_traffic(server, || {
            if let Some(fault) = fault.take() {
                fault();
            }
            let start = Instant::now();
            eventually("service to return", || {
                server
                    .core
                    .try_request(&server.udp(), sender.alert("fire"), Duration::from_secs(11))
                    .filter(|it| it.code() == 200)
            });
            eventually("the member to hear", || heard.lock().unwrap().get(&awaited).copied());
            println!("{name}: service returns after {:.1} s", start.elapsed().as_secs_f64());
            // The work that has piled up counts too.
            std::thread::sleep(Duration::from_secs(5));
        });
        if let Some((quiet, troubled)) = p99(quiet).zip(p99(troubled)) {
            println!("{name}: the other traffic's p99 is {troubled:.2} ms, against {quiet:.2} ms without the fault");
            assert!(troubled <= 2.0 * quiet);
        }
    });
}

#[test]
#[ignore = "scripts/torture"]
fn the_database_hangs() {
    for host in [Host::Edge, Host::Kamailio] {
        let postgres = Postgres::new();
        outlast("PostgreSQL hung for 20 s", &Server::start(host, stored_in(busy_site(), &postgres.url())), || {
            postgres.hang();
            std::thread::sleep(Duration::from_secs(20));
            postgres.wake();
        });
    }
}

#[test]
#[ignore = "scripts/torture"]
fn the_database_fails_over() {
    for host in [Host::Edge, Host::Kamailio] {
        let old = Postgres::new();
        let new = old.standby();
        old.wait_for_standby();
        let server = Server::start(host, stored_in(busy_site(), &url_of(&[old.port, new.port])));
        outlast("the primary hung, and its standby promoted 10 s later", &server, || {
            old.hang();
            std::thread::sleep(Duration::from_secs(10));
            new.promote();
        });
    }
}

#[test]
#[ignore = "scripts/torture"]
fn a_connection_goes_silent() {
    for host in [Host::Edge, Host::Kamailio] {
        let core = Arc::new(Core::new());
        let relay = Relay::to(core.port);
        let hop = format!("next-hop = \"sip:127.0.0.1:{};transport=tcp\"", relay.port);
        outlast("the connection to the core forgotten", &Server::behind(core, host, busy_site(), &hop), || {
            relay.forget()
        });

        let postgres = Postgres::new();
        let relay = Relay::to(postgres.port);
        let server = Server::start(host, stored_in(busy_site(), &url_of(&[relay.port])));
        outlast("the connection to PostgreSQL forgotten", &server, || relay.forget());
    }
}

#[test]
#[ignore = "scripts/torture"]
fn a_fifth_of_all_packets_are_lost() {
    for host in [Host::Edge, Host::Kamailio] {
        let server = Server::behind(Core::udp_only().into(), host, busy_site(), "");
        let run = run(&format!("20% packet loss under {host:?}"), &server, &[server.port], 5);
        server.core.lose(20);
        run(&mut || std::thread::sleep(Duration::from_secs(15)));
    }
}

#[test]
#[ignore = "scripts/torture"]
fn five_hundred_swaps_leave_memory_flat() {
    for host in [Host::Edge, Host::Kamailio] {
        // More components than a host keeps loaded, so that each swap loads one and frees one.
        let versions = (0..5_u8).fold(site(), |site, it| {
            site.file(&format!("{it}.wasm"), [mcx_builtin::COMPONENT, &[0, 2, 1, b'a' + it]].concat())
        });
        let server = Server::start(host, versions);
        let kilobytes = |id: &i32| {
            let status = std::fs::read_to_string(format!("/proc/{id}/smaps_rollup")).unwrap();
            status.split("Pss:").nth(1).unwrap().split_whitespace().next().unwrap().parse::<u64>().unwrap()
        };
        let after = |swaps: usize| {
            for swap in 0..swaps {
                server.run(&format!("plugin swap {}.wasm", swap % 5));
                server.accepted(Device::named(Mcptt, "alice").alert("fire"));
                server.core.drain();
            }
            server.process.ids().iter().map(kilobytes).sum::<u64>()
        };
        let warm = after(50);
        let late = after(450);
        println!("{host:?}: {warm} kB after 50 swaps, {late} kB after 500");
        assert!(late < warm + warm / 5);
    }
}
