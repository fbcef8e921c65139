//! The TLS settings that the edge, the HTTP interfaces and the PostgreSQL store share.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

use crate::files;

/// The cryptography.
#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The start of a client's settings: it trusts the authorities of [`roots`].
pub fn client(ca: Option<&Path>) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    Ok(ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots(ca)?))
}

/// The certificates of a PEM file.
pub fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_slice_iter(&files::read(file)?).collect::<Result<Vec<_>, _>>();
    let certificates = read.with_context(|| format!("cannot read the certificates in {}", file.display()))?;
    ensure!(!certificates.is_empty(), "{} holds no certificate; it must be in PEM form", file.display());
    Ok(certificates)
}

/// The private key of a PEM file.
pub fn private_key(file: &Path) -> Result<PrivateKeyDer<'static>> {
    let key = PrivateKeyDer::from_pem_slice(&files::read(file)?).ok();
    key.with_context(|| format!("{} holds no private key; it must be in PEM form, with no passphrase", file.display()))
}

/// Ends a client's settings with the certificate that it shows.
pub fn with_identity(
    builder: ConfigBuilder<ClientConfig, WantsClientCert>,
    certificate: &Path,
    key: &Path,
) -> Result<ClientConfig> {
    let config = builder.with_client_auth_cert(certificates(certificate)?, private_key(key)?);
    config.with_context(|| format!("{} must be the key of {}", key.display(), certificate.display()))
}

/// The settings of a server that shows this certificate.
pub fn server(verifier: Arc<dyn ClientCertVerifier>, certificate: &Path, key: &Path) -> Result<ServerConfig> {
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(certificate)?, private_key(key)?);
    config.with_context(|| format!("{} must be the key of {}", key.display(), certificate.display()))
}

/// The authorities in a PEM file, or else the system's.
pub fn roots(file: Option<&Path>) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities(file)?);
    Ok(roots)
}

pub(crate) fn authorities(file: Option<&Path>) -> Result<Vec<CertificateDer<'static>>> {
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
