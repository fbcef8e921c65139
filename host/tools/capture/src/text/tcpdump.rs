//! Reads what `tcpdump -A` prints, with or without `-n`, `-v`, `-q`, `-e`, `-S` and the forms of `-t`.
//!
//! Under each heading the whole IP packet is printed as text, so the payload begins with no mark, after the headers.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::{Result, bail};

use super::fragments::{self, Later, Role};
use super::time;
use crate::packet::{Loss, Packet, Span, Transport};
use crate::packet_info::Route;
use crate::{Endpoint, Form, Host, PacketInfo, Place};

/// What may come before the IP header: nothing, VLAN tags, or with `-AA` a link's header.
const LINK_HEADER_BYTES: [usize; 7] = [0, 4, 8, 14, 16, 18, 20];
/// A sequence number beyond this was not counted from the start of the capture.
const MAX_RELATIVE_SEQUENCE: u32 = 1 << 24;

/// A line such as "14:00:00.1 IP 192.0.2.1.5060 > 192.0.2.2.5060: UDP, length 247".
struct Heading<'a> {
    /// The words before the source: the time, and with `-v` the IP header's fields.
    prefix: Vec<&'a str>,
    is_ipv6: bool,
    source: &'a str,
    destination: &'a str,
    summary: String,
}

pub(super) fn is_heading(line: &str) -> bool {
    is_continued(line) || heading(line).is_some()
}

/// With `-v`, the addresses of IPv4 are on a second line.
fn is_continued(line: &str) -> bool {
    !line.starts_with('\t') && line.contains("(tos 0x") && line.contains(", proto ")
}

fn heading(line: &str) -> Option<Heading<'_>> {
    if line.starts_with('\t') || !line.contains(" > ") {
        return None;
    }
    let words: Vec<_> = line.split_whitespace().collect();
    let version = words.iter().position(|word| ["IP", "IP6", "IPv4", "IPv6"].contains(&word.trim_end_matches(',')))?;
    let arrow = version + 2 + words.get(version + 2..)?.iter().position(|word| *word == ">")?;
    let source = words[arrow - 1];
    let destination = words.get(arrow + 1)?.strip_suffix(':')?;
    let is_host = |word: &str| word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".:-_%".contains(&byte));
    (is_host(source) && is_host(destination)).then(|| Heading {
        prefix: words[..arrow - 1].to_vec(),
        is_ipv6: words[version].contains('6'),
        source,
        destination,
        summary: words[arrow + 2..].join(" "),
    })
}

/// A packet that is not IP, or tcpdump's counts at its end.
fn is_tcpdumps_own(line: &str) -> bool {
    let words: Vec<_> = line.trim_start_matches("^C").split_whitespace().take(3).collect();
    let is_count = matches!(words[..], [_, "packet" | "packets", "captured" | "received" | "dropped"]);
    let has_time =
        time(&words).is_some() && words[0].starts_with(|c: char| c.is_ascii_digit()) && line.contains(", length ");
    is_count || has_time || line.starts_with("ARP, ") || line == "^C"
}

pub(super) fn packets(lines: &[&str], warnings: &mut Vec<String>) -> Result<Vec<Packet>> {
    let mut printed = Vec::new();
    let mut origins = HashMap::new();
    let mut first_summary = None;
    for (index, line) in lines.iter().enumerate().filter(|(_, line)| is_heading(line)) {
        let height = (1 + usize::from(is_continued(line) && heading(line).is_none())).min(lines.len() - index);
        let joined = lines[index..index + height].join(" ");
        let Some(heading) = heading(&joined) else { continue };
        let below = &lines[index + height..];
        let below =
            &below[..below.iter().position(|line| is_heading(line) || is_tcpdumps_own(line)).unwrap_or(below.len())];
        if below.iter().any(|line| line.trim_start().starts_with("0x0000:  ")) {
            bail!(
                "line {} begins a hexadecimal dump; run tcpdump with -A and no -x or -X, or give the pcap file",
                index + 1
            );
        }
        if below.iter().all(|line| line.trim().is_empty()) {
            first_summary.get_or_insert(index + 1);
            continue;
        }
        printed.extend(packet(&heading, below, index + 1, &mut origins));
    }
    if let Some(number) = first_summary {
        warnings.push(format!("line {number} sums up a packet without its content; run tcpdump with -A or -w"));
    }
    Ok(fragments::join(printed, Form::Tcpdump))
}

fn packet(heading: &Heading, below: &[&str], line: usize, origins: &mut HashMap<Route, u32>) -> Option<(Packet, Role)> {
    // With -v, tcpdump first prints SIP over UDP in its own way, indented. Without -A, that is all there is.
    let (decoded, dump) =
        below.split_at(below.iter().take_while(|line| line.is_empty() || line.starts_with('\t')).count());
    let dump = dump.join("\n").into_bytes();
    let ip_start = LINK_HEADER_BYTES.into_iter().find(|&at| match dump.get(at) {
        Some(b'`'..=b'o') => heading.is_ipv6,
        Some(b'E'..=b'O') => !heading.is_ipv6 && (at == 0 || dump[at] == b'E'),
        _ => false,
    });
    let ip = &dump[ip_start.unwrap_or(dump.len())..];
    let (role, summary, ports) = role(heading, ip);
    let is_fragment = !matches!(role, Role::Whole);
    let ip_header = match ip.first() {
        Some(first) if !heading.is_ipv6 => usize::from(first & 0xf) * 4,
        _ => 40 + 8 * usize::from(is_fragment),
    };
    let end = |word, port| endpoint(word, port, heading.is_ipv6);
    let seen = PacketInfo {
        place: Place::Line(line),
        time: time(&heading.prefix),
        source: Some(end(heading.source, ports.map(|ports| ports.0))?),
        destination: Some(end(heading.destination, ports.map(|ports| ports.1))?),
    };
    let after = |header: usize| ip.get(ip_header + header..).unwrap_or_default().to_vec();
    if matches!(role, Role::Later(_)) {
        return Some((Packet::new(seen, Transport::Datagram, after(0)), role));
    }
    if summary.starts_with("Flags [") || summary.starts_with("tcp ") {
        return Some((segment(seen, summary, ip, ip_header, origins)?, Role::Whole));
    }
    if summary.contains("ICMP") {
        return None;
    }
    let payload = match ip_start {
        Some(_) => payload(ip, ip_header + 8, number_after(summary, "UDP, length ").filter(|_| !is_fragment)),
        None => decoded.iter().flat_map(|line| line.bytes().skip(1).chain([b'\n'])).collect(),
    };
    Some((Packet::new(seen, Transport::Datagram, payload), role))
}

/// The packet's part in a datagram, the summary of its transport, and its ports if they are not with its hosts.
fn role<'a>(heading: &'a Heading, ip: &[u8]) -> (Role, &'a str, Option<(&'a str, &'a str)>) {
    let summary = heading.summary.as_str();
    let shown_id = |at: usize, size| String::from_utf8_lossy(ip.get(at..at + size).unwrap_or_default()).into_owned();
    // IPv6: "frag (0x9d89ad3b:0|1232) 40001 > 5060: UDP, length 1741", with no ID unless -v.
    if let Some((place, rest)) = summary.strip_prefix("frag (").and_then(|rest| rest.split_once(')')) {
        let (id, place) = place.split_once(':').map_or((shown_id(44, 4), place), |(id, place)| (id.into(), place));
        let first = rest.split_once(": ").and_then(|(ports, summary)| Some((ports.trim().split_once(" > ")?, summary)));
        return match (number_after(place, ""), first) {
            (Some(0), Some((ports, summary))) => (Role::First { id: Some(id) }, summary, Some(ports)),
            (offset, _) => (Role::Later(Later { id, offset, is_last: false }), rest, Some(("", ""))),
        };
    }
    let fields = heading.prefix.join(" ");
    let id = number_after(&fields, ", id ").map_or_else(|| shown_id(4, 2), |id| id.to_string());
    // The flag for more fragments makes the seventh byte printable, from a space onwards.
    let more_follow =
        fields.contains("flags [+") || (!heading.is_ipv6 && ip.get(6).is_some_and(|byte| (b' '..b'.').contains(byte)));
    if ["udp", "ip-proto-17"].contains(&summary) {
        let later = Later { id, offset: number_after(&fields, ", offset "), is_last: !more_follow };
        return (Role::Later(later), summary, Some(("", "")));
    }
    (if more_follow { Role::First { id: Some(id) } } else { Role::Whole }, summary, None)
}

fn segment(
    seen: PacketInfo,
    summary: &str,
    ip: &[u8],
    ip_header: usize,
    origins: &mut HashMap<Route, u32>,
) -> Option<Packet> {
    let shown = number_after(summary, ", seq ").map(|sequence| sequence as u32);
    if summary.starts_with("Flags [S") {
        origins.insert(seen.route(), 0);
        return Some(Packet::new(seen, Transport::Opening(shown?), Vec::new()));
    }
    let length =
        number_after(summary, ", length ").or_else(|| number_after(summary, "tcp ")).filter(|length| *length > 0)?;
    // In a capture that begins mid-stream, the first number is the real one, and the others count from it.
    let sequence = shown.map(|shown| {
        let origin = *origins.entry(seen.route()).or_insert(if shown > MAX_RELATIVE_SEQUENCE { shown } else { 0 });
        let distance = |from: u32| (shown.wrapping_sub(from) as i32).unsigned_abs();
        if distance(origin) < distance(0) { shown } else { origin.wrapping_add(shown) }
    });
    let header = match ip.get(ip_header + 12) {
        Some(&words @ (b'P' | b'`' | b'p')) => usize::from(words >> 4) * 4,
        // A longer header prints as a dot. It has timestamps or a signature, and perhaps selective acknowledgements.
        _ if shown.is_some() && !summary.contains("options [") => 20,
        _ => {
            let sack = number_after(summary, "sack ").map_or(0, |blocks| 4 + 8 * blocks.min(4));
            let has_timestamps = summary.contains("TS val") || shown.is_none();
            20 + 12 * usize::from(has_timestamps) + 20 * usize::from(summary.contains("md5")) + sack
        }
    };
    let mut payload = payload(ip, ip_header + header, Some(length));
    // tcpdump also drops a carriage return among the last two bytes, and copying may drop the last line ends.
    let loss = (wire_length(&payload) + 4 < length).then_some(Loss::SnapLength);
    if wire_length(&payload) == length {
        payload = payload.split(|byte| *byte == b'\n').collect::<Vec<_>>().join(&b"\r\n"[..]);
    }
    let transport = Transport::Segment(sequence.map(|sequence| Span { sequence, length }));
    Some(Packet { loss, ..Packet::new(seen, transport, payload) })
}

/// The text after the headers, and no more of it than `length` allows.
fn payload(ip: &[u8], headers: usize, length: Option<usize>) -> Vec<u8> {
    let from = |start: usize| ip.get(start..).unwrap_or_default();
    // Two bytes of a header that happen to be CR LF print as one character.
    let is_shifted = ip[..headers.min(ip.len())].contains(&b'\n')
        && length
            .is_some_and(|length| wire_length(from(headers)) != length && wire_length(from(headers - 1)) == length)
        && !crate::starts::opens(from(headers));
    let text = from(headers - usize::from(is_shifted));
    text[..text.len().min(length.unwrap_or(usize::MAX))].to_vec()
}

/// The length of this text if each line ended in CR LF.
fn wire_length(text: &[u8]) -> usize {
    text.len() + text.iter().filter(|byte| **byte == b'\n').count()
}

fn number_after(text: &str, label: &str) -> Option<usize> {
    let rest = text.split_once(label)?.1;
    rest[..rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len())]
        .parse::<u32>()
        .ok()
        .map(|number| number as usize)
}

/// A word such as "192.0.2.1.5060" or "proxy.example.sip", or a host alone if its port is given apart.
fn endpoint(word: &str, port: Option<&str>, is_ipv6: bool) -> Option<Endpoint> {
    let (host, port) = port.map(|port| (word, port)).or_else(|| word.rsplit_once('.'))?;
    let host = match host {
        // No other name is looked up: here and now it may have another address.
        "localhost" | "ip6-localhost" | "localhost6" if is_ipv6 => Host::Address(Ipv6Addr::LOCALHOST.into()),
        "localhost" | "localhost.localdomain" if !is_ipv6 => Host::Address(Ipv4Addr::LOCALHOST.into()),
        _ => host.parse().map_or_else(|_| Host::Name(host.into()), Host::Address),
    };
    Some(Endpoint { host, port: port.into() })
}
