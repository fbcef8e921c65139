//! The TLS settings that the edge, the HTTP interfaces and the PostgreSQL store share.

mod causes;
mod trust;
mod verifier;

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ConfigBuilder, ServerConfig};
use x509_cert::Certificate;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

use crate::files;
pub use causes::{cause, log_refused_client};
pub use trust::Trust;
pub use verifier::{ClientVerifier, Verifier};

/// The cryptography.
#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The start of an HTTPS client's settings: it trusts the certificates in `ca`, or else the system's.
pub fn client(ca: Option<&Path>) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    Verifier::new(Some(Trust::of(ca)?), names_web_host).client()
}

/// As curl has it: the common name counts only if no alternative name is a host or an address, and a wildcard stands for
/// one label of at least three.
fn names_web_host(names: &Names, host: &str) -> bool {
    let address = host.parse::<IpAddr>().ok();
    let host = host.trim_end_matches('.');
    let matches = |name: &String| match (name.trim_end_matches('.').strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, rest))) => {
            address.is_none() && domain.contains('.') && domain.eq_ignore_ascii_case(rest)
        }
        _ => name.trim_end_matches('.').eq_ignore_ascii_case(host),
    };
    match address {
        _ if names.hosts.is_empty() && names.addresses.is_empty() => names.common.iter().any(matches),
        Some(address) => names.addresses.contains(&address),
        None => names.hosts.iter().any(matches),
    }
}

/// The certificates of a PEM file.
pub fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_slice_iter(&files::read(file)?).collect::<Result<Vec<_>, _>>().ok();
    let certificates = read.with_context(|| format!("a certificate in {} is cut short or damaged", file.display()))?;
    ensure!(!certificates.is_empty(), "{} holds no certificate; it must be in PEM form", file.display());
    Ok(certificates)
}

/// The private key of a PEM file.
pub fn private_key(file: &Path) -> Result<PrivateKeyDer<'static>> {
    let key = PrivateKeyDer::from_pem_slice(&files::read(file)?).ok();
    key.with_context(|| format!("{} holds no private key; it must be in PEM form, with no passphrase", file.display()))
}

/// Our own certificate and its key. rustls's own check of the pair refuses a certificate of X.509 version 1.
fn identity(certificate: &Path, key: &Path) -> Result<Arc<SingleCertAndKey>> {
    let chain = certificates(certificate)?;
    let signer = provider().key_provider.load_private_key(private_key(key)?).map_err(|_| {
        anyhow!("the key in {} must be RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519", key.display())
    })?;
    let own = Certificate::from_der(&chain[0]).ok();
    let own = own.with_context(|| format!("the first certificate in {} is damaged", certificate.display()))?;
    let public = own.tbs_certificate.subject_public_key_info.to_der()?;
    let is_pair = signer.public_key().is_none_or(|of_key| *of_key == *public);
    ensure!(is_pair, "{} must be the key of {}", key.display(), certificate.display());
    Ok(Arc::new(CertifiedKey::new(chain, signer).into()))
}

/// Ends a client's settings with the certificate that it shows.
pub fn with_identity(
    builder: ConfigBuilder<ClientConfig, WantsClientCert>,
    certificate: &Path,
    key: &Path,
) -> Result<ClientConfig> {
    Ok(builder.with_client_cert_resolver(identity(certificate, key)?))
}

/// The settings of a server that shows this certificate.
pub fn server(verifier: Arc<dyn ClientCertVerifier>, certificate: &Path, key: &Path) -> Result<ServerConfig> {
    Ok(ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(identity(certificate, key)?))
}

/// Those in a PEM file, or else the system's.
fn authorities(file: Option<&Path>) -> Result<Vec<CertificateDer<'static>>> {
    file.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)
}

/// Whom a certificate names. SIP and PostgreSQL each have rules of their own for which of these count.
#[derive(Default)]
#[non_exhaustive]
pub struct Names {
    /// Whether it has alternative names of any kind.
    pub has_alternatives: bool,
    /// Its alternative names that are DNS names.
    pub hosts: Vec<String>,
    /// Those that are URIs.
    pub uris: Vec<String>,
    /// Those that are IP addresses.
    pub addresses: Vec<IpAddr>,
    /// Its subject's first common name.
    pub common: Option<String>,
}

impl Names {
    /// None at all, if it cannot be read.
    pub fn of(certificate: &CertificateDer) -> Self {
        let mut names = Self::default();
        let Ok(Certificate { tbs_certificate: content, .. }) = Certificate::from_der(certificate) else { return names };
        let Ok(alternatives) = content.get::<SubjectAltName>() else { return names };
        names.has_alternatives = alternatives.is_some();
        for name in alternatives.into_iter().flat_map(|(_, alternatives)| alternatives.0) {
            match name {
                GeneralName::DnsName(host) => names.hosts.push(host.to_string()),
                GeneralName::UniformResourceIdentifier(uri) => names.uris.push(uri.to_string()),
                GeneralName::IpAddress(bytes) => names.addresses.extend(
                    <[u8; 4]>::try_from(bytes.as_bytes())
                        .map(IpAddr::from)
                        .or(<[u8; 16]>::try_from(bytes.as_bytes()).map(IpAddr::from)),
                ),
                _ => {}
            }
        }
        let common = content.subject.0.iter().flat_map(|part| part.0.iter()).find(|part| part.oid == COMMON_NAME);
        names.common = common.map(|part| String::from_utf8_lossy(part.value.value()).into_owned());
        names
    }
}

#[test]
fn a_wildcard_stands_for_one_label_and_never_for_an_address() {
    let names = |host: &str| Names { hosts: vec![host.into()], common: Some("cad.example".into()), ..Names::default() };
    for (name, host, is_named) in [
        ("*.mc.example", "CAD.mc.example.", true),
        ("*.mc.example", "a.cad.mc.example", false),
        ("*.mc.example", "mc.example", false),
        ("*.example", "cad.example", false),
        ("*.0.0.1", "127.0.0.1", false),
        ("127.0.0.1", "127.0.0.1", false),
    ] {
        assert_eq!(names_web_host(&names(name), host), is_named, "{name} for {host}");
    }
}
