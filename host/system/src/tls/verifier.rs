//! A [`Trust`] in the two forms that rustls asks for: to check a server, and to check a client.

use std::sync::Arc;

use anyhow::Result;
use rustls::client::WantsClientCert;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
};
use x509_cert::der::Encode;

use super::causes::{quoted, refusal};
use super::trust::{Peer, algorithms, decode, has_signed};
use super::{Names, Trust, provider};

/// How many of a certificate's names a refusal shows.
const NAMES_SHOWN: usize = 5;

type Signed = Result<HandshakeSignatureValid, Error>;

/// Checks a server's certificate.
#[derive(Debug)]
pub struct Verifier {
    trust: Option<Trust>,
    names_host: fn(&Names, &str) -> bool,
}

impl Verifier {
    /// Without a `trust`, any issuer will do. `names_host` is the protocol's rule for the name that was dialled.
    pub fn new(trust: Option<Trust>, names_host: fn(&Names, &str) -> bool) -> Self {
        Self { trust, names_host }
    }

    /// The start of the settings of a client that checks so.
    pub fn client(self) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(self)))
    }
}

fn misnamed(names: &Names, host: &str) -> Error {
    let addresses = names.addresses.iter().map(ToString::to_string);
    let mut all: Vec<_> = names.uris.iter().chain(&names.hosts).cloned().chain(addresses).take(NAMES_SHOWN).collect();
    if all.is_empty() {
        all.extend(names.common.clone());
    }
    let all: Vec<_> = all.iter().map(|name| quoted(name)).collect();
    let others = if all.is_empty() { "no host".to_owned() } else { all.join(", ") };
    refusal(format!("its certificate does not name {host}; it names {others}"))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        host: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(trust) = &self.trust {
            trust.verify(Peer::Server, own, chain, now)?;
        }
        let names = Names::of(own);
        let host = host.to_str();
        if !(self.names_host)(&names, &host) {
            return Err(misnamed(&names, &host));
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        verify_tls12(message, own, signed)
    }

    fn verify_tls13_signature(&self, message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        verify_tls13(message, own, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        algorithms().supported_schemes()
    }
}

/// Demands a certificate of each client, and checks it.
#[derive(Debug)]
pub struct ClientVerifier {
    trust: Trust,
    /// A client chooses among its certificates by these.
    subjects: Vec<DistinguishedName>,
}

impl ClientVerifier {
    /// It takes the clients that `trust` vouches for, whatever their names.
    pub fn new(trust: Trust) -> Self {
        Self { subjects: trust.subjects().map(DistinguishedName::from).collect(), trust }
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.subjects
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.trust.verify(Peer::Client, own, chain, now).map(|()| ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        verify_tls12(message, own, signed)
    }

    fn verify_tls13_signature(&self, message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        verify_tls13(message, own, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        algorithms().supported_schemes()
    }
}

/// The peer's proof that it has its certificate's key. rustls's own functions would refuse a certificate of version 1.
fn verify_tls12(message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
    let schemes = algorithms().mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
    if !has_signed(&decode(own)?, schemes.flat_map(|(_, all)| *all), message, signed.signature()) {
        return Err(CertificateError::BadSignature.into());
    }
    Ok(HandshakeSignatureValid::assertion())
}

fn verify_tls13(message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
    let key = decode(own)?.tbs_certificate.subject_public_key_info.to_der();
    let key = key.map_err(|_| CertificateError::BadEncoding)?.into();
    rustls::crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &algorithms())
}
