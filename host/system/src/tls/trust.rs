//! Whether a `ca` file vouches for a peer's certificate, as OpenSSL judges it for curl.
//!
//! rustls checks the usual chain. It refuses some that `openssl req` and `openssl x509` make by default: a peer's
//! certificate that is marked as an authority, or is of X.509 version 1. Those are followed here. It also asks nothing of
//! the certificates in `ca`, so their dates and their right to issue are checked here too.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, Error, RootCertStore};
use x509_cert::der::oid::db::rfc5280::{ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH};
use x509_cert::der::oid::{AssociatedOid, ObjectIdentifier};
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName};
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::{Certificate, Version};

use super::causes::{quoted, refusal};
use super::{Names, provider};

const MOST_INTERMEDIATES: u8 = 6;
/// The extensions that are obeyed here. A certificate that marks another as critical is refused (RFC 5280, 4.2).
const UNDERSTOOD: [ObjectIdentifier; 4] =
    [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID, SubjectAltName::OID];

/// Which end of the connection the peer is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Peer {
    Server,
    Client,
}

/// The certificates that are trusted: each for itself, and an authority's for those that it has issued.
#[derive(Debug)]
pub struct Trust {
    listed: Vec<(CertificateDer<'static>, Certificate)>,
}

pub(super) fn algorithms() -> WebPkiSupportedAlgorithms {
    provider().signature_verification_algorithms
}

pub(super) fn decode(certificate: &CertificateDer) -> Result<Certificate, Error> {
    Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding.into())
}

impl Trust {
    /// Those of a PEM file, or else the system's.
    pub fn of(ca: Option<&Path>) -> Result<Self> {
        let read = |der: CertificateDer<'static>| decode(&der).ok().map(|certificate| (der, certificate));
        let listed: Vec<_> = super::authorities(ca)?.into_iter().filter_map(read).collect();
        if let Some(file) = ca {
            anyhow::ensure!(!listed.is_empty(), "the certificates in {} are damaged", file.display());
        }
        Ok(Self { listed })
    }

    pub(super) fn subjects(&self) -> impl Iterator<Item = Vec<u8>> {
        self.listed.iter().filter_map(|(_, certificate)| certificate.tbs_certificate.subject.to_der().ok())
    }

    /// `chain` is what the peer has sent besides its own certificate. Names are not checked here.
    pub(super) fn verify(
        &self,
        peer: Peer,
        der: &CertificateDer,
        chain: &[CertificateDer],
        now: UnixTime,
    ) -> Result<(), Error> {
        let own = decode(der)?;
        check_dates(&own, "its certificate", now)?;
        check_purpose(&own, peer)?;
        if self.listed.iter().any(|(listed, _)| listed == der) {
            return Ok(());
        }
        let intermediates: Vec<_> = chain.iter().flat_map(decode).collect();
        // rustls holds only alternative names to an authority's name constraints, and never a common name.
        let names = Names::of(der);
        let has_only_common_name = peer == Peer::Server && names.hosts.is_empty() && names.addresses.is_empty();
        if own.tbs_certificate.version != Version::V3 || is_marked_as_authority(&own) || has_only_common_name {
            return self.follow_chain(peer, &own, &intermediates, now);
        }
        match self.verify_usual_chain(peer, der, chain, now) {
            // Only to learn which link is missing.
            Err(error @ Error::InvalidCertificate(CertificateError::UnknownIssuer)) => {
                self.follow_chain(peer, &own, &intermediates, now).and(Err(error))
            }
            result => result,
        }
    }

    fn verify_usual_chain(
        &self,
        peer: Peer,
        own: &CertificateDer,
        chain: &[CertificateDer],
        now: UnixTime,
    ) -> Result<(), Error> {
        let mut roots = RootCertStore::empty();
        let usable = self.listed.iter().filter(|(_, certificate)| check_issuer(certificate, 0, now).is_ok());
        roots.add_parsable_certificates(usable.map(|(der, _)| der.clone()));
        if peer == Peer::Server {
            let own = ParsedCertificate::try_from(own)?;
            return verify_server_cert_signed_by_trust_anchor(&own, &roots, chain, now, algorithms().all);
        }
        let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider()).build();
        verifier.map_err(|_| CertificateError::UnknownIssuer)?.verify_client_cert(own, chain, now)?;
        Ok(())
    }

    /// RFC 5280, 6.1, from the peer upwards. A chain with constraints that are not checked here is refused.
    fn follow_chain(&self, peer: Peer, own: &Certificate, chain: &[Certificate], now: UnixTime) -> Result<(), Error> {
        let mut current = own;
        for below in 0..=MOST_INTERMEDIATES {
            check_extensions(current)?;
            check_purpose(current, peer)?;
            // A renewed authority may be listed beside its expired self.
            let mut verdict = None;
            for (_, listed) in self.listed.iter().filter(|(_, listed)| has_issued(listed, current)) {
                match check_issuer(listed, below, now).and_then(|()| check_extensions(listed)) {
                    Ok(()) => return Ok(()),
                    Err(error) => verdict = Some(error),
                }
            }
            if let Some(error) = verdict {
                return Err(error);
            }
            let Some(issuer) = chain.iter().find(|other| *other != current && has_issued(other, current)) else {
                break;
            };
            check_issuer(issuer, below, now)?;
            current = issuer;
        }
        let content = &current.tbs_certificate;
        let issuer = quoted(&content.issuer.to_string());
        Err(refusal(if self.listed.iter().any(|(_, listed)| listed.tbs_certificate.subject == content.issuer) {
            format!(
                "its certificate is not signed by the trusted {issuer}, but by another of that name or by a weak algorithm"
            )
        } else if current == own && content.issuer == content.subject {
            "its certificate is self-signed, and is not among the trusted certificates".to_owned()
        } else {
            format!("its certificate comes from the authority {issuer}, which is not among the trusted certificates")
        }))
    }
}

fn extension<T: for<'a> Decode<'a> + AssociatedOid>(certificate: &Certificate) -> Result<Option<T>, Error> {
    let found = certificate.tbs_certificate.get::<T>().map_err(|_| CertificateError::BadEncoding)?;
    Ok(found.map(|(_, value)| value))
}

fn is_marked_as_authority(certificate: &Certificate) -> bool {
    matches!(extension(certificate), Ok(Some(BasicConstraints { ca: true, .. })))
}

fn check_dates(certificate: &Certificate, what: &str, now: UnixTime) -> Result<(), Error> {
    let validity = certificate.tbs_certificate.validity;
    if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
        return Err(refusal(format!("{what} is not valid until {}; check the clocks", validity.not_before)));
    }
    if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
        return Err(refusal(format!("{what} expired at {}", validity.not_after)));
    }
    Ok(())
}

fn check_purpose(certificate: &Certificate, peer: Peer) -> Result<(), Error> {
    let (purpose, name) =
        if peer == Peer::Server { (ID_KP_SERVER_AUTH, "server") } else { (ID_KP_CLIENT_AUTH, "client") };
    match extension(certificate)? {
        Some(ExtendedKeyUsage(purposes)) if !purposes.contains(&purpose) => {
            Err(refusal(format!("its certificate is not meant for a TLS {name}, by its extended key usage")))
        }
        _ => Ok(()),
    }
}

fn check_extensions(certificate: &Certificate) -> Result<(), Error> {
    for extension in certificate.tbs_certificate.extensions.iter().flatten() {
        if extension.extn_id == NameConstraints::OID {
            let cause = "its authority has name constraints, so its certificate needs a subjectAltName and CA:FALSE";
            return Err(refusal(cause.to_owned()));
        }
        if extension.critical && !UNDERSTOOD.contains(&extension.extn_id) {
            return Err(CertificateError::UnhandledCriticalExtension.into());
        }
    }
    Ok(())
}

/// Whether it may issue certificates now, with so many other authorities between it and the peer.
fn check_issuer(certificate: &Certificate, below: u8, now: UnixTime) -> Result<(), Error> {
    let content = &certificate.tbs_certificate;
    let what = format!("the certificate of its issuer {}", quoted(&content.subject.to_string()));
    check_dates(certificate, &what, now)?;
    let is_authority = match extension(certificate)? {
        Some(BasicConstraints { ca, path_len_constraint }) => {
            ca && path_len_constraint.is_none_or(|most| below <= most)
        }
        // Version 1 has no extensions, and old roots are of that.
        None => content.version == Version::V1 && content.issuer == content.subject,
    };
    if !is_authority || extension::<KeyUsage>(certificate)?.is_some_and(|usage| !usage.key_cert_sign()) {
        return Err(refusal(format!("{what} does not allow it to issue this one")));
    }
    Ok(())
}

/// As rustls names an algorithm: without the sequence around it.
fn algorithm_id(algorithm: &AlgorithmIdentifierOwned) -> Vec<u8> {
    [algorithm.oid.to_der().unwrap_or_default(), algorithm.parameters.to_der().unwrap_or_default()].concat()
}

fn has_issued(issuer: &Certificate, certificate: &Certificate) -> bool {
    if issuer.tbs_certificate.subject != certificate.tbs_certificate.issuer {
        return false;
    }
    let Ok(signed) = certificate.tbs_certificate.to_der() else { return false };
    let wanted = algorithm_id(&certificate.signature_algorithm);
    let suitable = algorithms().all.iter().filter(|it| *it.signature_alg_id() == *wanted);
    has_signed(issuer, suitable, &signed, certificate.signature.raw_bytes())
}

pub(super) fn has_signed<'a>(
    signer: &Certificate,
    algorithms: impl Iterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = &signer.tbs_certificate.subject_public_key_info;
    let mut suitable = algorithms.filter(|it| *it.public_key_alg_id() == *algorithm_id(&key.algorithm));
    suitable.any(|it| it.verify_signature(key.subject_public_key.raw_bytes(), message, signature).is_ok())
}
