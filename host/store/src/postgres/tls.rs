//! What each `sslmode` checks of the server, as libpq's manual has it ("SSL Support").

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::Result;
use tokio_postgres_rustls::MakeRustlsConnect;

use mcx_system::tls::{self, Names, Trust, Verifier};

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

pub(super) struct Tls {
    /// For a server on loopback.
    pub(super) local_mode: Mode,
    /// For any other. The two differ only if the URL has no `sslmode`.
    pub(super) network_mode: Mode,
    /// None means the system's authorities.
    pub(super) root: Option<PathBuf>,
    /// Our certificate and its key.
    pub(super) identity: Option<(PathBuf, PathBuf)>,
    pub(super) sends_name: bool,
}

impl Tls {
    /// It reads the files, so each new connection follows their renewal.
    pub(super) fn connector(&self, mode: Mode) -> Result<MakeRustlsConnect> {
        let trust = if mode >= Mode::VerifyCa { Some(Trust::of(self.root.as_deref())?) } else { None };
        let builder = Verifier::new(trust, if mode == Mode::VerifyFull { names_host } else { |_, _| true }).client()?;
        let mut config = match &self.identity {
            Some((certificate, key)) => tls::with_identity(builder, certificate, key)?,
            None => builder.with_no_client_auth(),
        };
        (config.enable_sni, config.alpn_protocols) = (self.sends_name, vec![b"postgresql".to_vec()]);
        Ok(MakeRustlsConnect::new(config))
    }
}

/// The common name counts only if no alternative name is of the host's kind. A wildcard stands for one label.
fn names_host(names: &Names, host: &str) -> bool {
    let matches = |name: &String| match (name.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, rest))) => domain.eq_ignore_ascii_case(rest),
        _ => name.eq_ignore_ascii_case(host),
    };
    let address = host.parse::<IpAddr>().ok();
    let has_its_kind = if address.is_some() { !names.addresses.is_empty() } else { !names.hosts.is_empty() };
    names.hosts.iter().chain(names.common.iter().filter(|_| !has_its_kind)).any(matches)
        || address.is_some_and(|address| names.addresses.contains(&address))
}
