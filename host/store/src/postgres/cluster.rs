//! The servers of a URL, and the connection to whichever of them is the primary.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use mcx_system::{Environment, System, Timeouts};
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tokio_postgres::Client;
use tokio_postgres::config::{LoadBalanceHosts, TargetSessionAttrs};

use super::address::Address;
use super::connection::{Connection, Deadline};
use super::url::{Server, Settings};
use crate::Outage;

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
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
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

    /// The first warning of the latest exchange.
    pub(super) fn warning(&self) -> Option<&str> {
        self.current.as_ref()?.connection.warning.as_deref()
    }

    /// Runs statements, and gives up a connection that may no longer lead to the primary.
    pub(super) fn exchange<T>(
        &mut self,
        deadline: Deadline,
        work: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T> {
        let lost = || Outage::Unreachable.because("the connection to PostgreSQL is lost");
        let result = self.executor.run(self.current.as_mut().ok_or_else(lost)?.connection.exchange(deadline, work));
        let outage = result.as_ref().err().and_then(Outage::of);
        match outage {
            None | Some(Outage::Locked | Outage::Full) => {}
            Some(Outage::Silent) => {
                if let Some(session) = self.current.take() {
                    self.executor.run(session.connection.abandon(&self.settings, self.timeouts.connect));
                    self.suspect = Some(session.server);
                }
            }
            Some(_) => self.current = None,
        }
        result
    }

    /// Connects to the first server that takes writes. Failing that it keeps a standby, and still gives the error.
    pub(super) fn connect(&mut self) -> Result<()> {
        self.current = None;
        let mut servers = self.settings.servers.clone();
        if self.settings.driver.get_load_balance_hosts() == LoadBalanceHosts::Random {
            servers.sort_by_cached_key(|_| System.random());
        }
        servers.sort_by_key(|server| Some(server) == self.suspect.as_ref());
        let mut failures = Vec::new();
        for server in servers {
            let addresses = match self.executor.run(self.addresses(&server)) {
                Ok(addresses) => addresses,
                Err(error) => {
                    failures.push((Outage::Unreachable, format!("{server}: {}", Outage::cause(&error))));
                    continue;
                }
            };
            for address in addresses {
                let error = match self.executor.run(self.session(&server, &address)) {
                    Ok(session) if session.is_primary => {
                        if self.has_served {
                            self.reconnections += 1;
                            tracing::warn!("connected to PostgreSQL again, at {server}");
                        }
                        self.has_served = true;
                        self.current = Some(session);
                        return Ok(());
                    }
                    Ok(session) => {
                        if self.settings.driver.get_target_session_attrs() == TargetSessionAttrs::Any {
                            self.current.get_or_insert(session);
                        }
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
                let limit = self.timeouts.dns;
                let late =
                    |_| Outage::Unreachable.because(format!("DNS has not answered in {limit:?} (timeouts.dns-ms)"));
                timeout(limit, tokio::net::lookup_host((host.as_str(), *port))).await.map_err(late)??.collect()
            }
        };
        Ok(found.into_iter().map(|address| Address::Tcp(address, host.clone())).collect())
    }

    async fn session(&self, server: &Server, address: &Address) -> Result<Session> {
        let deadline = match self.settings.driver.get_connect_timeout() {
            Some(limit) => Deadline(*limit, "connect_timeout"),
            None => Deadline(self.timeouts.connect, "timeouts.connect-ms"),
        };
        let open = async {
            let mut connection = Connection::open(address, &self.settings).await?;
            let sql = "SELECT current_setting('transaction_read_only') = 'off'";
            let ask = async |client: &Client| client.query_typed_one(sql, &[]).await?.try_get(0);
            let is_primary = connection.exchange(deadline, ask).await?;
            Ok(Session { connection, server: server.clone(), is_primary })
        };
        let Deadline(limit, key) = deadline;
        timeout(limit, open).await.map_err(|_| Outage::Silent.because(format!("no answer in {limit:?} ({key})")))?
    }
}
