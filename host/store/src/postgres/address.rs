//! Where one server listens, and a stream to it.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::Result;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::Config;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::{Mode, Tls};
use super::url::{Server, Settings};
use crate::Outage;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub(super) type Connector = <MakeRustlsConnect as MakeTlsConnect<Box<dyn Stream>>>::TlsConnect;

#[derive(Clone)]
pub(super) enum Address {
    /// With the name that the server must prove.
    Tcp(SocketAddr, String),
    Unix(PathBuf),
}

/// Whether what is sent there stays on this machine. Linux takes 0.0.0.0 for loopback.
fn is_local(address: IpAddr) -> bool {
    address.to_canonical().is_loopback() || address.is_unspecified()
}

/// Whether it is on this machine, as far as can be told without a look-up.
pub(super) fn is_plainly_local(server: &Server) -> bool {
    match server.address.or(server.host.parse().ok()) {
        Some(address) => is_local(address),
        None => server.host.starts_with('/') || server.host.eq_ignore_ascii_case("localhost"),
    }
}

fn set_socket_options(stream: &TcpStream, url: &Config) -> Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(stream);
    socket.set_tcp_user_timeout(url.get_tcp_user_timeout().copied())?;
    if url.get_keepalives() {
        let mut keepalive = TcpKeepalive::new().with_time(url.get_keepalives_idle());
        if let Some(interval) = url.get_keepalives_interval() {
            keepalive = keepalive.with_interval(interval);
        }
        if let Some(count @ 1..) = url.get_keepalives_retries() {
            keepalive = keepalive.with_retries(count);
        }
        socket.set_tcp_keepalive(&keepalive)?;
    }
    Ok(())
}

impl Address {
    /// It goes by the address that is dialled: a name, even "localhost", may lead anywhere.
    pub(super) fn mode(&self, tls: &Tls) -> Mode {
        match self {
            Self::Unix(_) => Mode::Disable,
            Self::Tcp(address, _) if is_local(address.ip()) => tls.local_mode,
            Self::Tcp(..) => tls.network_mode,
        }
    }

    pub(super) async fn dial(&self, settings: &Settings) -> Result<(Box<dyn Stream>, Connector)> {
        let unreachable = |error| Outage::Unreachable.because(error);
        let (stream, name): (Box<dyn Stream>, _) = match self {
            Self::Unix(path) => (Box::new(UnixStream::connect(path).await.map_err(unreachable)?), "localhost"),
            Self::Tcp(address, name) => {
                let stream = TcpStream::connect(address).await.map_err(unreachable)?;
                set_socket_options(&stream, &settings.driver)?;
                (Box::new(stream), name.as_str())
            }
        };
        let mut tls =
            settings.tls.connector(self.mode(&settings.tls)).map_err(|error| Outage::Refused.because(error))?;
        Ok((stream, MakeTlsConnect::<Box<dyn Stream>>::make_tls_connect(&mut tls, name)?))
    }
}
