//! The configuration file. The host reads its own tables, and passes the others to the component.

mod changes;
mod interfaces;
mod keys;
mod tables;
mod webhooks;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ipnet::IpNet;

use crate::media::Media;
use crate::standing::Grant;
use crate::store::Location;
use crate::tokens::Tokens;
use crate::wit::{Origin, Table};
use crate::{Environment, Faults, Finding, System, files, tls, webhook};
use changes::StartValues;
pub use interfaces::{Identity, Interfaces, Listener, Operator, Tiles};
pub use mcx_system::Timeouts;

/// A site's `mcx.toml`. Its paths are absolute.
#[derive(Clone)]
pub struct Config {
    /// The file itself.
    pub file: PathBuf,
    /// `documents`.
    pub documents: PathBuf,
    /// `store`.
    pub store: Location,
    /// `plugin.cache`: the folder for compiled components. An empty path keeps none.
    pub cache: PathBuf,
    /// `[sip]`.
    pub sip: Sip,
    /// `[limits]`.
    pub limits: Limits,
    /// `[timeouts]`.
    pub timeouts: Timeouts,
    /// `dns.servers`: the edge asks these, in place of the system's.
    pub dns_servers: Vec<SocketAddr>,
    /// `[media]`.
    pub media: Media,
    /// `[admin]`.
    pub admin: Option<Listener>,
    /// `[lmr]`.
    pub lmr: Option<Listener>,
    /// The rest of `[admin]` and `[lmr]`, and each `[[operator]]`.
    pub interfaces: Interfaces,
    /// Each `[[webhook]]`.
    pub webhooks: Vec<webhook::Receiver>,
    /// `[log]`.
    pub log: Log,
    pub(crate) tokens: Option<Arc<Tokens>>,
    /// The tables that the host does not read itself.
    pub tables: Vec<Table>,
    pub(crate) start_values: StartValues,
    pub(crate) grants: Vec<Grant>,
    /// A moment before the file was read.
    pub(crate) read_at: u64,
}

pub use mcx_sip::Transport;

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
#[derive(Clone, Debug, Default)]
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

/// `[limits]`.
#[derive(Clone, Debug)]
pub struct Limits {
    /// The component's instructions in one event, roughly.
    pub fuel: u64,
    /// The component's memory.
    pub memory_bytes: usize,
    /// One SIP message.
    pub message_bytes: usize,
    /// The connections that the edge accepts.
    pub connections: usize,
    /// How long a connection may stay silent.
    pub idle_seconds: u64,
    /// The requests that may wait for the component in the edge.
    pub queue: usize,
}

/// `[log]`.
#[derive(Clone, Debug)]
pub struct Log {
    /// The least that is logged.
    pub level: tracing::Level,
    /// One JSON object for each line, in place of text.
    pub json: bool,
}

impl Default for Sip {
    fn default() -> Self {
        let trusted = ["127.0.0.0/8", "::1/128"].iter().flat_map(|range| range.parse()).collect();
        Self { listen: Vec::new(), next_hop: None, trusted, contact: None, tls: Tls::default() }
    }
}

impl Default for Limits {
    fn default() -> Self {
        let (memory_bytes, message_bytes) = (128 << 20, 256 << 10);
        Self { fuel: 2_000_000_000, memory_bytes, message_bytes, connections: 1000, idle_seconds: 600, queue: 10_000 }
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

impl Config {
    /// Reads the file. The component's tables are checked when a host loads the site.
    pub fn load(file: &Path) -> Result<Self, Faults> {
        let (config, findings) = Self::read(file)?;
        Faults::unless_none(findings).map(|_| config)
    }

    /// Those who must be able to read what a command writes for this site.
    pub fn readers(&self) -> files::Readers {
        match &self.store {
            Location::Sqlite(store) => files::Readers::of_site(&self.file, store),
            Location::Postgres(_) => files::Readers::of_file(&self.file),
        }
    }

    /// Without the bindings, and without the HTTP interfaces' tables unless it `wants_http`.
    pub(crate) fn load_for_a_running_process(file: &Path, wants_http: bool) -> Result<Self, Faults> {
        let skipped: &[&str] = if wants_http { &["binding"] } else { &["binding", "admin", "lmr", "operator"] };
        let (config, findings) = Self::read_without(file, skipped)?;
        Faults::unless_none(findings).map(|_| config)
    }

    /// The same without the `[[binding]]` tables, which are most of a large site's. It serves a host that will neither
    /// load the site nor try out a component.
    pub fn without_bindings(&self) -> Self {
        let Self { file, documents, store, cache, sip, limits, timeouts, dns_servers, media, admin, lmr, .. } = self;
        Self {
            file: file.clone(),
            documents: documents.clone(),
            store: store.clone(),
            cache: cache.clone(),
            sip: sip.clone(),
            limits: limits.clone(),
            timeouts: *timeouts,
            dns_servers: dns_servers.clone(),
            media: media.clone(),
            admin: admin.clone(),
            lmr: lmr.clone(),
            interfaces: self.interfaces.clone(),
            webhooks: self.webhooks.clone(),
            log: self.log.clone(),
            tokens: self.tokens.clone(),
            start_values: self.start_values.clone(),
            grants: self.grants.clone(),
            read_at: self.read_at,
            tables: self.tables.iter().filter(|table| table.name != "binding").cloned().collect(),
        }
    }

    /// What is allowed, but may not be meant.
    pub(crate) fn cautions(&self) -> Vec<String> {
        let mut cautions: Vec<_> = self.store.caution().map(|cause| cause.to_string()).into_iter().collect();
        cautions.extend(self.sip.caution());
        cautions.extend(self.tokens.iter().flat_map(|tokens| tokens.cautions()));
        if self.interfaces.admin_is_closed {
            cautions.push("[admin] has no token and there is no [[operator]], so nobody can use it".into());
        }
        cautions
    }

    /// The faults in the TLS files. Only a server needs the private keys, so they are not read with the rest.
    pub(crate) fn certificate_faults(&self) -> Vec<Finding> {
        let Tls { certificate, key, ca, .. } = self.sip.tls.clone();
        let sip = certificate.zip(key).map(|(certificate, key)| Identity { certificate, key });
        let mut errors = Vec::new();
        for (table, own) in [("sip", &sip), ("admin", &self.interfaces.admin_tls), ("lmr", &self.interfaces.lmr_tls)] {
            errors.extend(own.as_ref().and_then(|own| own.server().err()).map(|it| format!("{table}.tls: {it:#}")));
        }
        errors.extend(ca.and_then(|ca| tls::Trust::of(Some(&ca)).err()).map(|it| format!("sip.tls.ca: {it:#}")));
        errors.into_iter().map(|cause| Finding::fault(&self.file, 0, cause)).collect()
    }

    pub(crate) fn receiver_keys(&self) -> Vec<String> {
        self.webhooks.iter().map(|receiver| receiver.key.clone()).collect()
    }

    /// As much as can be read, and the faults in the rest.
    pub(crate) fn read(file: &Path) -> Result<(Self, Vec<Finding>), Faults> {
        Self::read_without(file, &[])
    }

    fn read_without(file: &Path, skipped: &[&str]) -> Result<(Self, Vec<Finding>), Faults> {
        let read_at = System.now();
        let fault = |line, cause: String| Faults(vec![Finding::fault(file, line, cause)]);
        let unreadable =
            |error: std::io::Error| fault(0, format!("cannot read the configuration: {}", files::advice(&error)));
        let bytes = std::fs::read(file).map_err(unreadable)?;
        let text = mcx_syntax::text::decode(&bytes, None).map_err(|error| fault(0, error.to_string()))?;
        // Kamailio changes its working folder when it becomes a daemon.
        let file = std::path::absolute(file).map_err(unreadable)?;
        let (mut tables, mut faults) =
            tables::parse(&text, !skipped.contains(&"binding")).map_err(|(line, cause)| fault(line, cause))?;
        tables.retain(|table| !skipped.contains(&table.name.as_str()));
        let config = Config { read_at, ..keys::read(&file, tables, &mut faults) };
        Ok((config, faults.into_iter().map(|(line, cause)| Finding::fault(&file, line, cause)).collect()))
    }
}
