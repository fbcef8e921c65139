//! How an HTTP handler reaches the component.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result};
use mcx_host::store::Outage;
use mcx_host::{Config, Host, Options, Runtime};
use tokio::sync::watch;

type Job = Box<dyn FnOnce(&mut Host) + Send>;

/// A host on a thread of its own, since its calls block.
#[derive(Clone)]
pub(crate) struct HostThread {
    jobs: mpsc::SyncSender<Job>,
    timeout: Duration,
}

impl HostThread {
    const MAX_WAITING: usize = 1000;

    /// It starts while the store is down too. Each job runs with the configuration of the latest reload.
    pub(crate) fn start(runtime: &Runtime, mut configs: watch::Receiver<Arc<Config>>) -> Result<Self> {
        let config = Config::clone(&configs.borrow_and_update());
        let store = Some(config.store.open_later(&config.timeouts));
        let timeout = config.timeouts.request;
        let mut host = Host::open(runtime, config, Options { store, ..Options::command() })?;
        let (jobs, waiting) = mpsc::sync_channel::<Job>(Self::MAX_WAITING);
        std::thread::spawn(move || {
            // From this first read on, it notices if the store is deleted or replaced.
            let _ = host.is_installed();
            for job in waiting {
                if configs.has_changed().unwrap_or(false) {
                    host.adopt(Config::clone(&configs.borrow_and_update()));
                }
                job(&mut host);
            }
        });
        Ok(Self { jobs, timeout })
    }

    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Host) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, result) = tokio::sync::oneshot::channel();
        let job = |host: &mut Host| {
            // What has timed out in the queue does not run later.
            if !sender.is_closed() {
                let _ = sender.send(work(host));
            }
        };
        // A full queue drops the job, and its sender with it.
        let _ = self.jobs.try_send(Box::new(job));
        let late = |_| Outage::Silent.because("the store or the component has not answered within timeouts.request-ms");
        tokio::time::timeout(self.timeout, result).await.map_err(late)?.context("too many requests are waiting")?
    }
}
