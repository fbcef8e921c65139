//! `mcx explain` on captures, and on what the real tcpdump and ngrep print of them.

use std::process::Command;

use mcx_support::traffic::{Layout, USUAL, Way, ethernet, pcap};
use mcx_syntax::header;

use crate::prelude::*;

const REFUSAL: &str = "bob-mcptt-1.xml: <allow-activate-emergency-alert> is false or absent";

fn site_that_refuses_bob() -> Site {
    site().profiles("bob", |profile| profile.permissions.clear())
}

fn from(source: &str) -> Way {
    Way::new(source, if source.starts_with('[') { "[::1]:5060" } else { "127.0.0.1:5060" })
}

fn alert(name: &str, branch: &str) -> Vec<u8> {
    let mut request = Device::named(Mcptt, name).alert("fire");
    request.headers.insert(0, header("Via", format!("SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK{branch}")));
    request.to_bytes()
}

/// What is said of each request, under its heading.
fn explanations(output: &str) -> Vec<&str> {
    output.split("\n\n").map(|section| section.split_once('\n').unwrap().1.trim_end()).collect()
}

/// Standard output and standard error of a command that succeeds.
fn outputs(command: &mut Command) -> [String; 2] {
    let output = command.output().unwrap();
    let texts = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{command:?}: {texts:?}");
    texts
}

#[test]
fn each_request_has_a_heading_and_is_explained_as_it_is_alone() {
    let site = site_that_refuses_bob();
    let core = from("127.0.0.1:5062");
    let stranger = from("[2001:db8::1]:5062");
    let repeated = alert("bob", "a");
    let refusal = Message::parse(&repeated).unwrap().response(403, "Forbidden", "t").to_bytes();
    let packets = [
        vec![core.udp(&repeated), core.udp(&repeated), core.back().udp(refusal)],
        stranger.fragments(1, alert("alice", "b"), 800),
        core.segments(1, [alert("alice", "c"), alert("bob", "d")].concat(), 1000),
    ];
    site.write("alerts.pcap", pcap(&packets.concat()));
    let [output, warnings] = outputs(&mut mcx(&site, "explain alerts.pcap"));
    assert_eq!(warnings, "");
    let sections: Vec<_> = output.split("\n\n").collect();
    let [first, second, third, fourth] = sections[..] else { panic!("{output}") };

    site.write("alone.txt", repeated);
    let alone = succeeds(&mut mcx(&site, "explain alone.txt --source 127.0.0.1"));
    assert!(alone.starts_with("MESSAGE sip:") && alone.contains(REFUSAL), "{alone}");
    let heading = "Request 1 of 4 (packet 1), from 127.0.0.1:5062 to 127.0.0.1:5060, at 2027-01-15T08:00:00.000000Z";
    assert_eq!(first, format!("{heading}, seen 2 times\n{alone}In the capture it was answered 403"));
    assert!(second.starts_with("Request 2 of 4 (packet 4), from [2001:db8::1]:5062"), "{second}");
    assert!(second.contains("2001:db8::1 is not in sip.trusted"), "{second}");
    assert!(third.contains("would go to sip:alice@") && !third.contains("may differ"), "{third}");
    assert!(fourth.contains("This may differ after request 3, which mcx would accept"), "{fourth}");

    assert_eq!(succeeds(&mut mcx(&site, "explain alerts.pcap --request 4")), fourth);
    let piped = succeeds(mcx(&site, "explain -").stdin(std::fs::File::open(site.path("alerts.pcap")).unwrap()));
    assert_eq!(piped, output);
    let trusted = succeeds(&mut mcx(&site, "explain alerts.pcap --request 2 --source 127.0.0.1"));
    assert!(trusted.contains("would go to sip:alice@"), "{trusted}");
    fails(&mut mcx(&site, "explain alerts.pcap --request 5"), "there is no request 5 in alerts.pcap; the last is 4");
    assert_eq!(succeeds(&mut mcx(&site, "alerts")), "no alert stands\n");
}

#[test]
fn what_tcpdump_and_ngrep_print_is_explained_as_the_pcap_is() {
    let site = site_that_refuses_bob();
    let four = from("127.0.0.1:5062");
    let six = from("[::1]:5062");
    let reversed = |packets: Vec<Vec<u8>>| packets.into_iter().rev().collect();
    let twice = |packets: Vec<Vec<u8>>| packets.into_iter().flat_map(|packet| [packet.clone(), packet]).collect();
    let stream = [b"\r\n\r\n".to_vec(), alert("bob", "e"), alert("alice", "f")].concat();
    let packets = [
        vec![four.udp(alert("bob", "a")), four.udp("\r\n\r\n")],
        four.fragments(1, alert("alice", "b"), 800),
        reversed(four.fragments(2, alert("bob", "c"), 800)),
        reversed(six.fragments(3, alert("bob", "d"), 400)),
        // The capture begins after this connection did.
        twice(four.segments(3_000_000_000, stream, 1000)),
        vec![six.syn(77), six.tcp(78, alert("bob", "g"))],
    ];
    site.write("alerts.pcap", pcap(&packets.concat()));
    let expected = succeeds(&mut mcx(&site, "explain alerts.pcap"));
    assert_eq!(explanations(&expected).len(), 7, "{expected}");
    assert_eq!(expected.matches(REFUSAL).count(), 5, "{expected}");

    let tcpdump = ["", "-n", "-v", "-nq", "-nt", "-nvve -tttt -S"].map(|flags| format!("tcpdump -r - -A {flags}"));
    let ngrep =
        ["", "-qt", "-W byline", "-qt -W byline", "-W single"].map(|flags| format!("ngrep -I alerts.pcap {flags}"));
    for line in tcpdump.iter().chain(&ngrep) {
        let mut words = line.split_whitespace();
        let mut tool = Command::new(words.next().unwrap());
        tool.args(words).current_dir(site.path("")).stdin(std::fs::File::open(site.path("alerts.pcap")).unwrap());
        let printed = succeeds(&mut tool);
        // Mail and editors drop the spaces at the ends of lines.
        let trimmed = printed.lines().map(|line| line.trim_end().to_owned() + "\r\n").collect();
        for text in [printed, trimmed] {
            site.write("printed.txt", text);
            let output = succeeds(&mut mcx(&site, "explain printed.txt"));
            assert_eq!(explanations(&output), explanations(&expected), "{line}");
        }
    }
}

#[test]
fn what_a_capture_lacks_is_said_and_no_content_is_shown() {
    let site = site_that_refuses_bob();
    let core = from("127.0.0.1:5062");
    let request =
        String::from_utf8(alert("bob", "a")).unwrap().replacen("\r\n", "\r\nAuthorization: Bearer s3cr3t\r\n", 1);
    site.write("short.pcap", Layout { snap_length: 300, ..USUAL }.file([ethernet(&core.udp(&request))]));
    fails(&mut mcx(&site, "explain short.pcap"), "packet 1 of short.pcap: it is incomplete: the capture kept only");
    site.write("tls.pcap", pcap(&[core.tcp(1, b"\x16\x03\x01\x00\x01x")]));
    fails(&mut mcx(&site, "explain tls.pcap"), "TLS cannot be read");

    let hostile = request.replacen("sip:", "sip:\u{1b}[2J", 1);
    let first_fragment = core.fragments(1, alert("alice", "b"), 800).remove(0);
    let file = pcap(&[core.udp(&request), first_fragment, core.udp(hostile), core.udp(&request)]);
    site.write("cut.pcap", &file[..file.len() - 1]);
    let [output, warnings] = outputs(&mut mcx(&site, "explain cut.pcap"));
    assert_eq!(warnings, "warning: the file is cut off after packet 3\n");
    let [first, second, third] = explanations(&output)[..] else { panic!("{output}") };
    assert!(first.contains(REFUSAL) && third.starts_with("MESSAGE sip:\\u{1b}[2J"), "{output}");
    assert!(second.starts_with("It cannot be explained, because it is incomplete: an IP fragment"), "{output}");
    let longitude = request.split_once("<threebytes>").unwrap().1.split_once('<').unwrap().0;
    assert!(["s3cr3t", longitude, "\u{1b}"].iter().all(|secret| !output.contains(secret)), "{output}");
    fails(&mut mcx(&site, "explain cut.pcap --request 2"), "an IP fragment is missing");

    let text = request.replacen("\r\n", "\r\nSubject: Zo..\r\n", 1).replace('\r', "");
    site.write("named.txt", format!("IP core.example.5062 > mc.example.sip: SIP\nE{}{text}\n", ".".repeat(27)));
    let [output, warnings] = outputs(&mut mcx(&site, "explain named.txt"));
    assert!(output.contains("core.example is a name, and is assumed to be in sip.trusted"), "{output}");
    assert!(warnings.starts_with("warning: request 1: tcpdump prints dots"), "{warnings}");
}
