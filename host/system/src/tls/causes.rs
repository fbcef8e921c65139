//! Why a TLS connection has failed, in an operator's words. "It" is always the peer.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rustls::{AlertDescription, CertificateError, Error, OtherError};

/// Anyone can connect to a listener, so its failed handshakes are logged only so often: this many in each period.
const LOGGED: (u32, Duration) = (20, Duration::from_secs(60));

/// A cause that is in plain words already.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Worded(String);

/// Our refusal of a peer's certificate.
pub(super) fn refusal(cause: String) -> Error {
    CertificateError::Other(OtherError(Arc::new(Worded(cause)))).into()
}

/// Text from a peer's certificate, fit for a log.
pub(super) fn quoted(text: &str) -> String {
    format!("{:?}", &text[..text.floor_char_boundary(200)])
}

/// The cause in plain words, if this error or one of its sources is a failure of TLS.
pub fn cause(error: &(dyn std::error::Error + 'static)) -> Option<String> {
    if let Some(error) = error.downcast_ref::<Error>() {
        return Some(describe(error));
    }
    // An I/O error's `source` skips the error that it wraps.
    match error.downcast_ref::<std::io::Error>() {
        Some(error) => cause(error.get_ref()?),
        None => cause(error.source()?),
    }
}

/// Logs why a listener's handshake has failed, unless the connection has merely closed.
pub fn log_refused_client(address: SocketAddr, error: &std::io::Error) {
    static PERIOD: Mutex<Option<(Instant, u32)>> = Mutex::new(None);
    let Some(cause) = cause(error) else { return };
    let mut period = PERIOD.lock().unwrap_or_else(PoisonError::into_inner);
    if period.is_some_and(|(start, _)| start.elapsed() > LOGGED.1) {
        *period = None;
    }
    let (_, count) = period.get_or_insert((Instant::now(), 0));
    if *count < LOGGED.0 {
        *count += 1;
        tracing::warn!("TLS from {address} failed: {cause}");
    }
}

fn describe(error: &Error) -> String {
    match error {
        Error::InvalidCertificate(error) => describe_certificate(error),
        Error::NoCertificatesPresented => "it has shown no certificate".into(),
        Error::AlertReceived(alert) => describe_alert(*alert),
        Error::InvalidMessage(_) | Error::InappropriateMessage { .. } => {
            "what it has sent is not TLS; check the port and the scheme".into()
        }
        Error::PeerIncompatible(why) => {
            format!("it has no version or cipher of TLS in common with us ({})", words(why))
        }
        Error::PeerMisbehaved(how) => format!("it has broken the rules of TLS ({})", words(how)),
        other => format!("TLS has failed ({})", words(other)),
    }
}

fn describe_certificate(error: &CertificateError) -> String {
    use CertificateError::*;
    let text = match error {
        Other(OtherError(other)) => match other.downcast_ref::<Worded>() {
            Some(Worded(cause)) => return cause.clone(),
            None => return format!("its chain of certificates is refused ({})", words(other)),
        },
        BadEncoding => "its certificate is damaged",
        Expired | ExpiredContext { .. } => "a certificate in its chain has expired",
        NotValidYet | NotValidYetContext { .. } => "a certificate in its chain is not valid yet; check the clocks",
        UnknownIssuer => "its certificate comes from an authority that is not among the trusted certificates",
        BadSignature => {
            "its certificate's signature is wrong, or is by another authority of that name, or a key is too short"
        }
        NotValidForName | NotValidForNameContext { .. } => "its certificate is for another name",
        InvalidPurpose | InvalidPurposeContext { .. } => "its chain is not meant for this, by its extended key usage",
        UnhandledCriticalExtension => "a certificate in its chain has a critical extension that mcx does not know",
        UnsupportedSignatureAlgorithmContext { .. } | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "a certificate in its chain is signed by an algorithm that mcx does not take, such as SHA-1"
        }
        other => return format!("its certificate is refused ({})", words(other)),
    };
    text.to_owned()
}

fn describe_alert(alert: AlertDescription) -> String {
    use AlertDescription::*;
    let text = match alert {
        UnknownCA => "it does not trust the authority of our certificate",
        CertificateExpired => "it says that our certificate has expired",
        CertificateRequired => "it demands a certificate of us, and we have shown none",
        BadCertificate | CertificateUnknown | UnsupportedCertificate | CertificateRevoked | DecryptError => {
            "it refuses our certificate"
        }
        ProtocolVersion => "it speaks neither TLS 1.2 nor TLS 1.3",
        HandshakeFailure => "it has ended the handshake: it has no cipher in common with us, or demands a certificate",
        other => return format!("it has ended the connection ({})", words(&other)),
    };
    text.to_owned()
}

/// For the rare causes, which have only a name: `NameConstraintViolation` becomes "name constraint violation".
fn words(cause: &impl std::fmt::Debug) -> String {
    let mut text = String::new();
    for letter in format!("{cause:?}").chars().take_while(char::is_ascii_alphanumeric) {
        if letter.is_ascii_uppercase() && !text.is_empty() {
            text.push(' ');
        }
        text.push(letter.to_ascii_lowercase());
    }
    text
}
