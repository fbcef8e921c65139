//! The examples of the module's README, in a real Kamailio.

use std::process::Command;
use std::time::Duration;

use super::example::examples;
use super::markdown::Page;
use super::ports::Ports;
use super::terminal::Terminal;
use crate::prelude::*;
use crate::stock::phone::Phone;

const README: &str = "host/kamailio/README.md";
/// The examples' IMS core.
const CORE: &str = "192.0.2.9";

/// The example under the heading that holds these words.
fn example(heading: &str, language: &str) -> String {
    let page = Page::read(README);
    page.blocks_in(language).iter().find(|block| block.heading.contains(heading)).expect(heading).text.clone()
}

/// The README's start of a configuration, then these parameters, its route for passwords, and this function's route.
fn script(parameters: &[&str], function: &str) -> String {
    let headings = [&["The start", "`config`"], parameters, &["Passwords", function]].concat();
    headings.iter().map(|heading| example(heading, "kamailio")).collect()
}

struct Proxy {
    process: Process,
    site: Site,
    port: u16,
    /// It is `sip.next-hop`, unless the script routes the module's requests.
    core: Core,
}

impl Proxy {
    /// Only paths and the port differ from the README.
    fn start(script: &str) -> Self {
        let (core, port) = (Core::new(), free_port());
        let next_hop = format!("[sip]\nnext-hop = \"sip:127.0.0.1:{}\"", core.port);
        let site = if script.contains("route_by_script") { site() } else { site().settings(&next_hop) };
        site.write("mcx.toml", site.read("mcx.toml").replace("@ims.mc.example", "@ims.example"));
        let subscribers = rusqlite::Connection::open(site.path("subscribers.db")).unwrap();
        for name in ["standard", "auth_db"] {
            let tables = std::fs::read_to_string(format!("/usr/share/kamailio/db_sqlite/{name}-create.sql")).unwrap();
            subscribers.execute_batch(&tables).unwrap();
        }
        let insert = "INSERT INTO subscriber (username, domain, password) VALUES (?1, 'ims.example', ?1 || '-secret')";
        for name in ["alice", "bob"] {
            subscribers.execute(insert, [name]).unwrap();
        }
        let folder = site.path("").to_string_lossy().into_owned();
        let script = ["/etc/mcx/", "/etc/kamailio/", "/run/kamailio/"]
            .iter()
            .fold(script.to_owned(), |script, path| script.replace(path, &folder))
            .replace("\"mcx.so\"", &format!("{:?}", module_folder().join("mcx.so")));
        site.write("kamailio.cfg", Ports([(5060, port)].into()).real(&script));
        site.write("routing.lua", example("KEMI", "lua").replace(CORE, "127.0.0.1"));
        let mut kamailio = Command::new(std::env::var("MCX_KAMAILIO").unwrap_or("/usr/sbin/kamailio".into()));
        kamailio.args(["-DD", "-E", "-n", "2", "-N", "1", "-Y", &folder, "-w", &folder, "-f"]);
        let mut process = Process::start(kamailio.arg(site.path("kamailio.cfg")));
        let options = || device("alice").request("OPTIONS", &[]).to("sip:ims.example");
        eventually("Kamailio to start", || {
            assert_eq!(process.has_ended(), None);
            core.try_request(&core.udp(port), options(), Duration::from_millis(20))
        });
        core.request(&core.tcp(port), options());
        Self { process, site, port, core }
    }

    fn status(&self, request: Message) -> u16 {
        self.core.request(&self.core.udp(self.port), request).code()
    }

    fn phones(&self) -> [Phone; 2] {
        ["alice", "bob"].map(|name| Phone::new(name, self.port))
    }

    fn comes_to_show(&self, words: &str, text: &str) {
        eventually(text, || succeeds(&mut mcx(&self.site, words)).contains(text).then_some(()));
    }

    /// Bob hears an alert of Alice's, and neither gives a password.
    fn takes_the_cores_word(&self) {
        let [alice, bob] = ["alice", "bob"].map(device);
        assert_eq!([self.status(bob.affiliate(&["fire"])), self.status(alice.alert("fire"))], [200, 200]);
        assert_eq!(self.core.told(&bob, true).text("calling-user-id"), Some(alice.user.clone()));
        assert_eq!(self.status(chat(&alice)), 404);
    }
}

/// A user whose public identity is in the examples' domain.
fn device(name: &str) -> Device {
    Device { identity: format!("sip:{name}@ims.example"), ..Device::named(Mcptt, name) }
}

/// A request that is not for mcx.
fn chat(device: &Device) -> Message {
    device.request("MESSAGE", &[("text/plain".into(), "hello".into())]).to("sip:bob@ims.example")
}

#[test]
fn mcx_handle_takes_the_cores_word_and_peers_only_ends_the_warning() {
    let proxy = Proxy::start(&script(&["`peers_only`"], "`mcx_handle()`").replace(CORE, "127.0.0.1"));
    proxy.takes_the_cores_word();
    assert!(!proxy.process.output().contains("UNSAFE"));

    let elsewhere = Proxy::start(&script(&[], "`mcx_handle()`"));
    elsewhere.process.says("UNSAFE");
    assert_eq!(elsewhere.status(device("alice").alert("fire")), 404);
}

#[test]
fn the_lua_example_takes_the_cores_word() {
    let headings = ["The start", "`config`", "`peers_only`", "KEMI"];
    Proxy::start(&headings.map(|heading| example(heading, "kamailio")).concat()).takes_the_cores_word();
}

#[test]
fn mcx_handle_as_takes_the_caller_from_the_password() {
    let proxy = Proxy::start(&script(&[], "`mcx_handle_as("));
    let ([alice, bob], carol) = (proxy.phones(), device("carol"));
    assert_eq!(proxy.status(alice.device.alert("fire")), 407);
    bob.accepted(bob.device.affiliate(&["fire"]));
    alice.accepted(alice.device.alert("fire").with("P-Asserted-Identity", &format!("<{}>", carol.identity)));
    assert_eq!(proxy.core.told(&bob.device, true).text("calling-user-id"), Some(alice.device.user.clone()));
    assert_eq!(alice.ask(chat(&alice.device)).code(), 404);
    assert!(!proxy.process.output().contains("UNSAFE"));
}

#[test]
fn mcx_handle_unchallenged_takes_a_cancel_and_no_alert() {
    let proxy = Proxy::start(&script(&[], "`mcx_handle_unchallenged("));
    let [alice, bob] = proxy.phones();
    assert_eq!(proxy.status(alice.device.alert("fire")), 407);
    let invite = alice.core.send(&alice.via, alice.authorise(alice.device.call("bob", &[])));
    proxy.core.expect_for("INVITE", &bob.device);
    let cancel = Message { start: Message::request("CANCEL", &alice.device.server).start, ..invite.clone() };
    let cancel = cancel.without("Proxy-Authorization").with("CSeq", "2 CANCEL").with_parts(&[]);
    assert_eq!(alice.core.request(&alice.via, cancel).code(), 200);
    assert_eq!(alice.core.response_to(&invite).code(), 487);
}

#[test]
fn mcx_is_for_us_lets_the_script_challenge_only_our_requests() {
    let proxy = Proxy::start(&script(&[], "`mcx_is_for_us("));
    let [alice, _] = proxy.phones();
    assert_eq!([proxy.status(alice.device.alert("fire")), proxy.status(chat(&alice.device))], [407, 404]);
    alice.accepted(alice.device.alert("fire"));
}

#[test]
fn mcx_is_from_us_routes_a_notification_to_the_registered_contact() {
    let proxy = Proxy::start(&script(&["`route_by_script`"], "`mcx_is_from_us("));
    let [alice, bob] = proxy.phones();
    bob.register(600, &[]);
    bob.accepted(bob.device.affiliate(&["fire"]));
    alice.accepted(alice.device.alert("fire"));
    assert_eq!(bob.gets("MESSAGE").text("calling-user-id"), Some(alice.device.user.clone()));
    assert_eq!(proxy.status(chat(&alice.device).with("Mcx-Own", "guess")), 407);
}

#[test]
fn mcx_registered_and_mcx_in_coverage_repeat_the_standing_alert() {
    for function in ["`mcx_registered(", "`mcx_in_coverage("] {
        let proxy = Proxy::start(&script(&[], function));
        let [alice, bob] = proxy.phones();
        bob.accepted(bob.device.affiliate(&["fire"]));
        alice.accepted(alice.device.alert("fire"));
        let first = proxy.core.told(&bob.device, true);
        proxy.comes_to_show("alerts", "  told      sip:bob");
        bob.register(600, &[]);
        proxy.core.expect(|it| {
            it.uri() == first.uri()
                && it.flag("alert-ind") == Some(true)
                && it.header("Call-ID") != first.header("Call-ID")
        });
    }
}

#[test]
fn mcx_affiliated_and_mcx_deaffiliated_follow_the_registration() {
    let proxy = Proxy::start(&script(&[], "`mcx_affiliated("));
    let [alice, bob] = proxy.phones();
    bob.register(600, &[]);
    alice.accepted(alice.device.alert("fire"));
    proxy.core.told(&bob.device, true);
    proxy.comes_to_show("users bob", "affiliated  sip:fire");
    bob.register(0, &[]);
    proxy.comes_to_show("users bob", "affiliated  to no group");
}

#[test]
fn the_kamcmd_examples_give_the_output_that_they_show() {
    let proxy = Proxy::start(&script(&["`peers_only`"], "`mcx_handle()`").replace(CORE, "127.0.0.1"));
    proxy.takes_the_cores_word();
    let emergency = [("emergency-ind", "true"), ("alert-ind", "false")];
    assert_eq!(proxy.status(device("carol").call_group("fire", &emergency)), 200);
    proxy.site.write("next.wasm", crate::guests::rebuilt());
    let terminal = Terminal::new(&proxy.site, Ports([(5060, proxy.port), (5070, proxy.core.port)].into()));
    terminal.prepare(&format!("kamcmd() {{ /usr/sbin/kamcmd -s unix:{:?} \"$@\"; }}", proxy.site.path("kamailio_ctl")));
    terminal.follow(&Page::read(README)).unwrap_or_else(|fault| panic!("{fault}"));
}

#[test]
fn every_parameter_function_and_rpc_command_has_an_example() {
    let source = |name| std::fs::read_to_string(repository("host/kamailio").join(name)).unwrap();
    let (module, functions, page) = (source("mcx_mod.c"), source("mcx_script.c"), Page::read(README));
    let names = |text: &str, before: &str| -> Vec<String> {
        let name = |rest: &str| rest.split(['"', ',']).next().unwrap().to_owned();
        text.split(before).skip(1).map(name).collect()
    };
    let routes: String = page.blocks_in("kamailio").iter().map(|block| block.text.as_str()).collect();
    let commands: String = examples(&page).unwrap().iter().map(|example| format!("{} ", example.command)).collect();
    let prose: String = page.prose.iter().map(|(_, line)| line.as_str()).collect();
    let after = |text: &str, start: &str| text.split_once(start).unwrap().1.to_owned();
    for (names, least, (before, behind), text) in [
        (names(&after(&module, "param_export_t"), "{\""), 3, ("modparam(\"mcx\", \"", "\""), &routes),
        (names(&module, "{\"mcx."), 8, ("kamcmd mcx.", " "), &commands),
        (names(&functions, "{\"mcx_"), 10, ("mcx_", "("), &routes),
        (names(&after(&functions, "sr_kemi_t"), "KEMI("), 9, ("KSR.mcx.", "("), &prose),
    ] {
        assert!(names.len() >= least, "{names:?}");
        for wanted in names.iter().map(|name| format!("{before}{name}{behind}")) {
            assert!(text.contains(&wanted), "{README} lacks {wanted}");
        }
    }
}
