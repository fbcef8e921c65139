//! One TCP or TLS connection: its framing, and the time limits that keep it from pinning the edge.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use mcx_host::config::Timeouts;
use mcx_host::sip::Message;
use mcx_syntax::message::after_keep_alives;
use rustls::pki_types::ServerName;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc::{Sender, UnboundedReceiver};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::signal::{Peer, Signal};

/// A peer that has stopped sending may still wait for its responses.
const LINGER: Duration = Duration::from_secs(1);

/// RFC 5626, 3.5.1.
const PING: &[u8] = b"\r\n\r\n";

/// How a connection begins.
pub(crate) enum Opening {
    Accepted(TcpStream, Option<TlsAcceptor>),
    /// With the name that a TLS peer must prove.
    Dialled(Option<(TlsConnector, String)>),
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub(crate) struct Connection {
    pub(crate) peer: Peer,
    pub(crate) signals: Sender<Signal>,
    /// The bytes that wait to be written.
    pub(crate) unsent: Arc<AtomicUsize>,
    pub(crate) max_message: usize,
    pub(crate) idle: Duration,
    pub(crate) timeouts: Timeouts,
}

impl Connection {
    pub(crate) async fn run(self, opening: Opening, outbox: UnboundedReceiver<Vec<u8>>) {
        let stream = match self.open(opening).await {
            Ok(stream) => stream,
            Err(error) => {
                tracing::debug!("no {} connection with {}: {error}", self.peer.transport.name(), self.peer.address);
                let _ = self.signals.send(Signal::Closed { peer: self.peer, was_open: false }).await;
                return;
            }
        };
        let (mut reader, writer) = tokio::io::split(stream);
        let mut writing = std::pin::pin!(self.write(writer, outbox));
        let can_write = tokio::select! {
            _ = self.read(&mut reader) => true,
            _ = &mut writing => false,
        };
        let _ = self.signals.send(Signal::Closed { peer: self.peer, was_open: true }).await;
        if can_write {
            // Closing with bytes unread would reset the connection, and the peer could lose our refusal.
            let mut nowhere = tokio::io::sink();
            let _ = timeout(LINGER, async { tokio::join!(writing, tokio::io::copy(&mut reader, &mut nowhere)) }).await;
        }
    }

    async fn open(&self, opening: Opening) -> io::Result<Box<dyn Stream>> {
        let prepare = |stream: TcpStream| stream.set_nodelay(true).map(|()| stream);
        Ok(match opening {
            Opening::Accepted(stream, None) => Box::new(prepare(stream)?),
            Opening::Accepted(stream, Some(tls)) => {
                let secured = timeout(self.timeouts.tls, tls.accept(prepare(stream)?)).await?;
                Box::new(secured.inspect_err(|error| mcx_host::tls::log_refused_client(self.peer.address, error))?)
            }
            Opening::Dialled(tls) => {
                let stream = prepare(timeout(self.timeouts.connect, TcpStream::connect(self.peer.address)).await??)?;
                // Else a path that comes back much later would deliver an alert after its cancellation.
                SockRef::from(&stream).set_tcp_user_timeout(Some(self.timeouts.write))?;
                let Some((tls, name)) = tls else { return Ok(Box::new(stream)) };
                let name = ServerName::try_from(name).map_err(io::Error::other)?;
                let secured =
                    timeout(self.timeouts.tls, tls.connect(name, stream)).await.unwrap_or_else(|late| Err(late.into()));
                Box::new(secured.inspect_err(|error| {
                    let cause = mcx_host::tls::cause(error).unwrap_or_else(|| error.to_string());
                    tracing::warn!("TLS to {} failed: {cause}", self.peer.address);
                })?)
            }
        })
    }

    async fn read(&self, reader: &mut (impl AsyncRead + Unpin)) -> Option<()> {
        let mut buffer = Vec::new();
        let mut deadline = Instant::now() + self.idle;
        loop {
            let mut is_new_message = after_keep_alives(&buffer).is_empty();
            buffer.reserve(16 << 10);
            timeout_at(deadline, reader.read_buf(&mut buffer)).await.ok()?.ok().filter(|&count| count > 0)?;
            let mut taken = 0;
            loop {
                let filler = buffer.len() - taken - after_keep_alives(&buffer[taken..]).len();
                if buffer[taken..][..filler].windows(PING.len()).any(|it| it == PING) {
                    self.signals.send(Signal::Ping(self.peer)).await.ok()?;
                    taken += filler;
                }
                let Some(parsed) = Message::parse_stream(&buffer[taken..], self.max_message).transpose() else { break };
                let length = parsed.as_ref().ok().map(|(_, length)| *length);
                self.signals.send(Signal::Received(parsed.map(|(message, _)| message), self.peer)).await.ok()?;
                // After a malformed message, nobody can tell where the next begins.
                taken += length?;
                is_new_message = true;
            }
            buffer.drain(..taken);
            if after_keep_alives(&buffer).is_empty() {
                // What is left may be the start of a ping.
                buffer.drain(..buffer.len().saturating_sub(PING.len() - 1));
                deadline = Instant::now() + self.idle;
            } else if is_new_message {
                deadline = Instant::now() + self.timeouts.read.min(self.idle);
            }
        }
    }

    async fn write(
        &self,
        mut writer: impl AsyncWrite + Unpin,
        mut outbox: UnboundedReceiver<Vec<u8>>,
    ) -> io::Result<()> {
        let mut messages = Vec::new();
        while outbox.recv_many(&mut messages, 64).await > 0 {
            timeout(self.timeouts.write, write_all(&mut writer, &messages)).await??;
            self.unsent.fetch_sub(messages.drain(..).map(|message| message.len()).sum(), Relaxed);
        }
        writer.shutdown().await
    }
}

/// Many messages in one system call, without a copy to join them.
async fn write_all(writer: &mut (impl AsyncWrite + Unpin), messages: &[Vec<u8>]) -> io::Result<()> {
    let mut slices: Vec<_> = messages.iter().map(|message| IoSlice::new(message)).collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        match writer.write_vectored(rest).await? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            count => IoSlice::advance_slices(&mut rest, count),
        }
    }
    writer.flush().await
}
