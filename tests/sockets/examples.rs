//! The examples and the docs, run as they are written.

use std::process::Command;

use crate::prelude::*;

/// A host that speaks only UDP, and says "ready".
fn carries_an_alert(command: &mut Command) {
    let core = Core::udp_only();
    let port = free_port();
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let site = site()
        .without_media()
        .settings(&format!("[sip]\nlisten = [\"udp:127.0.0.1:{port}\"]\nnext-hop = \"sip:127.0.0.1:{}\"", core.port));
    let host = Process::start(command.arg("mcx.toml").current_dir(site.path("")));
    host.says("ready");
    let mut statuses = [480].into_iter();
    core.answer_by(move |request| {
        Some(if request.uri().unwrap().contains("bob") { statuses.next().unwrap_or(200) } else { 200 })
    });
    for (request, status) in [
        (bob.affiliate(&["fire"]), 200),
        (alice.alert("fire").replacing(">true<", ">maybe<"), 400),
        (alice.alert("fire"), 200),
    ] {
        assert_eq!(core.request(&core.udp(port), request).code(), status);
    }
    // The second comes by the host's timers.
    for told in [core.told(&bob, true), core.told(&bob, true)] {
        assert_eq!((told.text("request-uri"), told.part("location")), (Some(id("bob")), Some(location(Mcptt).1)));
    }
}

#[test]
fn the_minimal_edge_carries_an_alert() {
    carries_an_alert(&mut Command::new(program("examples/minimal-edge")));
}

#[test]
fn the_kamailio_example_raises_an_alert_with_passwords_and_a_registrar() {
    raises_an_alert_through_kamailio("examples/kamailio/run");
}

fn raises_an_alert_through_kamailio(script: &str) {
    let port = eventually("four ports in a row", || {
        let ports = [(); 4].map(|()| free_port());
        (ports[3] == ports[0] + 3).then_some(ports[0])
    });
    let mut run = Command::new(repository(script));
    let mut run = Process::start(
        run.env("PORT", port.to_string()).env("MCX", program("mcx")).env("MODULE", module_folder().join("mcx.so")),
    );
    assert!(eventually("the example to end", || run.has_ended()).success());
    for line in [
        "ALERT RECEIPT",
        "Bob hears: ALERT of sip:alice@mc.example in sip:fire@mc.example",
        "user: sip:alice@mc.example",
    ] {
        run.says(line);
    }
}

fn manual(page: &str) -> String {
    std::fs::read_to_string(repository(page)).unwrap()
}

pub(crate) fn blocks(page: &str, language: &str) -> Vec<String> {
    manual(page)
        .split(&format!("```{language}\n"))
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().to_owned())
        .collect()
}

#[test]
fn the_manuals_configuration_and_roster_are_sound() {
    let site = certificates(crate::tokens::trusting(Site::new())).file("admin.token", "a secret that is long enough");
    site.write("mcx.toml", blocks("docs/configuration.md", "toml").concat());
    site.write("roster.csv", blocks("docs/rosters.md", "csv").concat());
    assert!(succeeds(&mut mcx(&site, "import roster.csv")).starts_with("Wrote 3 users and 2 groups"));
    succeeds(&mut mcx(&site, "check"));
}

/// Each row of the clause table ends with the names of its tests.
#[test]
fn the_clause_table_names_files_and_tests_that_exist() {
    let table = manual("docs/clauses.md");
    let rows: Vec<Vec<_>> = table
        .lines()
        .filter(|line| line.contains("::"))
        .map(|line| line.split('`').skip(1).step_by(2).collect())
        .collect();
    assert!(rows.len() > 60);
    for name in rows.concat() {
        let exists = match name.rsplit_once("::") {
            Some((module, test)) => manual(&format!("tests/scenarios/{}.rs", module.replace("::", "/")))
                .contains(&format!("#[test]\nfn {test}")),
            None => {
                !name.ends_with(".rs")
                    || ["plugin/procedures/src/", ""].iter().any(|folder| repository(folder).join(name).exists())
            }
        };
        assert!(exists, "{name}");
    }
}
