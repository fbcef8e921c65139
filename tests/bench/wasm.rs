//! The procedures in wasm against the same code native, all on a map in memory: an alert, and its outcomes.

use std::time::Instant;

use mcx_host::store::Memory;
use mcx_host::{Action, Config, Event, Host, Options, sip, wit};
use mcx_procedures::{Plugin, read_document, read_settings};
use mcx_testkit::{Device, Message, Service, Site, runtime};

use crate::native::{Native, table};
use crate::{Sample, bare};

const MEMBERS: usize = 100;
/// In each of many short turns, so that the sides meet the same noise.
const ALERTS: usize = 100;

fn hosted(host: &mut Host, request: Message) {
    let arrival = wit::Arrival {
        transaction: String::new(),
        origin: wit::Origin::Trusted,
        congested: false,
        local_contact: None,
        flow: None,
    };
    let mut outcomes = Vec::new();
    for action in host.process(&[Event::Request(sip::request(request).unwrap(), arrival)]) {
        match action {
            Action::Send(sent) => outcomes.extend(sent.copies.iter().map(|copy| wit::Outcome {
                token: sent.token.clone(),
                number: copy.number,
                response: wit::Response { status: 200, reason: String::new(), headers: Vec::new(), body: Vec::new() },
            })),
            other => assert!(matches!(other, Action::Reply(reply) if reply.response.status == 200)),
        }
    }
    host.process(&[Event::Outcomes(outcomes)]);
}

/// A side that calls the exports itself. It is a macro since each side has its own copy of the contract's types.
macro_rules! directly {
    ($($types:ident)::+, |$request:ident, $arrival:ident| $on_request:expr, |$token:ident, $statuses:ident| $on_statuses:expr) => {
        |request: Message| {
            use $($types)::+::{Arrival, Effect, Origin, Request, Verdict};
            let wit::Request { method, uri, headers, body } = sip::request(request).unwrap();
            let $request = &Request { method, uri, headers, body };
            let $arrival = &Arrival { transaction: String::new(), origin: Origin::Trusted, congested: false, local_contact: None, flow: None };
            let Verdict::Handled(effects) = $on_request else { panic!() };
            let (mut $token, mut $statuses) = (String::new(), Vec::new());
            for effect in effects {
                match effect {
                    Effect::Send(sent) => {
                        $statuses.extend(sent.copies.iter().map(|copy| (copy.number, 200)));
                        $token = sent.token;
                    }
                    Effect::Reply(reply) => assert_eq!(reply.response.status, 200),
                    _ => {}
                }
            }
            $on_statuses;
        }
    };
}

/// A map that holds the site.
fn map(site: &Site, devices: &[Device]) -> Native {
    let native = Native::default();
    let mut tables: Vec<_> =
        devices.iter().map(|it| table("binding", &[("user", &it.user), ("identity", &it.identity)])).collect();
    tables.push(table(
        "mcptt",
        &[("participating", "sip:mcptt-pf@mc.example"), ("controlling", "sip:mcptt-cf@mc.example")],
    ));
    native.define(read_settings(&tables.concat()));
    for file in site.path("documents").read_dir().unwrap().flatten() {
        native.define(read_document("", &std::fs::read(file.path()).unwrap()));
    }
    native
}

pub(crate) fn compare() {
    let names: Vec<_> = (0..MEMBERS).map(|number| format!("u{number}")).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let devices: Vec<_> = names.iter().map(|name| Device::named(Service::Mcptt, name)).collect();
    let site = names.iter().fold(Site::new(), |site, name| site.user(name)).group("fire", &names);
    let options = Options { store: Some(Box::new(Memory::default())), ..Options::node() };
    let mut host = Host::open(runtime(), Config::load(&site.config()).unwrap(), options).unwrap();
    host.install().unwrap();

    let native = Plugin::new(map(&site, &devices));
    let (component, mut store) = bare::instantiate(map(&site, &devices)).unwrap();
    let events = component.mcx_plugin_events();

    let mut sides: [&mut dyn FnMut(Message); 3] = [
        &mut directly!(
            mcx_contract::types,
            |request, arrival| native.on_request(request, arrival),
            |token, statuses| native.on_statuses(&token, &statuses)
        ),
        &mut directly!(
            bare::types,
            |request, arrival| events.call_on_request(&mut store, request, arrival).unwrap(),
            |token, statuses| events.call_on_statuses(&mut store, &token, &statuses).unwrap()
        ),
        &mut |request| hosted(&mut host, request),
    ];
    sides.iter_mut().for_each(|side| devices.iter().for_each(|device| side(device.affiliate(&["fire"]))));
    let time = |side: &mut dyn FnMut(Message)| {
        let (alerts, start) = (vec![devices[0].alert("fire"); ALERTS], Instant::now());
        alerts.into_iter().for_each(side);
        start.elapsed().as_secs_f64() * 1e6 / ALERTS as f64
    };
    let rounds: Vec<_> = (0..20 * crate::ROUNDS).map(|_| sides.each_mut().map(|side| time(*side))).collect();
    let side = |index: usize| rounds.iter().map(|round| round[index]).collect::<Sample>();
    println!("| An alert to {MEMBERS}, and its outcomes | µs | Times native |\n|---|---|---|");
    for (index, name) in ["Native", "In wasm", "In wasm, in mcx-host's transactions"].iter().enumerate() {
        println!("| {name} | {} | {} |", side(index), side(index).over(&side(0)));
    }
}
