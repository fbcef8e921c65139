//! The edge's TLS settings.

use std::sync::Arc;

use anyhow::{Context, Result};
use mcx_host::config::Tls;
use mcx_host::tls::{certificates, client, provider, roots};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use tokio_rustls::{TlsAcceptor, TlsConnector};

fn identity(tls: &Tls) -> Result<Option<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>> {
    let (Some(certificate), Some(key)) = (&tls.certificate, &tls.key) else { return Ok(None) };
    let private =
        PrivateKeyDer::from_pem_file(key).with_context(|| format!("cannot read the key in {}", key.display()))?;
    Ok(Some((certificates(certificate)?, private)))
}

pub(crate) fn acceptor(tls: &Tls) -> Result<TlsAcceptor> {
    let (chain, key) = identity(tls)?.context("listening for TLS needs sip.tls.certificate and sip.tls.key")?;
    let verifier = match tls.client_certificates {
        true => WebPkiClientVerifier::builder_with_provider(Arc::new(roots(tls.ca.as_deref())?), provider()).build()?,
        false => WebPkiClientVerifier::no_client_auth(),
    };
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key);
    Ok(Arc::new(config.context("sip.tls.key does not suit sip.tls.certificate")?).into())
}

pub(crate) fn connector(tls: &Tls) -> Result<TlsConnector> {
    let builder = client(tls.ca.as_deref())?;
    let config = match identity(tls)? {
        Some((chain, key)) => builder.with_client_auth_cert(chain, key)?,
        None => builder.with_no_client_auth(),
    };
    Ok(Arc::new(config).into())
}
