//! What each `sslmode` checks of the server, as libpq's manual has it ("SSL Support").

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use mcx_system::tls::{self, Names, Trust, Verifier};
use tokio_postgres_rustls::MakeRustlsConnect;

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
    sends_name: bool,
}

impl Tls {
    /// Takes its parameters out of a URL's.
    pub(super) fn take_from(parameters: &mut BTreeMap<String, String>) -> Result<Self> {
        let stated = match parameters.remove("sslmode").as_deref() {
            None => None,
            Some("disable") => Some(Mode::Disable),
            Some("allow") => Some(Mode::Allow),
            Some("prefer") => Some(Mode::Prefer),
            Some("require") => Some(Mode::Require),
            Some("verify-ca") => Some(Mode::VerifyCa),
            Some("verify-full") => Some(Mode::VerifyFull),
            Some(_) => bail!("sslmode must be one of: disable, allow, prefer, require, verify-ca, verify-full"),
        };
        let root = parameters.remove("sslrootcert");
        let mode = match (stated, root.as_deref()) {
            (None, Some("system")) | (Some(Mode::VerifyFull), _) => Mode::VerifyFull,
            (_, Some("system")) => bail!("sslrootcert=system needs sslmode=verify-full"),
            (Some(Mode::Disable), Some(_)) => bail!("sslrootcert contradicts sslmode=disable"),
            // libpq would go on in plain text if the certificate failed under `prefer` or `allow`.
            (_, Some(_)) => Mode::VerifyCa,
            // Anyone can have a certificate from one of the system's authorities, so the name must count.
            (Some(Mode::VerifyCa), None) => Mode::VerifyFull,
            (mode, None) => mode.unwrap_or(Mode::Prefer),
        };
        let certificate = parameters.remove("sslcert").map(PathBuf::from);
        let key = parameters.remove("sslkey").map(PathBuf::from);
        ensure!(certificate.is_some() == key.is_some(), "sslcert and sslkey go together");
        let sends_name = match parameters.remove("sslsni").as_deref() {
            None | Some("1") => true,
            Some("0") => false,
            Some(_) => bail!("sslsni must be 0 or 1"),
        };
        Ok(Self {
            local_mode: mode,
            // libpq's default is `prefer`, but the store holds keys and positions.
            network_mode: if stated.is_some() { mode } else { Mode::VerifyFull },
            root: root.filter(|root| root != "system").map(PathBuf::from),
            identity: certificate.zip(key),
            sends_name,
        })
    }

    /// It reads the files, so each new connection follows their renewal.
    pub(super) fn connector(&self, mode: Mode) -> Result<MakeRustlsConnect> {
        let trust = if mode >= Mode::VerifyCa { Some(Trust::of(self.root.as_deref())?) } else { None };
        let builder = Verifier::new(trust, if mode == Mode::VerifyFull { names_host } else { |_, _| true }).client()?;
        let mut config = match &self.identity {
            Some((certificate, key)) => tls::with_identity(builder, certificate, key)?,
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = self.sends_name;
        config.alpn_protocols = vec![b"postgresql".to_vec()];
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
