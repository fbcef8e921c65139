//! The procedures in wasm against the same code native, both on a map in memory: an alert, and its outcomes.

use std::time::Instant;

use mcx_contract::types as guest;
use mcx_host::store::Memory;
use mcx_host::{Action, Config, Event, Host, Options, sip, wit};
use mcx_procedures::{Plugin, read_document, read_settings};
use mcx_testkit::{Device, Message, Service, Site, runtime};

use crate::Sample;
use crate::native::{Native, table};

const MEMBERS: usize = 100;
const ALERTS: usize = 500;

fn in_wasm(host: &mut Host, request: Message) {
    let arrival = wit::Arrival { transaction: String::new(), origin: wit::Origin::Trusted, congested: false };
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

fn natively(plugin: &Plugin<Native>, request: Message) {
    let wit::Request { method, uri, headers, body } = sip::request(request).unwrap();
    let arrival = guest::Arrival { transaction: String::new(), origin: guest::Origin::Trusted, congested: false };
    let guest::Verdict::Handled(effects) = plugin.on_request(&guest::Request { method, uri, headers, body }, &arrival)
    else {
        panic!()
    };
    let (mut token, mut statuses) = (String::new(), Vec::new());
    for effect in effects {
        match effect {
            guest::Effect::Send(sent) => {
                statuses.extend(sent.copies.iter().map(|copy| (copy.number, 200)));
                token = sent.token;
            }
            guest::Effect::Reply(reply) => assert_eq!(reply.response.status, 200),
            _ => {}
        }
    }
    plugin.on_statuses(&token, &statuses);
}

pub(crate) fn compare() {
    let names: Vec<_> = (0..MEMBERS).map(|number| format!("u{number}")).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let devices: Vec<_> = names.iter().map(|name| Device::named(Service::Mcptt, name)).collect();
    let site = names.iter().fold(Site::new(), |site, name| site.user(name)).group("fire", &names);
    let options = Options { store: Some(Box::new(Memory::default())), ..Options::node() };
    let mut host = Host::open(runtime(), Config::load(&site.config()).unwrap(), options).unwrap();
    host.install().unwrap();

    let native = Native::default();
    let mut tables: Vec<_> =
        devices.iter().map(|it| table("binding", &[("user", &it.user), ("identity", &it.identity)])).collect();
    tables.push(table(
        "mcptt",
        &[("participating", "sip:mcptt-pf@mc.example"), ("controlling", "sip:mcptt-cf@mc.example")],
    ));
    native.define(read_settings(&tables));
    site.path("documents")
        .read_dir()
        .unwrap()
        .flatten()
        .for_each(|file| native.define(read_document("", &std::fs::read(file.path()).unwrap())));
    let plugin = Plugin::new(native);

    let mut sides: [&mut dyn FnMut(Message); 2] =
        [&mut |request| natively(&plugin, request), &mut |request| in_wasm(&mut host, request)];
    sides.iter_mut().for_each(|side| devices.iter().for_each(|device| side(device.affiliate(&["fire"]))));
    let time = |side: &mut dyn FnMut(Message)| {
        let (alerts, start) = (vec![devices[0].alert("fire"); ALERTS], Instant::now());
        alerts.into_iter().for_each(side);
        start.elapsed().as_secs_f64() * 1e6 / ALERTS as f64
    };
    let rounds: Vec<_> = (0..3 * crate::ROUNDS).map(|_| sides.each_mut().map(|side| time(*side))).collect();
    let [native, wasm] = [0, 1].map(|index| rounds.iter().map(|round| round[index]).collect::<Sample>());
    println!(
        "µs for an alert to {MEMBERS} and its outcomes: {native} native, {wasm} in wasm; {:.2} times",
        wasm.median() / native.median()
    );
}
