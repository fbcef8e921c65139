//! Fetches an issuer's keys (OpenID Connect Discovery 1.0, section 4), on a thread, and keeps the last good set in the store.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use mcx_syntax::text::one_line;
use serde_json::Value;

use crate::http_client::Target;
use crate::store::{Access, Stored};
use crate::tokens::{Issuer, KeySource, keys};
use crate::{Host, http_client};

const MAX_DOCUMENT_BYTES: u64 = 1 << 20;
/// However many tokens name unknown keys, and however soon the issuer fails.
const LEAST_INTERVAL: Duration = Duration::from_secs(2);
const LONGEST_PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);
/// A node that has never had any keys waits this long for them, once, before it takes requests.
const FIRST_WAIT: Duration = Duration::from_millis(500);

/// A node's fetching.
#[derive(Default)]
pub(crate) struct Fetching {
    running: Option<Receiver<Result<Vec<u8>>>>,
    /// A good set that the store has yet to take.
    unsaved: Option<Vec<u8>>,
    last_start: Option<Instant>,
    failures: u32,
}

impl Issuer {
    /// Any set will do, even an empty one: that is how an issuer withdraws its last key.
    pub(crate) fn fetch(&self, patience: Duration) -> Result<Vec<u8>> {
        let settings = http_client::settings(patience).https_only(true).max_redirects(3);
        let agent = http_client::agent(settings, self.ca.as_deref())?;
        let get = |target: &Target| {
            let response = target.get(&agent).call();
            let read = response.and_then(|it| it.into_body().with_config().limit(MAX_DOCUMENT_BYTES).read_to_vec());
            read.map_err(|error| anyhow!("{target}: {}", one_line(&http_client::cause(&error, "keys-ms"))))
        };
        let url = match &self.jwks {
            Some(url) => url.clone(),
            None => {
                let document = format!("{}/.well-known/openid-configuration", self.url.trim_end_matches('/'));
                self.keys_named_in(&get(&Target::of(&document)?)?)?
            }
        };
        let target = Target::of(&url).context("the address of its keys is wrong")?;
        let set = get(&target)?;
        keys::parse(&set, true).with_context(|| format!("{target} is not a JWKS"))?;
        Ok(set)
    }

    /// 4.3: the document must be this issuer's own.
    fn keys_named_in(&self, document: &[u8]) -> Result<String> {
        let document: Value = serde_json::from_slice(document).context("its discovery document is not JSON")?;
        let named = document["issuer"].as_str().unwrap_or_default();
        ensure!(
            named == self.url,
            "its discovery document names the issuer {:?}, which is not tokens.issuer",
            &named[..named.floor_char_boundary(200)]
        );
        Ok(document["jwks_uri"].as_str().context("its discovery document has no jwks_uri")?.to_owned())
    }
}

impl Fetching {
    /// After a reload, with the set that it has fetched. A fetch that is under way may be of the old issuer.
    pub(crate) fn anew(set: Option<Vec<u8>>) -> Self {
        Self { failures: u32::from(set.is_none()), unsaved: set, last_start: Some(Instant::now()), running: None }
    }

    fn is_due(&self, issuer: &Issuer, is_wanted: bool) -> bool {
        let pause = match self.failures {
            _ if is_wanted => LEAST_INTERVAL,
            0 => issuer.refresh,
            failures => (LEAST_INTERVAL * failures).min(LONGEST_PAUSE_AFTER_FAILURE).min(issuer.refresh),
        };
        self.running.is_none() && self.last_start.is_none_or(|start| start.elapsed() >= pause)
    }

    fn start(&mut self, issuer: &Issuer, patience: Duration) {
        let ((sender, receiver), issuer) = (channel(), issuer.clone());
        // Without a thread the channel closes, and that counts as a failure.
        let _ = std::thread::Builder::new().name("keys".into()).spawn(move || sender.send(issuer.fetch(patience)));
        (self.running, self.last_start) = (Some(receiver), Some(Instant::now()));
    }

    fn finish(&mut self, patience: Duration) -> Option<Result<Vec<u8>>> {
        let result = match self.running.as_ref()?.recv_timeout(patience) {
            Ok(result) => result,
            Err(RecvTimeoutError::Timeout) => return None,
            Err(RecvTimeoutError::Disconnected) => Err(anyhow!("the host failed")),
        };
        (self.running, self.failures) = (None, if result.is_ok() { 0 } else { self.failures.saturating_add(1) });
        Some(result)
    }
}

impl Host {
    /// Starts a fetch if one is due, and stores what the last has brought.
    pub(crate) fn follow_keys(&mut self) -> Result<()> {
        let Some(tokens) = self.config.tokens.clone() else { return Ok(()) };
        let (KeySource::Issuer { issuer, is_wanted }, Some(key)) = (&tokens.keys, tokens.store_key()) else {
            return Ok(());
        };
        let has_none = self.fetching.last_start.is_none() && self.read(|store| store.host_bytes(&key))?.is_none();
        if self.fetching.is_due(issuer, is_wanted.load(Relaxed)) {
            is_wanted.store(false, Relaxed);
            self.fetching.start(issuer, self.config.timeouts.keys);
        }
        match self.fetching.finish(if has_none { FIRST_WAIT } else { Duration::ZERO }) {
            Some(Ok(keys)) => self.fetching.unsaved = Some(keys),
            Some(Err(error)) => {
                self.count("key_fetch_failures", 1);
                tracing::warn!("cannot fetch the keys of {}, so any that are known stay in use: {error:#}", issuer.url);
            }
            None => {}
        }
        let Some(value) = self.fetching.unsaved.clone() else { return Ok(()) };
        if self.read(|store| store.host_bytes(&key))?.as_ref() != Some(&value) {
            for caution in keys::cautions(&keys::parse(&value, true)?) {
                tracing::warn!("the key set of {}: {caution}", issuer.url);
            }
            self.transaction.run(Access::Write, self.environment.now(), |transaction| {
                Ok(transaction.changes.host.insert(key, Some(Stored { value, expires: None })))
            })?;
            tracing::info!("new keys of {} are in use", issuer.url);
        }
        self.fetching.unsaved = None;
        Ok(())
    }
}
