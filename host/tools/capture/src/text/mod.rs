//! Tells the text forms apart, and holds what their readers share.

mod copied;
mod fragments;
mod ngrep;
mod tcpdump;
mod tshark;

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, ensure};
use mcx_syntax::text::decode;

use crate::packet::Packet;
use crate::{Endpoint, Form, Time, starts};

pub(crate) fn packets(bytes: &[u8], warnings: &mut Vec<String>) -> Result<(Form, Vec<Packet>)> {
    let text = decode(bytes, None)?;
    let before_sip = &text.as_bytes()[..starts::find(text.as_bytes()).unwrap_or(text.len())];
    ensure!(
        !before_sip.iter().take(512).any(|byte| (1..=6).contains(byte)),
        "it holds no SIP request that can be read: it is not text, pcap or pcapng; save it as pcapng in Wireshark"
    );
    ensure!(
        !text.contains("Request-Line:") || mcx_syntax::capture::read(&text).is_ok(),
        "this is Wireshark's tree; give the capture file itself, or copy the text of Follow > UDP or TCP Stream"
    );
    let lines = lines(&text);
    if lines.iter().any(|line| tcpdump::is_heading(line)) {
        return Ok((Form::Tcpdump, tcpdump::packets(&unpadded(&lines), warnings)?));
    }
    if let Some(form) = ngrep::form(&lines)? {
        return Ok((form, ngrep::packets(&unpadded(&lines), form)));
    }
    Ok((Form::Copied, tshark::packets(&lines).unwrap_or_else(|| copied::packets(&lines))))
}

/// The lines, whichever system saved them, without the indentation that they all share.
fn lines(text: &str) -> Vec<&str> {
    let end = if text.contains('\n') { '\n' } else { '\r' };
    let lines = text.split_terminator(end).map(|line| line.trim_end_matches('\r'));
    let shared = lines.clone().filter(|line| !line.trim().is_empty()).map(indent).min().unwrap_or(0);
    lines.map(|line| &line[shared.min(indent(line))..]).collect()
}

/// A terminal may add spaces to the lines that are copied from it. On the wire, few lines end in one.
fn unpadded<'a>(lines: &[&'a str]) -> Vec<&'a str> {
    let padded = lines.iter().filter(|line| line.ends_with([' ', '\t'])).count();
    let is_padded = padded > 2 && padded * 4 > lines.len();
    lines.iter().map(|line| if is_padded { line.trim_end() } else { line }).collect()
}

fn indent(line: &str) -> usize {
    line.len() - line.trim_start_matches([' ', '\t']).len()
}

/// The time of day among these words, with the date before it if there is one.
fn time(words: &[&str]) -> Option<Time> {
    let consists_of = |word: &str, marks: &[char]| word.chars().all(|c| c.is_ascii_digit() || marks.contains(&c));
    let is_clock = |word: &&str| word.len() <= 18 && word.matches(':').count() == 2 && consists_of(word, &[':', '.']);
    let is_date = |word: &&str| word.len() == 10 && word.contains(['/', '-']) && consists_of(word, &['/', '-']);
    let at = words.iter().position(is_clock)?;
    let from = at - usize::from(words[..at].last().is_some_and(is_date));
    Some(Time::Printed(words[from..=at].join(" ")))
}

/// An address and a port. ngrep and sngrep put no brackets around IPv6.
fn endpoint(word: &str) -> Option<Endpoint> {
    let unbracketed = || {
        let (address, port) = word.rsplit_once(':')?;
        Some(SocketAddr::new(address.parse::<IpAddr>().ok()?, port.parse().ok()?))
    };
    word.parse().ok().or_else(unbracketed).map(Endpoint::from)
}
