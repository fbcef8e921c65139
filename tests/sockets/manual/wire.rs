//! The `sip` blocks of the manual are what the reference client and the edge really send.

use super::markdown::{Block, Page};
use super::pattern::compare;
use super::ports::Ports;
use super::terminal::fresh_site;
use crate::prelude::*;

/// The site of `mcx init`, with a socket of the test's at Alice's and at Bob's contact.
struct Lab {
    _server: Process,
    site: Site,
    ports: Ports,
    alice: Core,
    bob: Core,
}

impl Lab {
    fn start() -> Self {
        let (site, alice, bob) = (fresh_site(), Core::new(), Core::new());
        let mut ports = Ports([(6001, alice.port), (6002, bob.port)].into());
        ports.map_sites(&site.path(""));
        let server = Process::start(&mut mcx(&site, "serve"));
        server.says("ready");
        Self { _server: server, site, ports, alice, bob }
    }

    fn ask(&self, request: Message) -> Message {
        self.alice.request(&self.alice.tcp(self.ports.0[&5060]), request)
    }

    /// The MESSAGE that Alice's client sends for these words, as if it had listened at her contact.
    fn alert(&self, words: &str) -> Message {
        let (tap, own) = (Core::new(), format!("127.0.0.1:{}", free_port()));
        let words = format!("client --user alice --server sip:127.0.0.1:{} --bind {own} alert {words}", tap.port);
        let _client = Process::start(&mut mcx(&self.site, &words));
        let alert = tap.expect(|message| message.method() == Some("MESSAGE")).message;
        let contact = format!("127.0.0.1:{}", self.alice.port);
        Message::parse(String::from_utf8(alert.to_bytes()).unwrap().replace(&own, &contact).as_bytes()).unwrap()
    }

    #[track_caller]
    fn is_shown(&self, page: &str, messages: &[Message]) {
        // The pages indent the XML.
        let flat = |text: &str| {
            let text: Vec<_> = text.lines().map(str::trim_start).collect();
            text.join("\n").replace(">\n<", "><")
        };
        let page = Page::read(page);
        let blocks = page.blocks_in("sip");
        assert_eq!(blocks.len(), messages.len());
        let fault = |(block, message): (&&Block, &Message)| {
            let real = self.ports.shown(&String::from_utf8(message.to_bytes()).unwrap());
            let difference = compare(&flat(&block.text), &flat(&real)).err()?;
            Some(format!("{}:{}: {difference}", page.name, block.line))
        };
        let faults: Vec<_> = blocks.iter().zip(messages).filter_map(fault).collect();
        assert!(faults.is_empty(), "\n{}", faults.join("\n"));
    }
}

#[test]
fn the_tutorials_messages_are_those_on_the_wire() {
    let lab = Lab::start();
    let bob = Device { identity: "sip:+15550002@ims.example".into(), ..Device::named(Mcptt, "bob") };
    assert_eq!(lab.ask(bob.affiliate(&["fire"])).code(), 200);
    let alert = lab.alert("--group fire --position 48.8584,2.2945");
    let response = lab.ask(alert.clone());
    let [notification, receipt] = [&lab.bob, &lab.alice].map(|core| core.expect(|it| it.method() == Some("MESSAGE")));
    lab.is_shown("docs/tutorial.md", &[alert, response, notification.message, receipt.message]);
}

#[test]
fn the_refusal_on_the_page_of_warnings_is_that_on_the_wire() {
    let lab = Lab::start();
    lab.is_shown("docs/warnings.md", &[lab.ask(lab.alert("--group medics --position 48.8584,2.2945"))]);
}
