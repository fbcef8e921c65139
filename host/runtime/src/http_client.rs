//! The settings that our requests over HTTP share.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use ureq::config::ConfigBuilder;
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::typestate::AgentScope;

use crate::tls;

/// It trusts the authorities in `ca`, or else the system's, and takes no proxy from the environment.
pub(crate) fn settings(ca: Option<&Path>, patience: Duration) -> Result<ConfigBuilder<AgentScope>> {
    let roots: Vec<_> = tls::authorities(ca)?.iter().map(|it| Certificate::from_der(it).to_owned()).collect();
    let tls =
        TlsConfig::builder().unversioned_rustls_crypto_provider(tls::provider()).root_certs(RootCerts::from(roots));
    Ok(ureq::Agent::config_builder().tls_config(tls.build()).proxy(None).timeout_global(Some(patience)))
}
