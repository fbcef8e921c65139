//! Reads what ngrep prints: plain, or with `-W byline`, `-W single` or `-W none`, with or without `-q` and `-t`.

use anyhow::{Result, bail};

use super::fragments::{self, Later, Role};
use super::{endpoint, indent, time};
use crate::packet::{Packet, Transport};
use crate::{Endpoint, Form, Host, PacketInfo, Place, framing, starts};

/// A row that is wider than this was never wrapped.
const MAX_COLUMNS: usize = 1000;

/// A line such as "T 2026/01/31 14:00:00.1 192.0.2.1:5060 -> 192.0.2.2:5060 [AP] #4".
struct Heading<'a> {
    /// None for a protocol other than UDP and TCP.
    transport: Option<Transport>,
    seen: PacketInfo,
    fragment: Option<Fragment<'a>>,
    /// With `-W single`, the payload.
    rest: &'a str,
}

/// A word such as "+27028@1256:493".
struct Fragment<'a> {
    id: &'a str,
    offset: usize,
    length: usize,
}

/// Which of ngrep's forms the lines have, if any.
pub(super) fn form(lines: &[&str]) -> Result<Option<Form>> {
    let mut has_headings = false;
    for (index, line) in lines.iter().enumerate() {
        let heading = heading(line, index + 1);
        if heading.is_some() && lines.get(index + 1).is_some_and(|next| is_hexadecimal(next)) {
            bail!("line {} is a hexadecimal dump; run ngrep without -x, or give the pcap file", index + 2);
        }
        has_headings |= heading.is_some();
    }
    let has_dotted_via = |line: &&str| line.contains(" SIP/2.0..") || line.contains("..Via: SIP/2.0/");
    let is_by_line = |line: &&str| line.trim_end().ends_with(" SIP/2.0.");
    let is_undotted = |line: &&str| line.trim_end().ends_with(" SIP/2.0") || line.trim_end().ends_with("\\n");
    let is_whole_line = |pair: &[&str]| pair[1].contains(": ") && !pair[1].contains("..");
    Ok(if lines.iter().any(has_dotted_via) {
        Some(Form::Ngrep)
    } else if !has_headings || lines.windows(2).any(|pair| is_undotted(&pair[0]) && is_whole_line(pair)) {
        None
    } else if lines.windows(2).any(|pair| is_by_line(&pair[0]) && !pair[1].trim_start().starts_with('.')) {
        Some(Form::NgrepByLine)
    } else {
        lines.iter().any(|line| line.starts_with("  ") && line.contains("..")).then_some(Form::Ngrep)
    })
}

pub(super) fn packets(lines: &[&str], form: Form) -> Vec<Packet> {
    let mut headings: Vec<_> =
        lines.iter().enumerate().filter_map(|(index, line)| Some((index + 1, heading(line, index + 1)?))).collect();
    // People also copy a payload without the line above it.
    let first_heading = headings.first().map_or(lines.len(), |(number, _)| number - 1);
    if let Some(index) = lines[..first_heading].iter().position(|line| starts::opens(line.as_bytes())) {
        let seen = PacketInfo::at_line(index + 1);
        headings.insert(0, (index, Heading { transport: Some(Transport::Datagram), seen, fragment: None, rest: "" }));
    }
    let ends: Vec<_> = headings.iter().skip(1).map(|(number, _)| number - 1).chain([lines.len()]).collect();
    let margin = (headings.iter().filter_map(|(start, _)| lines.get(*start)))
        .find(|line| starts::opens(line.as_bytes()))
        .map_or(if form == Form::Ngrep { 2 } else { 0 }, |line| indent(line));
    let width = width(headings.iter().zip(&ends).flat_map(|((start, _), end)| rows(&lines[*start..*end], margin)));
    let mut printed = Vec::new();
    for ((start, Heading { transport, seen, fragment, rest }), end) in headings.into_iter().zip(ends) {
        let Some(transport) = transport else { continue };
        let mut packet = Packet::new(seen, transport, rest.into());
        let own = &lines[start..end];
        if form == Form::NgrepByLine {
            packet.payload = by_line(own, margin, end < lines.len());
        } else if rest.is_empty() {
            (packet.payload, packet.padding) = unwrapped(own, margin, width);
        }
        let role = match fragment {
            _ if transport != Transport::Datagram => Role::Whole,
            Some(Fragment { id, offset: 0, .. }) => Role::First { id: Some(id.into()) },
            Some(Fragment { id, offset, length }) => {
                let hidden = length.saturating_sub(packet.payload.len()).min(packet.padding);
                packet.payload.extend(b" ".repeat(hidden));
                Role::Later(Later { id: id.into(), offset: Some(offset), is_last: false })
            }
            // ngrep does not mark the first fragment of IPv4.
            None if framing::is_cut_short(&packet.payload, form) => Role::First { id: None },
            None => Role::Whole,
        };
        printed.push((packet, role));
    }
    fragments::join(printed, form)
}

fn heading(line: &str, number: usize) -> Option<Heading<'_>> {
    let (before, after) = line.split_once(" -> ")?;
    let words: Vec<_> = before.split_whitespace().collect();
    let [protocol, times @ .., source] = &words[..] else { return None };
    let transport = match protocol.trim_start_matches('#') {
        "U" => Some(Transport::Datagram),
        "T" => Some(Transport::Segment(None)),
        "I" | "G" | "?" => None,
        _ => return None,
    };
    let (destination, mut rest) = after.split_once(' ').unwrap_or((after, ""));
    let mut take = |is_wanted: &dyn Fn(&str) -> bool| {
        let (word, others) = rest.split_once(' ').unwrap_or((rest, ""));
        if !is_wanted(word) {
            return None;
        }
        rest = others;
        Some(word)
    };
    take(&|word| word.starts_with('[') && word.ends_with(']'));
    take(&|word| transport.is_none() && word.contains(':'));
    let fragment = take(&|word| fragment(word).is_some()).and_then(fragment);
    take(&|word| word.strip_prefix('#').is_some_and(|count| count.parse::<u64>().is_ok()));
    let has_no_ports = transport.is_none() || fragment.as_ref().is_some_and(|fragment| fragment.offset > 0);
    let end = |word: &str| match word.parse() {
        Ok(address) if has_no_ports => Some(Endpoint { host: Host::Address(address), port: String::new() }),
        _ => endpoint(word),
    };
    let seen = PacketInfo {
        place: Place::Line(number),
        time: time(times),
        source: Some(end(source)?),
        destination: Some(end(destination)?),
    };
    Some(Heading { transport, seen, fragment, rest: if rest.trim().is_empty() { "" } else { rest } })
}

fn fragment(word: &str) -> Option<Fragment<'_>> {
    let (id, place) = word.trim_start_matches('+').split_once('@')?;
    let (offset, length) = place.split_once(':')?;
    Some(Fragment { id, offset: offset.parse().ok()?, length: length.parse().ok()? })
}

fn is_hexadecimal(line: &str) -> bool {
    let is_byte = |word: &&str| word.len() == 2 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    line.split_whitespace().take_while(is_byte).count() >= 16
}

/// What ngrep prints between packets and at its end: a mark for each packet, "exit", and its counts.
fn is_ngreps_own(line: &str) -> bool {
    let text = line.trim().trim_start_matches('#').trim_start_matches("^C");
    let is_count = text.contains(" received, ") && (text.ends_with(" dropped") || text.ends_with(" matched"));
    !line.trim().is_empty() && (text.is_empty() || text == "exit" || is_count)
}

fn by_line(lines: &[&str], margin: usize, is_followed: bool) -> Vec<u8> {
    let own = match lines.iter().position(|line| is_ngreps_own(line)) {
        Some(end) => &lines[..end],
        // With -q, an empty line comes before each heading.
        None if is_followed => {
            lines.split_last().filter(|(last, _)| last.trim().is_empty()).map_or(lines, |(_, own)| own)
        }
        None => lines,
    };
    let own: Vec<_> = own.iter().map(|line| &line[margin.min(indent(line))..]).collect();
    own.join("\n").into_bytes()
}

/// The lines of the plain form that show a payload, without their margin.
fn rows<'a>(lines: &[&'a str], margin: usize) -> Vec<&'a [u8]> {
    let is_row =
        |line: &&&str| line.trim().is_empty() || (indent(line) >= margin && !(margin == 0 && is_ngreps_own(line)));
    lines.iter().take_while(is_row).map(|line| &line.as_bytes()[margin.min(indent(line))..]).collect()
}

/// Where ngrep wrapped. Editors drop the spaces at the end of a row, and a single longer row was edited.
fn width<'a>(rows: impl Iterator<Item = &'a [u8]>) -> usize {
    let mut widths: Vec<_> =
        rows.map(|row| row.trim_ascii_end().len()).filter(|width| (1..=MAX_COLUMNS).contains(width)).collect();
    widths.sort_unstable_by(|one, other| other.cmp(one));
    let repeated = widths.windows(2).take(3).find(|pair| pair[0] == pair[1]);
    repeated.unwrap_or(&widths).first().copied().unwrap_or(0)
}

/// The payload of the plain form, and the number of spaces after it.
fn unwrapped(lines: &[&str], margin: usize, width: usize) -> (Vec<u8>, usize) {
    let rows = rows(lines, margin);
    let Some(last) = rows.iter().rposition(|row| !row.trim_ascii().is_empty()) else { return (Vec::new(), 0) };
    let mut payload = Vec::new();
    for row in &rows[..last] {
        let row = &row[..row.len().min(width.max(row.trim_ascii_end().len()))];
        payload.extend(row);
        payload.extend(b" ".repeat(width.saturating_sub(row.len())));
    }
    let end = if margin == 0 && last == 0 { rows[last] } else { rows[last].trim_ascii_end() };
    payload.extend(end);
    (payload, width.saturating_sub(end.len()))
}
