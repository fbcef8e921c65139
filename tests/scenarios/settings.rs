//! The keys of `mcx.toml`, the host's and the component's: their values, their limits and their faults.

use std::time::Duration;

use mcx_host::Config;

use crate::prelude::*;

fn faults(site: &Site) -> Vec<(u32, String)> {
    let findings = mcx_host::check(runtime(), &site.config()).unwrap().findings;
    let mut faults: Vec<_> = findings.into_iter().filter(|it| it.fault).map(|it| (it.line, it.cause)).collect();
    faults.sort();
    faults
}

#[test]
fn one_run_names_every_faulty_key_on_its_line_and_quotes_no_secret() {
    let lines = [
        ("stor = 'postgres://mcx:hunter2@db'", "stor: there is no such key"),
        ("store = ['hunter2']", "store: it must be text"),
        ("mcvideo.controlling = 7", "mcvideo.controlling: it must be text"),
        ("[sip]", ""),
        ("trusted = ['10.0.0.0/33']", "sip.trusted: \"10.0.0.0/33\" is not an IP address"),
        ("tls.certificate = 'lost.pem'", "sip.tls.certificate: there is no file"),
        ("tls.key = 'lost.key'", "sip.tls.key: there is no file"),
        ("tls.client-certificates = 'yes'", "sip.tls.client-certificates: it must be true or false"),
        ("[[binding]]", ""),
        ("user = 'nobody'", "binding.user: "),
        ("kind = 'fax'", "binding.kind: it must be \"client\" or \"phone\""),
        ("[limits]", ""),
        ("memory-mb = 3", "limits.memory-mb: it must be a number from 4 to 4096"),
        ("queue = 1.5", "limits.queue: it must be a number from 10 to 1000000"),
        ("fuel = -1", "limits.fuel: it must be a number, 1000000 or more"),
        ("[lmr]", ""),
        ("token = 2222222222222222", "lmr.token: it must be text"),
        ("tls = 'hunter2'", "lmr.tls: it must be false, or a table"),
        ("[admin]", ""),
        ("token = 'one token for the two'", ""),
        ("[[operator]]", "[operator]: the token of [admin] is also that of the operator \"Lee\""),
        ("name = 'Lee'", ""),
        ("token = 'one token for the two'", ""),
        ("[[webhook]]", ""),
        ("url = 'https://cad.example'", ""),
        ("secret = 'hunter2'", "webhook.secret: "),
        ("secrets = 'hunter2'", "webhook.secrets: there is no such key; use one of url, secret, secret-file, ca"),
        ("[[binding]]", "[binding]: identity is missing"),
        ("user = 'sip:alice@mc.example'", ""),
        ("[[partner]]", ""),
        ("domain = 'partner.example'", ""),
        ("[partner.mcptt]", ""),
        ("controling = 'sip:cf@partner.example'", "partner.mcptt.controling: there is no such key"),
        ("[policy]", ""),
        ("uploads-per-second = 0", "policy.uploads-per-second: it must be a number, 1 or more"),
        ("[polcy]", "[polcy]: there is no such table"),
    ];
    let found = faults(&site().file("mcx.toml", lines.map(|(text, _)| text).join("\n")));
    let expected: Vec<_> = (1..).zip(lines.map(|(_, fault)| fault)).filter(|(_, fault)| !fault.is_empty()).collect();
    assert_eq!(found.len(), expected.len(), "{found:#?}");
    for ((line, cause), (expected_line, start)) in found.into_iter().zip(expected) {
        assert!(line == expected_line && cause.starts_with(start), "{line}: {cause}");
        assert!(!["hunter2", "2222", "for the two"].iter().any(|secret| cause.contains(secret)), "{cause}");
    }
}

#[test]
fn the_host_takes_its_keys_and_shows_the_component_none_of_them() {
    let own =
        "lmr.token = 'sixteen-letters-'\n[limits]\nmemory-mb = 8\n[timeouts]\nlock-ms = 50\n[dns]\nservers = '::1'\n";
    let binding = "[[binding]]\nuser = 'sip:a@b'\nidentity = 'sip:a@c'\n";
    let site = Site::new().file("mcx.toml", format!("{own}[mcptt]\n{binding}[log]\nformat = 'json'"));
    let config = Config::load(&site.config()).unwrap();
    assert_eq!(&*config.settings, format!("\n\n\n\n\n\n\n[mcptt]\n{binding}"));
    assert_eq!(config.without_bindings().settings.trim(), "[mcptt]");
    assert_eq!(
        config.bindings().iter().map(|it| (it.line, it.text("user"))).collect::<Vec<_>>(),
        [(9, Some("sip:a@b"))]
    );
    assert_eq!((config.limits.memory_bytes, config.limits.queue), (8 << 20, 10_000));
    assert_eq!((config.timeouts.lock, config.timeouts.commit), (Duration::from_millis(50), Duration::from_secs(3)));
    assert_eq!(config.dns_servers, ["[::1]:53".parse().unwrap()]);
    assert_eq!(config.lmr.unwrap().address.to_string(), "127.0.0.1:9061");
    assert!(config.log.json);
}

/// A quarter of the default fuel, and of the default memory, leave no room for work that grows faster than the file.
#[test]
fn a_hundred_thousand_bindings_are_read_well_within_the_default_limits() {
    let binding =
        |number| format!("[[binding]]\nuser = 'sip:u{number}@mc.example'\nidentity = 'sip:u{number}@ims.example'\n");
    let bindings: String = (0..100_000).map(binding).collect();
    let twin = "[[binding]]\nuser = 'sip:twin@mc.example'\nidentity = 'sip:u99999@ims.example'";
    let text = format!("{bindings}{twin}\n[limits]\nfuel = 500_000_000\nmemory-mb = 32\n[mcptt]");
    let cause = "[binding]: sip:u99999@ims.example is already bound to sip:u99999@mc.example, on line 299998";
    assert_eq!(faults(&site().file("mcx.toml", text)), [(300_001, cause.to_owned())]);
}
