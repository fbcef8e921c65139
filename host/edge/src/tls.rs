//! The edge's TLS settings, and whom a peer's certificate names (RFC 5922).

use std::sync::Arc;

use anyhow::{Context, Result};
use mcx_host::config::Tls;
use mcx_host::files::Watched;
use mcx_host::tls::{ClientVerifier, Names, Trust, Verifier, server, with_identity};
use mcx_syntax::uri::SipUri;
use rustls::server::NoClientAuth;
use rustls::server::danger::ClientCertVerifier;
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// Certificates are renewed by replacing their files.
pub(crate) fn watched<T: 'static>(tls: &Tls, make: fn(&Tls) -> Result<T>) -> Result<Watched<T>> {
    let files = [&tls.certificate, &tls.key, &tls.ca].into_iter().flatten().cloned().collect();
    let tls = tls.clone();
    Watched::new(files, move || make(&tls))
}

pub(crate) fn acceptor(tls: &Tls) -> Result<TlsAcceptor> {
    let identity = tls.certificate.as_ref().zip(tls.key.as_ref());
    let (certificate, key) = identity.context("listening for TLS needs sip.tls.certificate and sip.tls.key")?;
    let verifier: Arc<dyn ClientCertVerifier> = match tls.client_certificates {
        true => Arc::new(ClientVerifier::new(Trust::of(tls.ca.as_deref())?)),
        false => Arc::new(NoClientAuth),
    };
    Ok(Arc::new(server(verifier, certificate, key)?).into())
}

pub(crate) fn connector(tls: &Tls) -> Result<TlsConnector> {
    let builder = Verifier::new(Some(Trust::of(tls.ca.as_deref())?), names_domain).client()?;
    let config = match tls.certificate.as_ref().zip(tls.key.as_ref()) {
        Some((certificate, key)) => with_identity(builder, certificate, key)?,
        None => builder.with_no_client_auth(),
    };
    Ok(Arc::new(config).into())
}

/// 7.1 and 7.2: SIP URIs without a user, else DNS names, else the common name. No wildcard and no suffix matches.
fn names_domain(names: &Names, domain: &str) -> bool {
    let uris = names.uris.iter().filter_map(|uri| SipUri::split(uri)).filter(|uri| !uri.secure && uri.user.is_none());
    let mut identities: Vec<_> = uris.map(|uri| uri.host).collect();
    if identities.is_empty() {
        identities.extend(names.hosts.iter().map(String::as_str));
    }
    if !names.has_alternatives {
        identities.extend(names.common.as_deref());
    }
    identities.iter().any(|identity| identity.eq_ignore_ascii_case(domain.trim_end_matches('.')))
        || domain.parse().is_ok_and(|address| names.addresses.contains(&address))
}
