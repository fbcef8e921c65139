//! One connection to one server. Every wait on it has a deadline of our own, since a server that hangs keeps none.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::time::timeout;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::tls::TlsConnect;
use tokio_postgres::{AsyncMessage, Client};

use super::address::{Address, Connector, Stream};
use super::cancellation;
use super::tls::Mode;
use super::url::Settings;
use crate::{Conflict, Outage};

type Driver = tokio_postgres::Connection<Box<dyn Stream>, <Connector as TlsConnect<Box<dyn Stream>>>::Stream>;

/// How long to wait, and the setting that says so.
#[derive(Clone, Copy)]
pub(super) struct Deadline(pub(super) Duration, pub(super) &'static str);

pub(super) struct Connection {
    client: Client,
    driver: Driver,
    address: Address,
    /// The first warning of the latest exchange.
    pub(super) warning: Option<String>,
}

/// The server's detail may quote a row, so only its message is kept.
fn explain(error: tokio_postgres::Error) -> anyhow::Error {
    let Some(said) = error.as_db_error() else {
        if let Some(cause) = mcx_system::tls::cause(&error) {
            return Outage::Refused.because(format!("TLS failed: {cause}"));
        }
        let error = anyhow!(error);
        // The library has no other way to tell these from a connection that broke.
        let is_refusal = ["TLS", "authentication", "configuration"].iter().any(|it| error.to_string().contains(it))
            && error.downcast_ref::<tokio_postgres::Error>().is_some_and(|it| !is_cut_off(it));
        return if is_refusal { Outage::Refused } else { Outage::Unreachable }.because(error);
    };
    let cause = format!("PostgreSQL says: {}", said.message());
    let outage = match said.code().clone() {
        SqlState::T_R_SERIALIZATION_FAILURE | SqlState::T_R_DEADLOCK_DETECTED => return Conflict.into(),
        SqlState::LOCK_NOT_AVAILABLE => Outage::Locked,
        SqlState::DISK_FULL => Outage::Full,
        SqlState::READ_ONLY_SQL_TRANSACTION => Outage::NoPrimary,
        SqlState::QUERY_CANCELED => Outage::Silent,
        SqlState::INVALID_CATALOG_NAME => Outage::Refused,
        code if code.code().starts_with("28") => Outage::Refused,
        code if code.code().starts_with("08") || said.parsed_severity() == Some(Severity::Fatal) => Outage::Unreachable,
        _ => return anyhow!(cause),
    };
    outage.because(cause)
}

fn is_cut_off(error: &tokio_postgres::Error) -> bool {
    let source = std::error::Error::source(error).and_then(|source| source.downcast_ref::<std::io::Error>());
    source.is_some_and(|source| !matches!(source.kind(), std::io::ErrorKind::InvalidData | std::io::ErrorKind::Other))
}

impl Connection {
    /// Connects and logs in. The caller sets the deadline.
    pub(super) async fn open(address: &Address, settings: &Settings) -> Result<Self> {
        let (first, second) = match address.mode(&settings.tls) {
            Mode::Disable => (SslMode::Disable, None),
            Mode::Allow => (SslMode::Disable, Some(SslMode::Require)),
            Mode::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
            _ => (SslMode::Require, None),
        };
        let is_by_default = address.mode(&settings.tls) > settings.tls.local_mode;
        let attempt = async |mode| {
            let (stream, tls) = address.dial(settings).await?;
            let (client, driver) =
                settings.driver.clone().ssl_mode(mode).connect_raw(stream, tls).await.map_err(explain)?;
            Ok(Self { client, driver, address: address.clone(), warning: None })
        };
        match (attempt(first).await, second) {
            (Err(error), Some(mode)) if Outage::of(&error) == Some(Outage::Refused) => {
                attempt(mode).await.or(Err(error))
            }
            (Err(error), None) if is_by_default && Outage::cause(&error).contains("TLS") => {
                Err(Outage::of(&error).unwrap_or(Outage::Refused).because(format!(
                    "{}; with no sslmode, a server beyond loopback needs TLS and a certificate for its name: name its \
                     authority in sslrootcert, or on a network that you trust give sslmode=disable",
                    Outage::cause(&error)
                )))
            }
            (result, _) => result,
        }
    }

    /// Runs statements.
    pub(super) async fn exchange<T>(
        &mut self,
        Deadline(limit, key): Deadline,
        work: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T> {
        let Self { client, driver, warning, .. } = self;
        *warning = None;
        let mut work = std::pin::pin!(work(client));
        let done = poll_fn(|context| {
            let mut result = work.as_mut().poll(context);
            if result.is_pending() {
                let has_ended = drive(driver, warning, context);
                result = work.as_mut().poll(context);
                if let (Poll::Pending, Poll::Ready(error)) = (&result, has_ended) {
                    return Poll::Ready(Err(error));
                }
            }
            result.map_err(explain)
        });
        let silent = |_| Outage::Silent.because(format!("PostgreSQL has not answered in {limit:?} ({key})"));
        timeout(limit, done).await.map_err(silent)?
    }

    /// Cancels the statement that is running. Closing alone would leave the server's process waiting for a lock or a
    /// standby, and each try would add another.
    pub(super) async fn abandon(mut self, settings: &Settings, connect: Duration) {
        // A hung server would never end the cancellation, and PgBouncer 1.18 may exit if we end it.
        if !matches!(timeout(connect / 4, self.query_on_new_connection(settings)).await, Ok(Ok(()))) {
            return;
        }
        let cancel = async {
            let (stream, tls) = self.address.dial(settings).await?;
            cancellation::send(self.client.cancel_token(), stream, tls).await?;
            // If the statement does not end at once, the connection itself is dead.
            self.exchange(Deadline(connect / 4, ""), async |client| client.check_connection().await).await
        };
        let _ = timeout(connect, cancel).await;
    }

    /// A pooler answers a login by itself, so only a statement shows that the server lives. The caller sets the deadline.
    async fn query_on_new_connection(&self, settings: &Settings) -> Result<()> {
        let mut other = Self::open(&self.address, settings).await?;
        other.exchange(Deadline(Duration::MAX, ""), async |client| client.batch_execute("SELECT").await).await
    }
}

/// Moves bytes, until the connection has ended.
fn drive(driver: &mut Driver, warning: &mut Option<String>, context: &mut std::task::Context) -> Poll<anyhow::Error> {
    loop {
        match std::task::ready!(driver.poll_message(context)) {
            Some(Ok(AsyncMessage::Notice(notice))) if notice.parsed_severity() == Some(Severity::Warning) => {
                warning.get_or_insert_with(|| notice.message().to_owned());
            }
            Some(Ok(_)) => {}
            Some(Err(error)) => return Poll::Ready(explain(error)),
            None => return Poll::Ready(Outage::Unreachable.because("PostgreSQL has closed the connection")),
        }
    }
}
