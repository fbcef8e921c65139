//! The listeners of the HTTP interfaces.

use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use mcx_host::config::{Identity, Listener};
use mcx_host::files::Watched;
use mcx_host::reload::Part;
use mcx_host::{Config, Runtime};
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use crate::auth::Tokens;
use crate::host_thread::HostThread;
use crate::server::{Access, MakeRoutes, Server};
use crate::{admin, lmr};

/// The configured interfaces, bound and not yet serving.
pub struct Interfaces {
    bound: Vec<(&'static str, TcpListener, watch::Sender<Arc<Access>>)>,
    config: watch::Sender<Arc<Config>>,
}

fn listener<'a>(name: &str, config: &'a Config) -> (Option<&'a Listener>, Option<&'a Identity>) {
    match name {
        "admin" => (config.admin.as_ref(), config.interfaces.admin_tls.as_ref()),
        _ => (config.lmr.as_ref(), config.interfaces.lmr_tls.as_ref()),
    }
}

fn acceptor(identity: &Identity) -> Result<Watched<TlsAcceptor>> {
    let files = vec![identity.certificate.clone(), identity.key.clone()];
    let identity = identity.clone();
    Watched::new(files, move || Ok(Arc::new(identity.server()?).into()))
}

fn access(name: &str, config: &Arc<Config>) -> Result<Arc<Access>> {
    let (listener, identity) = listener(name, config);
    let tokens = match listener {
        Some(Listener { token, .. }) if name == "admin" => Tokens::for_people(token, &config.interfaces.operators),
        Some(Listener { token, .. }) => Tokens::for_programs(token),
        None => Tokens::closed(),
    };
    let tls = identity.map(acceptor).transpose().with_context(|| format!("[{name}] cannot use TLS"))?;
    Ok(Arc::new(Access { tokens, tls: tls.map(Mutex::new), config: config.clone() }))
}

impl Interfaces {
    /// Binds each listener that the configuration has.
    pub fn bind(config: &Config) -> Result<Self> {
        let mut bound = Vec::new();
        let config = Arc::new(config.without_bindings());
        for name in ["admin", "lmr"] {
            let (Some(Listener { address, .. }), _) = listener(name, &config) else { continue };
            let socket = TcpListener::bind(address).with_context(|| format!("[{name}] cannot listen on {address}"))?;
            socket.set_nonblocking(true)?;
            bound.push((name, socket, watch::Sender::new(access(name, &config)?)));
        }
        Ok(Self { bound, config: watch::Sender::new(config) })
    }

    /// Their share in a reload.
    pub fn part(&self) -> Part {
        let current: Vec<_> = self.bound.iter().map(|(name, _, sender)| (*name, sender.clone())).collect();
        let configs = self.config.clone();
        let part = Part::new(&["admin.listen", "lmr.listen"], move |config| {
            let config = Arc::new(config.clone());
            let configs = configs.clone();
            let mut newer = Vec::new();
            for (name, sender) in &current {
                newer.push((sender.clone(), access(name, &config)?));
            }
            Ok(Box::new(move || {
                configs.send_replace(config);
                for (sender, new) in newer {
                    sender.send_replace(new);
                }
            }))
        });
        part.serving_http()
    }

    /// Serves them. Each has its own threads, so that a heavy page holds up neither a radio nor SIP.
    pub fn start(self, runtime: &Runtime) -> Result<()> {
        let host = || HostThread::start(runtime, self.config.subscribe());
        let timeouts = self.config.borrow().timeouts;
        for (name, socket, access) in self.bound {
            let make_routes: Box<MakeRoutes> = if name == "admin" {
                Box::new(admin::routes(host()?, host()?))
            } else {
                let routes = lmr::routes(host()?);
                Box::new(move |_| routes.clone())
            };
            let scheme = if access.borrow().tls.is_some() { "https" } else { "http" };
            tracing::info!("[{name}] is on {scheme}://{}/", socket.local_addr()?);
            Server::new(name, access, make_routes, timeouts).spawn(socket)?;
        }
        Ok(())
    }
}
