//! The promise on real processes, under load. These take minutes, so only `scripts/torture` runs them.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mcx_host::{Environment, System};

use crate::postgres::{Postgres, stored_in};
use crate::prelude::*;

const MEMBERS: usize = 20;
const GROUPS: usize = 1000;

/// Each alert has a group and an originator to itself, so no later one stands in for one that was lost.
fn busy_site() -> Site {
    let (site, members) = crowd(MEMBERS);
    let names: Vec<_> = members.iter().map(|member| member.user.as_str()).collect();
    (0..GROUPS).fold(site, |site, group| site.group(&format!("g{group}"), &names))
}

/// Raises alerts at these ports while `trouble` lasts, and then counts what became of those that got a 200.
fn run(name: &str, first: &Server, ports: &[u16], pause: u64) -> impl FnOnce(&mut dyn FnMut()) + use<> {
    let (core, members, name, ports) = (first.core.clone(), crowd(MEMBERS).1, name.to_owned(), ports.to_vec());
    let groups: Vec<_> = (0..GROUPS).map(|group| format!("g{group}")).collect();
    members.iter().for_each(|member| {
        drop(first.accepted(member.affiliate(&groups.iter().map(String::as_str).collect::<Vec<_>>())))
    });
    let heard = Arc::<Mutex<HashMap<[String; 3], u64>>>::default();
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
        let (is_over, next, accepted) = (AtomicBool::new(false), AtomicU64::new(0), Mutex::new(Vec::new()));
        let raise = |port| {
            let number = next.fetch_add(1, Relaxed) as usize;
            let (group, sender) =
                (&groups[number % GROUPS], members.get(number / GROUPS).filter(|_| !is_over.load(Relaxed))?);
            let response = core.try_request(&core.udp(port), sender.alert(group), Duration::from_millis(1100));
            accepted
                .lock()
                .unwrap()
                .extend(response.filter(|it| it.code() == 200).map(|_| (id(group), sender.user.clone())));
            std::thread::sleep(Duration::from_millis(pause));
            number.is_multiple_of(20).then(|| core.drain());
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
        (0..120).take_while(|_| copies().contains(&0)).for_each(|_| std::thread::sleep(Duration::from_secs(1)));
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
fn a_node_is_killed_and_postgresql_restarted() {
    let (mut postgres, core) = (Postgres::new(), Arc::new(Core::new()));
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
        let (warm, late) = (after(50), after(450));
        println!("{host:?}: {warm} kB after 50 swaps, {late} kB after 500");
        assert!(late < warm + warm / 5);
    }
}
