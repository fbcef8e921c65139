//! Requests as people copy them from sngrep, ngrep or Wireshark.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, bail, ensure};

use crate::Message;

/// The source in a capture tool's line above a message, such as "2026/01/31 14:00:00.1 192.0.2.1:5060 -> 192.0.2.2:5060".
fn captured_source(line: &str) -> Option<IpAddr> {
    let (before, after) = line.split_once(" -> ")?;
    after.split_whitespace().next()?.parse::<SocketAddr>().ok()?;
    Some(before.split_whitespace().last()?.parse::<SocketAddr>().ok()?.ip())
}

/// The first request in a capture, and its source if the capture shows it.
///
/// Copying changes line ends, so Content-Length counts for nothing.
pub fn read(text: &str) -> Result<(Message, Option<IpAddr>)> {
    let lines: Vec<_> = text.lines().collect();
    let is_request_line = |line: &&str| matches!(line.split_whitespace().collect::<Vec<_>>()[..], [_, uri, version] if uri.contains(':') && version.starts_with("SIP/2.0"));
    let Some(start) = lines.iter().position(is_request_line) else {
        ensure!(
            !text.contains("Request-Line:"),
            "this is Wireshark's tree; copy the text of Follow > UDP or TCP Stream"
        );
        bail!("it holds no SIP request");
    };
    let indent = &lines[start][..lines[start].len() - lines[start].trim_start().len()];
    // ngrep shows a carriage return as a dot, and some tools spell the line end out.
    let ending = lines[start].trim_end().rsplit_once("SIP/2.0").unwrap_or_default().1;
    let is_another = |line: &str| captured_source(line).is_some() || line.trim_start().starts_with("SIP/2.0 ");
    let nests_sip = text.to_ascii_lowercase().contains("message/sip");
    let own = lines[start + 1..]
        .iter()
        .take_while(|line| if nests_sip { captured_source(line).is_none() } else { !is_another(line) });
    let clean = |line: &&str| {
        let line = line.strip_prefix(indent).unwrap_or(line);
        line.strip_suffix(ending).unwrap_or(line).to_owned() + "\r\n"
    };
    let mut text: String = [&lines[start]].into_iter().chain(own).map(clean).collect();
    // In a followed stream, the response begins where the body ends.
    text.truncate(
        text.find("SIP/2.0 ").filter(|&at| !nests_sip && text[..at].ends_with(['>', '-'])).unwrap_or(text.len()),
    );
    let mut message = Message::parse_nested(text.as_bytes())?;
    message.body.truncate(message.body.trim_ascii_end().len());
    Ok((message, lines[..start].iter().rev().find_map(|line| captured_source(line))))
}
