//! The configuration file. The host reads its own tables, and passes the others to the component.

mod changes;
mod finding;
mod grant;
mod interfaces;
mod limits;
mod reader;
mod sip;
mod tables;
mod tokens;
mod values;
mod webhooks;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mcx_settings::BINDING;

use crate::media::Media;
use crate::store::Location;
use crate::tokens::Tokens;
use crate::{Environment, System, files, tls};
use changes::StartValues;
pub use finding::{Faults, Finding};
pub(crate) use grant::Grant;
pub use interfaces::{Identity, Interfaces, Listener, Operator, Tiles};
pub use limits::Limits;
pub use mcx_sip::Transport;
pub use mcx_system::Timeouts;
pub use sip::{Sip, Tls};
pub use tables::Table;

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
    pub webhooks: Vec<mcx_webhooks::Receiver>,
    /// `[log]`.
    pub log: Log,
    pub(crate) tokens: Option<Arc<Tokens>>,
    /// What the component reads: the file's text, with the host's own keys and tables blanked.
    pub settings: Arc<str>,
    settings_without_bindings: Arc<str>,
    /// The component's tables, but for the [`Config::bindings`].
    pub tables: Vec<Table>,
    pub(crate) start_values: StartValues,
    pub(crate) grants: Vec<Grant>,
    /// A moment before the file was read.
    pub(crate) read_at: u64,
}

/// `[log]`.
#[derive(Clone, Debug)]
pub struct Log {
    /// The least that is logged.
    pub level: tracing::Level,
    /// One JSON object for each line, in place of text.
    pub json: bool,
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
        let skipped: &[&str] = if wants_http { &[BINDING] } else { &[BINDING, "admin", "lmr", "operator"] };
        let (config, findings) = Self::read_without(file, skipped)?;
        Faults::unless_none(findings).map(|_| config)
    }

    /// The same without the `[[binding]]` tables, which are most of a large site's. It serves a host that will neither
    /// load the site nor try out a component.
    pub fn without_bindings(&self) -> Self {
        Self { settings: self.settings_without_bindings.clone(), ..self.clone() }
    }

    /// What is allowed, but may not be meant.
    pub(crate) fn cautions(&self) -> Vec<String> {
        let mut cautions: Vec<_> = self.store.caution().map(|cause| cause.to_string()).into_iter().collect();
        cautions.extend(self.sip.caution());
        cautions.extend(self.tokens.iter().flat_map(|tokens| tokens.cautions()));
        // That is no fault, or the last operator could not be withdrawn.
        if self.interfaces.admin_lacks_token && self.interfaces.operators.is_empty() {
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
        let (config, faults) = reader::read(&file, &text, skipped).map_err(|it| fault(it.line, it.cause))?;
        let findings = faults.into_iter().map(|it| Finding::fault(&file, it.line, it.cause)).collect();
        Ok((Config { read_at, ..config }, findings))
    }
}
