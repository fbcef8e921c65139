//! The keys of `[sip]` that a reload changes in the running edge: whom it trusts, and its certificates.

use anyhow::{Context, Result};
use mcx_host::config::{Sip, Transport};
use mcx_host::files::Watched;
use mcx_host::reload::Part;
use rustls::pki_types::CertificateDer;
use tokio::sync::mpsc::UnboundedSender;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::tls;

const READ_AT_START: &[&str] =
    &["sip.listen", "dns", "limits.message-bytes", "limits.connections", "limits.idle-seconds", "limits.queue"];

/// What was read from the files of `[sip.tls]`.
pub(crate) struct Certificates {
    /// If it listens for TLS.
    pub(crate) acceptor: Option<Watched<TlsAcceptor>>,
    /// Without any file it is made at its first use, since the system's authorities take long to read.
    pub(crate) connector: Option<Watched<TlsConnector>>,
    /// Those of `ca`.
    pub(crate) authorities: Option<Vec<CertificateDer<'static>>>,
}

impl Certificates {
    pub(crate) fn read(sip: &Sip) -> Result<Self> {
        let listens = sip.listen.iter().any(|(transport, _)| *transport == Transport::Tls);
        let has_files = sip.tls.ca.is_some() || sip.tls.certificate.is_some();
        Ok(Self {
            acceptor: listens.then(|| tls::watched(&sip.tls, tls::acceptor)).transpose()?,
            connector: has_files.then(|| tls::watched(&sip.tls, tls::connector)).transpose()?,
            authorities: sip.tls.ca.as_deref().map(mcx_host::tls::certificates).transpose()?,
        })
    }
}

/// The network takes these before it looks at another message.
pub(crate) fn part(network: UnboundedSender<(Sip, Certificates)>) -> Part {
    Part::new(READ_AT_START, move |config| {
        let network = network.clone();
        let update = (config.sip.clone(), Certificates::read(&config.sip).context("sip.tls")?);
        Ok(Box::new(move || _ = network.send(update)))
    })
}
