//! The SIP headers that carry mission-critical meaning.

use std::sync::OnceLock;

use anyhow::{Context, Result};
use mcx_syntax::header::{self, Header, Headers, header};
use mcx_syntax::uri::percent_decode;

use crate::Service;

/// The only non-zero Expires of an affiliation (TS 24.282, 8.3.3.3).
pub const FOREVER: u64 = 4_294_967_295;

/// The warning for a request with a value that stays encrypted (TS 24.379 6.6.1.4).
pub const CANNOT_DECRYPT: &str = "140 unable to decrypt XML content";

/// The two Accept-Contact headers of a request for a service: its feature tag and its ICSI.
pub fn accept_contact(service: Service) -> [Header; 2] {
    static WRITTEN: [OnceLock<[Header; 2]>; 3] = [const { OnceLock::new() }; 3];
    let write = || {
        let icsi = service.names().icsi.replace(':', "%3A");
        [
            header("Accept-Contact", format!("*;+g.3gpp.{service};require;explicit")),
            header("Accept-Contact", format!("*;+g.3gpp.icsi-ref=\"{icsi}\";require;explicit")),
        ]
    };
    WRITTEN[service as usize].get_or_init(write).clone()
}

/// Whether an Accept-Contact header has the service's ICSI in a `g.3gpp.icsi-ref` feature tag.
pub fn accepts(headers: &[Header], service: Service) -> bool {
    headers.values("Accept-Contact").any(|value| {
        // Some clients leave out the semicolon before the tag, so it cannot be read as a parameter.
        percent_decode(&value).to_ascii_lowercase().split("g.3gpp.icsi-ref").skip(1).any(|after| {
            let list = after.trim_start().strip_prefix('=').unwrap_or_default().trim_start().trim_start_matches('"');
            lists_icsi(list.split(['"', ';']).next().unwrap_or_default(), service)
        })
    })
}

/// Whether a header such as P-Asserted-Service names the service.
pub fn names_service(headers: &[Header], name: &str, service: Service) -> bool {
    headers.values(name).any(|value| lists_icsi(&percent_decode(&value).to_ascii_lowercase(), service))
}

fn lists_icsi(list: &str, service: Service) -> bool {
    let names = service.names();
    let mut suffixes = list.split(',').filter_map(|item| item.trim().trim_matches('"').strip_prefix(names.icsi));
    suffixes.any(|suffix| suffix.is_empty() || names.icsi_suffixes.contains(&suffix))
}

/// The Expires header, in seconds, capped at [`FOREVER`].
pub fn expires(headers: &[Header]) -> Result<Option<u64>> {
    let seconds = |value: &str| header::number(value).context("Expires is not a number");
    headers.value("Expires").map(|value| Ok(seconds(&value)?.min(FOREVER))).transpose()
}

/// A Warning header (TS 24.282, 4.9). A 3GPP text begins with its three-digit code.
pub fn warning(host: &str, text: &str) -> Header {
    header("Warning", format!("399 {host} {}", header::quote(text)))
}

/// The text of each warning, with or without a host before it.
pub fn warnings(headers: &[Header]) -> Vec<String> {
    let text = |item: &String| Some(item.split_once('"')?.1.strip_suffix('"')?.replace("\\\"", "\""));
    headers.items("Warning").iter().filter_map(text).collect()
}
