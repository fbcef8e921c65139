//! `[sip]`.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use mcx_settings::{Table, parsed_text};
use mcx_sip::Transport;
use mcx_syntax::uri::SipUri;
use serde::Deserialize;

use super::values::{existing_file, socket_address};
use crate::wit::Origin;

/// `[sip]`.
#[derive(Clone, Debug)]
pub struct Sip {
    /// Where the edge listens.
    pub listen: Vec<(Transport, SocketAddr)>,
    /// The SIP URI to which new requests go. Without one, they go where their Request-URI says.
    pub next_hop: Option<String>,
    /// The addresses whose P-Asserted-Identity counts.
    pub trusted: Vec<IpNet>,
    /// The SIP URI at which peers reach this node inside a dialog.
    pub contact: Option<String>,
    /// `[sip.tls]`.
    pub tls: Tls,
}

/// `[sip.tls]`. The files are PEM.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case", expecting = "a table")]
pub struct Tls {
    /// Our certificate and its chain.
    pub certificate: Option<PathBuf>,
    /// Its private key.
    pub key: Option<PathBuf>,
    /// The authorities that vouch for peers, in place of the system's.
    pub ca: Option<PathBuf>,
    /// A peer that connects must show a certificate from `ca`.
    pub client_certificates: bool,
}

impl Default for Sip {
    fn default() -> Self {
        let trusted = ["127.0.0.0/8", "::1/128"].iter().flat_map(|range| range.parse()).collect();
        Self { listen: Vec::new(), next_hop: None, trusted, contact: None, tls: Tls::default() }
    }
}

impl Sip {
    /// What a request from this address counts for.
    pub fn origin(&self, source: IpAddr) -> Origin {
        let is_trusted = self.trusted.iter().any(|range| range.contains(&source.to_canonical()));
        if is_trusted { Origin::Trusted } else { Origin::Untrusted }
    }

    /// A warning, if `trusted` is too wide to hold only servers.
    pub(crate) fn caution(&self) -> Option<String> {
        let wide =
            self.trusted.iter().find(|range| range.prefix_len() < if range.addr().is_ipv4() { 8 } else { 16 })?;
        Some(format!(
            "sip.trusted has {wide}, so whoever can reach this node may speak as any user; list only the SIP core and partners"
        ))
    }

    /// `contact`, or else the first address in `listen`.
    pub fn contact(&self) -> String {
        self.contact.clone().unwrap_or_else(|| match self.listen.first() {
            Some((Transport::Udp, address)) => format!("sip:{address}"),
            Some((transport, address)) => format!("sip:{address};transport={}", transport.name().to_lowercase()),
            None => "sip:127.0.0.1".into(),
        })
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct Keys {
    listen: Vec<Listen>,
    next_hop: Option<Hop>,
    trusted: Option<Vec<Range>>,
    contact: Option<Hop>,
    tls: Tls,
}

parsed_text! {
    Listen((Transport, SocketAddr)) = listen;
    Hop(String) = hop;
    Range(IpNet) = range;
}

pub(super) fn read(table: &mut Table, folder: &Path) -> Result<Sip> {
    let keys: Keys = table.read()?;
    let listen: Vec<_> = keys.listen.into_iter().map(|listen| listen.0).collect();
    let tls = Tls {
        certificate: existing_file(table, "tls.certificate", folder, keys.tls.certificate),
        key: existing_file(table, "tls.key", folder, keys.tls.key),
        ca: existing_file(table, "tls.ca", folder, keys.tls.ca),
        client_certificates: keys.tls.client_certificates,
    };
    let listens_for_tls = listen.iter().any(|(transport, _)| *transport == Transport::Tls);
    ensure!(tls.certificate.is_some() == tls.key.is_some(), "tls.certificate and tls.key go together");
    ensure!(!listens_for_tls || tls.certificate.is_some(), "listening for TLS needs tls.certificate and tls.key");
    ensure!(!tls.client_certificates || tls.ca.is_some(), "tls.client-certificates needs tls.ca");
    let trusted = match keys.trusted {
        Some(ranges) => ranges.into_iter().map(|range| range.0).collect(),
        None => Sip::default().trusted,
    };
    Ok(Sip { listen, next_hop: keys.next_hop.map(|hop| hop.0), trusted, contact: keys.contact.map(|hop| hop.0), tls })
}

fn listen(text: &str) -> Result<(Transport, SocketAddr)> {
    let (name, address) = text.split_once(':').unwrap_or_default();
    let transport =
        Transport::named(name).with_context(|| format!("{text:?} does not begin with udp:, tcp: or tls:"))?;
    Ok((transport, socket_address(address)?))
}

fn hop(text: &str) -> Result<String> {
    mcx_syntax::Uri::parse(text)?;
    let uri =
        SipUri::split(text).with_context(|| format!("{text:?} is not a SIP URI, such as \"sip:192.0.2.1:5060\""))?;
    ensure!(
        uri.parameter("transport").is_none_or(|name| Transport::named(name).is_some()),
        "its transport is not udp, tcp or tls"
    );
    Ok(text.to_owned())
}

fn range(text: &str) -> Result<IpNet> {
    let range = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    range.with_context(|| format!("{text:?} is not an IP address or a CIDR range"))
}
