//! The edge's TLS settings, and whom a peer's certificate names (RFC 5922).

use std::sync::Arc;

use anyhow::{Context, Result};
use mcx_host::config::Tls;
use mcx_host::files::Watched;
use mcx_host::tls::{Names, provider, roots, server, with_identity};
use mcx_syntax::uri::SipUri;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// Certificates are renewed by replacing their files.
pub(crate) fn watched<T: 'static>(tls: &Tls, make: fn(&Tls) -> Result<T>) -> Result<Watched<T>> {
    let (files, tls) = ([&tls.certificate, &tls.key, &tls.ca].into_iter().flatten().cloned().collect(), tls.clone());
    Watched::new(files, move || make(&tls))
}

pub(crate) fn acceptor(tls: &Tls) -> Result<TlsAcceptor> {
    let identity = tls.certificate.as_ref().zip(tls.key.as_ref());
    let (certificate, key) = identity.context("listening for TLS needs sip.tls.certificate and sip.tls.key")?;
    let verifier = match tls.client_certificates {
        true => WebPkiClientVerifier::builder_with_provider(Arc::new(roots(tls.ca.as_deref())?), provider()).build()?,
        false => WebPkiClientVerifier::no_client_auth(),
    };
    Ok(Arc::new(server(verifier, certificate, key)?).into())
}

pub(crate) fn connector(tls: &Tls) -> Result<TlsConnector> {
    let verifier =
        Verifier { roots: roots(tls.ca.as_deref())?, algorithms: provider().signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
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

#[derive(Debug)]
struct Verifier {
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

type Signed = Result<HandshakeSignatureValid, rustls::Error>;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        domain: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let parsed = ParsedCertificate::try_from(own)?;
        verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, chain, now, self.algorithms.all)?;
        let is_named = names_domain(&Names::of(own), &domain.to_str());
        is_named.then(ServerCertVerified::assertion).ok_or(CertificateError::NotValidForName.into())
    }

    fn verify_tls12_signature(&self, message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        verify_tls12_signature(message, own, signed, &self.algorithms)
    }

    fn verify_tls13_signature(&self, message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        verify_tls13_signature(message, own, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
