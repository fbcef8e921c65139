//! A request to cancel a statement. As with libpq, the server is the one to close its connection.
//!
//! The library would close it at once. PgBouncer then drops the request, and before 1.19.1 it may exit.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::CancelToken;
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

use super::address::{Connector, Stream};

pub(super) async fn send(
    token: CancelToken,
    stream: Box<dyn Stream>,
    tls: Connector,
) -> Result<(), tokio_postgres::Error> {
    token.cancel_query_raw(Lingering(stream), LingeringTls(tls)).await
}

/// A stream whose shutdown only waits for that of the other end.
struct Lingering(Box<dyn Stream>);

/// TLS would announce a shutdown by itself, so its stream must linger too.
struct LingeringTls(Connector);

impl TlsConnect<Lingering> for LingeringTls {
    type Stream = Lingering;
    type Error = io::Error;
    type Future = Pin<Box<dyn Future<Output = io::Result<Lingering>> + Send>>;

    fn connect(self, Lingering(stream): Lingering) -> Self::Future {
        Box::pin(async { Ok(Lingering(Box::new(self.0.connect(stream).await?))) })
    }
}

impl TlsStream for Lingering {
    fn channel_binding(&self) -> ChannelBinding {
        ChannelBinding::none()
    }
}

impl AsyncRead for Lingering {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Lingering {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let mut room = [0; 256];
        loop {
            let mut unwanted = ReadBuf::new(&mut room);
            ready!(self.as_mut().poll_read(context, &mut unwanted))?;
            if unwanted.filled().is_empty() {
                return Poll::Ready(Ok(()));
            }
        }
    }
}
