//! What each `sslmode` checks of the server, as libpq's manual has it ("SSL Support").
//!
//! That manual's own recipes give certificates that rustls refuses: self-signed, of X.509 version 1, or with the host
//! only in the common name. They are taken here on the terms on which libpq takes them.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres_rustls::MakeRustlsConnect;
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};
use x509_cert::spki::AlgorithmIdentifierOwned;

use crate::tls::{self, Names};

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
        let verifier = Verifier {
            mode,
            roots: if mode >= Mode::VerifyCa { tls::roots(self.root.as_deref())? } else { RootCertStore::empty() },
            listed: self.root.as_deref().map_or(Ok(Vec::new()), tls::certificates)?,
            algorithms: tls::provider().signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(tls::provider()).with_safe_default_protocol_versions()?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match &self.identity {
            Some((certificate, key)) => tls::with_identity(builder, certificate, key)?,
            None => builder.with_no_client_auth(),
        };
        (config.enable_sni, config.alpn_protocols) = (self.sends_name, vec![b"postgresql".to_vec()]);
        Ok(MakeRustlsConnect::new(config))
    }
}

#[derive(Debug)]
struct Verifier {
    mode: Mode,
    roots: RootCertStore,
    /// The certificates of `sslrootcert`.
    listed: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

/// As rustls names an algorithm: without the sequence around it.
fn algorithm_id(algorithm: &AlgorithmIdentifierOwned) -> Vec<u8> {
    [algorithm.oid.to_der().unwrap_or_default(), algorithm.parameters.to_der().unwrap_or_default()].concat()
}

fn has_signed<'a>(
    signer: &Certificate,
    algorithms: impl Iterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = &signer.tbs_certificate.subject_public_key_info;
    let mut suitable = algorithms.filter(|it| *it.public_key_alg_id() == *algorithm_id(&key.algorithm));
    suitable.any(|it| it.verify_signature(key.subject_public_key.raw_bytes(), message, signature).is_ok())
}

fn decode(certificate: &CertificateDer) -> Result<Certificate, CertificateError> {
    Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)
}

impl Verifier {
    fn verify_chain(&self, own: &CertificateDer, chain: &[CertificateDer], now: UnixTime) -> Result<(), rustls::Error> {
        let certificate = decode(own)?;
        if certificate.tbs_certificate.version != x509_cert::Version::V1 && !self.listed.contains(own) {
            let parsed = ParsedCertificate::try_from(own)?;
            return verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, chain, now, self.algorithms.all);
        }
        let validity = certificate.tbs_certificate.validity;
        let [start, end] = [validity.not_before, validity.not_after].map(|time| time.to_unix_duration().as_secs());
        if !(start..=end).contains(&now.as_secs()) {
            return Err(
                if now.as_secs() < start { CertificateError::NotValidYet } else { CertificateError::Expired }.into()
            );
        }
        let signed = certificate.tbs_certificate.to_der().map_err(|_| CertificateError::BadEncoding)?;
        let has_issued = |root: Certificate| {
            let wanted = algorithm_id(&certificate.signature_algorithm);
            let algorithms = self.algorithms.all.iter().filter(|it| *it.signature_alg_id() == *wanted);
            root.tbs_certificate.subject == certificate.tbs_certificate.issuer
                && has_signed(&root, algorithms, &signed, certificate.signature.raw_bytes())
        };
        let is_trusted = self.listed.contains(own) || self.listed.iter().flat_map(decode).any(has_issued);
        is_trusted.then_some(()).ok_or(CertificateError::UnknownIssuer.into())
    }

    fn verify_handshake(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let is_sound = has_signed(&decode(own)?, schemes.flat_map(|(_, all)| *all), message, signed.signature());
        is_sound.then(HandshakeSignatureValid::assertion).ok_or(CertificateError::BadSignature.into())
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

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        host: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.mode >= Mode::VerifyCa {
            self.verify_chain(own, chain, now)?;
        }
        if self.mode == Mode::VerifyFull && !names_host(&Names::of(own), &host.to_str()) {
            return Err(CertificateError::NotValidForName.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.verify_handshake(message, own, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let key = decode(own)?.tbs_certificate.subject_public_key_info.to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?.into();
        rustls::crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
