//! The text forms, and what copying does to them. The command's tests check the same against the real tools.

use mcx_capture::{Place, Time};

use crate::*;

const UDP: &str = "U 2027/01/15 08:00:00.000001 192.0.2.1:5062 -> 192.0.2.2:5060 #1";
const TCP: &str = "T 2001:db8::1:5062 -> 2001:db8::2:5060 [AP] #1";

fn dotted(payload: &str, kept: &[u8]) -> String {
    payload
        .bytes()
        .map(|byte| if (b' '..=b'~').contains(&byte) || kept.contains(&byte) { byte as char } else { '.' })
        .collect()
}

pub(crate) fn ngrep(heading: &str, payload: &str) -> String {
    let text = dotted(payload, b"");
    let rows = text.as_bytes().chunks(75).map(|row| format!("  {:75}\n", str::from_utf8(row).unwrap()));
    format!("#\n{heading}\n{}", rows.collect::<String>())
}

pub(crate) fn by_line(heading: &str, payload: &str) -> String {
    format!("\n{heading}\n{}\n", dotted(payload, b"\n"))
}

/// A TCP segment whose headers end in a line feed and a capital letter.
pub(crate) fn tcpdump(sequence: usize, payload: &str) -> String {
    let (length, text) = (payload.len(), dotted(&payload.replace('\r', ""), b"\n\t"));
    format!(
        "08:00:00.000001 IP core.example.5062 > 192.0.2.2.sip: Flags [P.], seq {sequence}:{}, ack 1, win 64, \
         options [nop,nop,TS val 7 ecr 2625], length {length}\nE{}\nA{text}\n",
        sequence + length,
        ".".repeat(49)
    )
}

pub(crate) fn sngrep(message: &str) -> String {
    format!("2027/01/15 08:00:00.000001 192.0.2.1:5062 -> 192.0.2.2:5060\n{}\n", message.replace('\r', ""))
}

#[test]
fn printed_text_reads_the_same_however_it_was_saved() {
    let (one, two) = (request("one"), nesting());
    for text in [
        ngrep(UDP, &one) + &ngrep(UDP, &two) + "exit\n2 received, 0 dropped\n",
        by_line(UDP, &one) + &by_line(UDP, &two),
        tcpdump(1, &one) + &tcpdump(1 + one.len(), &two) + "^C\n2 packets captured\n",
    ] {
        let each_line = |change: fn(&str) -> String| text.lines().map(change).collect::<String>();
        gives(&text, &[&one, &two]);
        gives(text.replace('\n', "\r\n"), &[&one, &two]);
        gives(format!("$ sudo capture\n{}", text.trim_end()), &[&one, &two]);
        gives(each_line(|line| format!("{}\n", line.trim_end())), &[&one, &two]);
        gives(each_line(|line| format!("    {line}\n")), &[&one, &two]);
        gives(each_line(|line| format!("{line:100}\n")), &[&one, &two]);
        gives(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(), &[&one, &two]);
    }
}

#[test]
fn a_request_without_a_body_survives_the_loss_of_its_last_line_ends() {
    let bodiless = with_body("one", "text/plain", "");
    for text in [ngrep(UDP, &bodiless), by_line(UDP, &bodiless), tcpdump(1, &bodiless), sngrep(&bodiless)] {
        gives(text.trim_end(), &[&bodiless]);
    }
}

#[test]
fn tcp_in_text_may_be_split_at_any_byte() {
    let (one, two) = (request("one"), with_body("two", "text/plain", "no line end"));
    let stream = format!("{one}{two}{one}").replacen("Call-ID: one", "Call-ID: uno", 1);
    let expected = [&stream[..one.len()], &two, &one];
    for at in 1..one.len() {
        let (first, second) = stream.split_at(at);
        gives(by_line(TCP, first) + &by_line(TCP, second), &expected);
        let first_segment = tcpdump(1, first);
        gives(first_segment.clone() + &tcpdump(1 + at, second) + &first_segment, &expected);
        if !first.ends_with(' ') {
            gives(ngrep(TCP, first) + &ngrep(TCP, second), &expected);
        }
    }
    let (first, second) = one.split_at(one.find("ends.").unwrap());
    let hidden_space = ngrep(TCP, first) + &ngrep(TCP, second);
    assert_eq!(contents(&read(hidden_space.as_bytes()).unwrap()), [one.as_str()]);
    says(hidden_space, "hidden in ngrep's padding");
}

#[test]
fn dots_become_line_ends_only_where_nothing_else_fits() {
    let sdp = with_body("sdp", "application/sdp", "v=0\r\ns=Wait.a\r\nc=IN IP4 192.0.2.1\r\n");
    gives(ngrep(UDP, &sdp), &[&sdp]);
    let pretty = with_body("xml", "text/xml", "<a\n  b=\"1.2\"\n  c.d='.'>\n  <e>f.</e>\n  <g/>\n</a>\n");
    gives(ngrep(UDP, &pretty), &[&pretty]);
    let tabs = pretty.replace("  ", "\t\t");
    gives(by_line(UDP, &tabs), &[&tabs]);
    let folded = request("one").replace("Subject: Wait.", "Subject: Wait\r\n here");
    gives(ngrep(UDP, &folded), &[&folded.replace("\r\n here", " here")]);
}

#[test]
fn bytes_lost_as_dots_are_reported() {
    let forms: [fn(&str) -> String; 3] = [|it| ngrep(UDP, it), |it| by_line(UDP, it), |it| tcpdump(1, it)];
    for print in forms {
        says(print(&with_body("a", "text/xml", "<a>Zoë</a>")), "so its body may differ");
        says(print(&with_body("a", "text/xml", "<a>Иван</a>")), "so its body may differ");
        says(print(&request("a").replace("Wait.", "\"Иван\" <sip:a@b>")), "so its Subject header may differ");
        says(print(&request("a").replace("Subject: Wait.", "Content-Encoding: gzip")), "its body is compressed");
        says(print(&request("a")[..100]), "it ends within its headers");
        says(print(&request("a")[..280]), "it is incomplete: its body lacks");
    }
}

#[test]
fn sources_and_times_come_from_the_headings() {
    let one = request("one");
    let printed = |time: &str| Some(Time::Printed(time.into()));
    for (text, from, time) in [
        (ngrep(UDP, &one), "192.0.2.1:5062", printed("2027/01/15 08:00:00.000001")),
        (by_line(TCP, &one), "[2001:db8::1]:5062", None),
        (tcpdump(1, &one), "core.example:5062", printed("08:00:00.000001")),
        (tcpdump(1, &one).replace("core.example", "localhost"), "127.0.0.1:5062", printed("08:00:00.000001")),
        (sngrep(&one).replace("192.0.2.", "2001:db8::"), "[2001:db8::1]:5062", printed("2027/01/15 08:00:00.000001")),
    ] {
        let capture = read(text.as_bytes()).unwrap();
        assert_eq!((source(&capture, 0).as_str(), &capture.requests[0].seen.time), (from, &time));
    }
}

#[test]
fn copied_text_gives_each_request_as_it_gives_one_alone() {
    let requests = [request("one"), nesting(), with_body("three", "text/xml", "<a/>"), request("four")];
    let alone = requests.each_ref().map(|request| mcx_syntax::capture::read(request).unwrap().0.to_bytes());
    let alone = alone.each_ref().map(|bytes| str::from_utf8(bytes).unwrap());
    let answer = response("one", 200);
    let followed = requests.join(&answer);
    let capture = gives(&followed, &alone);
    assert_eq!(capture.requests[0].final_status, Some(200));
    assert_eq!(capture.requests[1].seen.place, Place::Line(1 + requests[0].lines().count() + answer.lines().count()));
    gives(requests.concat(), &alone);
    gives(followed.lines().map(|line| format!("    {line}\n")).collect::<String>(), &alone);
    gives(followed.replace("\r\n", "\\r\\n\n").replace("/>", "/>\n"), &alone);
    gives(requests.each_ref().map(|request| sngrep(request) + &sngrep(&answer)).concat(), &alone);

    let (first, second) = requests[0].split_at(200);
    let tshark = format!(
        "==========\nFollow: tcp,ascii\nNode 0: 192.0.2.1:5062\nNode 1: 192.0.2.2:5060\n200\n{first}\n{}\n{second}\n\t{}\n{answer}\n==========\n",
        second.len(),
        answer.len()
    );
    let capture = gives(tshark, &alone[..1]);
    assert_eq!((source(&capture, 0).as_str(), capture.requests[0].final_status), ("192.0.2.1:5062", Some(200)));
}

#[test]
fn an_edited_copy_is_read_with_a_warning() {
    let edited = request("one").replace(&format!("<token>{SECRET}</token>"), "");
    for text in [edited.clone(), by_line(UDP, &edited)] {
        assert!(read(text.as_bytes()).unwrap().requests[0].message.is_ok());
        says(text, "shorter than its Content-Length, so it was cut off or edited");
    }
}

#[test]
fn other_text_is_named() {
    let summary = tcpdump(1, "x").lines().next().unwrap().to_owned();
    says(&summary, "line 1 sums up a packet without its content");
    says(format!("{summary}\n\t0x0000:  4500 003c  E..<"), "line 1 begins a hexadecimal dump");
    says(format!("{UDP}\n  {}", "4d ".repeat(16)), "line 2 is a hexadecimal dump");
    says(by_line(UDP, request("a").split_once("CSeq").unwrap().0) + "\n\n", "so it may be cut off");
    says(
        "Session Initiation Protocol\n    Request-Line: MESSAGE sip:a@b SIP/2.0\n0020  65 20  e SIP/2.0..Via:",
        "Wireshark's tree",
    );
    says(ngrep(&TCP.replace("5060", "5061"), "\x17\x03\x03x"), "TLS cannot be read");
    says(ngrep(UDP, &format!("0\u{7f}\0\0E\0{}", request("one"))), "as in a tunnel");
    says(response("one", 200), "it holds no SIP request");
    says("", "it holds no SIP request");
}
