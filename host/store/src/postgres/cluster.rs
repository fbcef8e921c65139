//! The servers of a URL, and the connection to whichever of them is the primary.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tokio_postgres::{Client, Statement};

use super::address::Address;
use super::connection::Connection;
use super::pooler;
use super::url::{Server, Settings};
use crate::Outage;
use mcx_system::Timeouts;
use mcx_system::{Environment, System};

pub(super) struct Cluster {
    settings: Settings,
    pub(super) timeouts: Timeouts,
    current: Option<Session>,
    /// The server that last kept us waiting. It is tried last.
    suspect: Option<Server>,
    /// Whether a primary has ever been found.
    has_served: bool,
    pub(super) reconnections: u64,
    executor: Executor,
}

struct Session {
    connection: Connection,
    server: Server,
    is_primary: bool,
    /// By their text. None behind a pooler.
    statements: Option<HashMap<String, Statement>>,
}

/// Dropping a runtime would wait for a look-up that hangs.
struct Executor(Option<Runtime>);

impl Executor {
    fn run<T>(&self, work: impl Future<Output = T>) -> T {
        self.0.as_ref().expect("it is there until the drop").block_on(work)
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Cluster {
    pub(super) fn new(url: &str, timeouts: &Timeouts) -> Result<Self> {
        // The limit keeps look-ups that hang from piling up.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(16).build()?;
        Ok(Self {
            settings: Settings::parse(url)?,
            timeouts: *timeouts,
            current: None,
            suspect: None,
            has_served: false,
            reconnections: 0,
            executor: Executor(Some(runtime)),
        })
    }

    pub(super) fn is_connected(&self) -> bool {
        self.current.is_some()
    }

    pub(super) fn is_primary(&self) -> bool {
        self.current.as_ref().is_some_and(|session| session.is_primary)
    }

    pub(super) fn disconnect(&mut self) {
        self.current = None;
    }

    /// The prepared statements of this connection, if it can keep any.
    pub(super) fn statements(&mut self) -> Option<&mut HashMap<String, Statement>> {
        self.current.as_mut()?.statements.as_mut()
    }

    /// The first warning of the latest exchange.
    pub(super) fn warning(&self) -> Option<&str> {
        self.current.as_ref()?.connection.warning.as_deref()
    }

    /// Runs statements, and gives up a connection that may no longer lead to the primary.
    pub(super) fn exchange<T>(
        &mut self,
        patience: (Duration, &str),
        work: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T> {
        let lost = || Outage::Unreachable.because("the connection to PostgreSQL is lost");
        let result = self.executor.run(self.current.as_mut().ok_or_else(lost)?.connection.exchange(patience, work));
        let outage = result.as_ref().err().and_then(Outage::of);
        if let Some(session) = self.current.take_if(|_| !matches!(outage, None | Some(Outage::Locked | Outage::Full)))
            && outage == Some(Outage::Silent)
        {
            let is_pooled = session.statements.is_none();
            self.executor.run(session.connection.abandon(&self.settings, is_pooled, self.timeouts.connect));
            self.suspect = Some(session.server);
        }
        result
    }

    /// Connects to the first server that takes writes. Failing that it keeps a standby, and still gives the error.
    pub(super) fn connect(&mut self) -> Result<()> {
        self.current = None;
        let mut servers = self.settings.servers.clone();
        if self.settings.shuffles {
            servers.sort_by_cached_key(|_| System.random());
        }
        servers.sort_by_key(|server| Some(server) == self.suspect.as_ref());
        let mut failures = Vec::new();
        for server in servers {
            let addresses = self.executor.run(self.addresses(&server));
            for address in addresses.map_or_else(|error| vec![Err(error)], |all| all.into_iter().map(Ok).collect()) {
                let error = match address.and_then(|address| self.executor.run(self.session(&server, &address))) {
                    Ok(session) if session.is_primary => {
                        if std::mem::replace(&mut self.has_served, true) {
                            self.reconnections += 1;
                            tracing::warn!("connected to PostgreSQL again, at {server}");
                        }
                        self.current = Some(session);
                        return Ok(());
                    }
                    Ok(session) => {
                        self.current = self.current.take().or(self.settings.accepts_standby.then_some(session));
                        Outage::NoPrimary.because("it is a standby, or read-only")
                    }
                    Err(error) => error,
                };
                let outage = Outage::of(&error).unwrap_or(Outage::Unreachable);
                if outage == Outage::Silent {
                    self.suspect = Some(server.clone());
                }
                failures.push((outage, format!("{server}: {}", Outage::cause(&error))));
            }
        }
        let mut by_weight = [Outage::NoPrimary, Outage::Silent, Outage::Unreachable].into_iter();
        let outage = by_weight.find(|wanted| failures.iter().any(|(outage, _)| outage == wanted));
        let causes: Vec<_> = failures.into_iter().map(|(_, cause)| cause).collect();
        Err(outage.unwrap_or(Outage::Refused).because(causes.join("; ")))
    }

    async fn addresses(&self, Server { host, address, port }: &Server) -> Result<Vec<Address>> {
        let found = match address {
            Some(address) => vec![SocketAddr::new(*address, *port)],
            None if host.starts_with('/') => {
                return Ok(vec![Address::Unix(Path::new(host).join(format!(".s.PGSQL.{port}")))]);
            }
            None => {
                let patience = self.timeouts.dns;
                let late =
                    |_| Outage::Unreachable.because(format!("DNS has not answered in {patience:?} (timeouts.dns-ms)"));
                timeout(patience, tokio::net::lookup_host((host.as_str(), *port))).await.map_err(late)??.collect()
            }
        };
        Ok(found.into_iter().map(|address| Address::Tcp(address, host.clone())).collect())
    }

    async fn session(&self, server: &Server, address: &Address) -> Result<Session> {
        let limit @ (patience, key) = self
            .settings
            .connect_timeout
            .map_or((self.timeouts.connect, "timeouts.connect-ms"), |it| (it, "connect_timeout"));
        let open = async {
            let mut connection = Connection::open(address, &self.settings).await?;
            let ask = async |client: &Client| {
                let sql = "SELECT current_setting('transaction_read_only') = 'off', pg_backend_pid()";
                let row = client.query_typed_one(sql, &[]).await?;
                Ok((row.try_get(0)?, pooler::is_between(client, row.try_get(1)?).await))
            };
            let (is_primary, is_pooled) = connection.exchange(limit, ask).await?;
            Ok(Session { connection, server: server.clone(), is_primary, statements: (!is_pooled).then(HashMap::new) })
        };
        timeout(patience, open)
            .await
            .map_err(|_| Outage::Silent.because(format!("no answer in {patience:?} ({key})")))?
    }
}
