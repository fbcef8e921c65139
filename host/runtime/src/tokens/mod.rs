//! Checks access tokens, against the keys of a JWKS file or against those that were fetched from their issuer.

mod discovery;
mod fetcher;
pub(crate) mod keys;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm;
use serde_json::{Map, Value};

use crate::files::{self, Watched};
pub(crate) use fetcher::KeyFetcher;
use keys::Key;

/// How far the issuer's clock may be ahead of ours, in seconds.
const CLOCK_SKEW: f64 = 60.0;
/// Of the keys that a refused token may have meant.
const CAUSES_SHOWN: usize = 4;

pub(crate) struct Tokens {
    pub(crate) keys: KeySource,
    pub(crate) issuer: String,
    /// Empty if any will do.
    pub(crate) audience: Vec<String>,
    pub(crate) check_scope: bool,
    pub(crate) algorithms: Vec<Algorithm>,
}

pub(crate) enum KeySource {
    File(Mutex<Watched<Vec<Key>>>),
    /// A node fetches them, and keeps them in the store.
    Issuer {
        issuer: Issuer,
        /// A token has named a key that we lack.
        is_wanted: AtomicBool,
    },
}

/// Where the keys are published.
#[derive(Clone)]
pub(crate) struct Issuer {
    pub(crate) url: String,
    /// For an issuer that has no discovery document.
    pub(crate) jwks: Option<String>,
    /// In place of the system's authorities.
    pub(crate) ca: Option<PathBuf>,
    pub(crate) refresh: Duration,
}

pub(crate) const DEFAULT_ALGORITHMS: [Algorithm; 2] = [Algorithm::RS256, Algorithm::ES256];

pub(crate) fn algorithms(names: &[String]) -> Result<Vec<Algorithm>> {
    ensure!(!names.is_empty(), "it names no algorithm");
    let read = |name: &String| name.parse().ok().with_context(|| format!("{name:?} is not an algorithm such as RS256"));
    names.iter().map(read).collect()
}

/// Keys are rotated by replacing the file.
pub(crate) fn watch_keys(path: PathBuf) -> Result<Watched<Vec<Key>>> {
    Watched::new(vec![path.clone()], move || read_keys(&path))
}

fn read_keys(path: &Path) -> Result<Vec<Key>> {
    keys::parse(&files::read(path)?, false)
        .with_context(|| format!("cannot read the keys in {}, which must be the issuer's JWKS", path.display()))
}

/// Text from a token or a key set, fit for a log.
fn shown(text: &str) -> String {
    format!("{:?}", &text[..text.floor_char_boundary(200)])
}

/// A JSON Web Token in its compact form (RFC 7515, 7.1), not yet checked.
struct Signed<'a> {
    algorithm: Algorithm,
    key_id: Option<String>,
    /// The header and the claims, as they were signed.
    content: &'a str,
    claims: &'a str,
    signature: &'a str,
}

fn object(part: &str) -> Option<Map<String, Value>> {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(part).ok()?).ok()
}

impl<'a> Signed<'a> {
    fn read(token: &'a str, algorithms: &[Algorithm]) -> Result<Self> {
        const MALFORMED: &str = "it is not a signed JSON Web Token";
        let [header, claims, signature] = token.split('.').collect::<Vec<_>>()[..] else { bail!(MALFORMED) };
        let content = &token[..header.len() + 1 + claims.len()];
        let header = object(header).context(MALFORMED)?;
        let name = header.get("alg").and_then(Value::as_str).context(MALFORMED)?;
        ensure!(name != "none", "it is not signed: its algorithm is \"none\"");
        let algorithm = name.parse().ok().filter(|algorithm| algorithms.contains(algorithm));
        let algorithm =
            algorithm.with_context(|| format!("its algorithm, {}, is not in tokens.algorithms", shown(name)))?;
        // RFC 7515, 4.1.11.
        ensure!(!header.contains_key("crit"), "its header has crit, which demands an extension that mcx does not know");
        let key_id = header.get("kid").and_then(Value::as_str).map(str::to_owned);
        Ok(Self { algorithm, key_id, content, claims, signature })
    }

    /// Only keys of the set count, and never one that the token brings or points to (RFC 8725, 3.10).
    fn check_signature(&self, keys: &[Key]) -> Result<()> {
        let is_meant = |key: &&Key| key.id.is_none() || self.key_id.is_none() || key.id == self.key_id;
        let mut causes = Vec::new();
        for key in keys.iter().filter(is_meant) {
            match key.for_algorithm(self.algorithm) {
                Ok(public) => {
                    let verdict =
                        jsonwebtoken::crypto::verify(self.signature, self.content.as_bytes(), public, self.algorithm);
                    if verdict.unwrap_or(false) {
                        return Ok(());
                    }
                    causes.push(format!("its signature is not that of {}", key.name()));
                }
                Err(cause) => causes.push(format!("{} is not used: {cause}", key.name())),
            }
        }
        ensure!(!keys.is_empty(), "the set is empty");
        ensure!(!causes.is_empty(), "none has its kid, {}", shown(self.key_id.as_deref().unwrap_or_default()));
        causes.truncate(CAUSES_SHOWN);
        bail!(causes.join("; "))
    }
}

impl Tokens {
    /// Where the keys are fetched, unless they are in a file.
    pub(crate) fn publisher(&self) -> Option<&Issuer> {
        if let KeySource::Issuer { issuer, .. } = &self.keys { Some(issuer) } else { None }
    }

    /// The store's key for the fetched set, unless the keys are in a file.
    pub(crate) fn store_key(&self) -> Option<String> {
        self.publisher().map(|_| format!("keys {}", self.issuer))
    }

    /// What is amiss with the keys in a file.
    pub(crate) fn cautions(&self) -> Vec<String> {
        let KeySource::File(file) = &self.keys else { return Vec::new() };
        let cautions = keys::cautions(file.lock().unwrap_or_else(PoisonError::into_inner).current());
        cautions.into_iter().map(|caution| format!("tokens.jwks: {caution}")).collect()
    }

    /// The claims whose values are text. `fetched` is what the store has. No error quotes the token.
    pub(crate) fn verify(&self, token: &str, fetched: Option<&[u8]>, now: u64) -> Result<Vec<(String, String)>> {
        let signed = Signed::read(token, &self.algorithms)?;
        match &self.keys {
            KeySource::File(file) => {
                let mut file = file.lock().unwrap_or_else(PoisonError::into_inner);
                signed.check_signature(file.current()).context("no configured key has signed it")?;
            }
            KeySource::Issuer { is_wanted, .. } => {
                let keys = fetched.map(|bytes| keys::parse(bytes, true)).transpose()?;
                let checked = signed.check_signature(keys.as_deref().unwrap_or_default());
                is_wanted.fetch_or(checked.is_err(), Relaxed);
                ensure!(keys.is_some(), "the keys of tokens.issuer have not been fetched yet; the node's log says why");
                checked.context("none of the keys that were last fetched from tokens.issuer has signed it")?;
            }
        }
        let claims = object(signed.claims).context("its claims are not a JSON object")?;
        self.check_parties(&claims)?;
        current_claims(claims, now as f64 / 1000.0)
    }

    /// RFC 8725, 3.8 and 3.9. The signature is good, so these claims are the issuer's own words, and may be logged.
    fn check_parties(&self, claims: &Map<String, Value>) -> Result<()> {
        let issuer = claims.get("iss").and_then(Value::as_str).context("it names no issuer")?;
        ensure!(issuer == self.issuer, "its issuer is {}, and tokens.issuer is {:?}", shown(issuer), self.issuer);
        if self.audience.is_empty() {
            return Ok(());
        }
        let audience: Vec<_> = match claims.get("aud") {
            Some(Value::Array(all)) => all.iter().filter_map(Value::as_str).collect(),
            one => one.and_then(Value::as_str).into_iter().collect(),
        };
        ensure!(
            !audience.is_empty(),
            "it names no audience; for such tokens, give tokens.check-scope in place of tokens.audience"
        );
        let is_ours = self.audience.iter().any(|ours| audience.contains(&ours.as_str()));
        ensure!(is_ours, "its audience is {}, which is not in tokens.audience", shown(&audience.join(", ")));
        Ok(())
    }
}

fn current_claims(claims: Map<String, Value>, now: f64) -> Result<Vec<(String, String)>> {
    ensure!(claims.get("exp").and_then(Value::as_f64).context("it has no expiry")? > now, "it has expired");
    let is_valid = |start: &Value| start.as_f64().is_some_and(|start| start <= now + CLOCK_SKEW);
    ensure!(claims.get("nbf").is_none_or(is_valid), "it is not valid yet");
    // Some issuers write the scope, or a user's attribute, as a list.
    let text = |value: &Value| match value {
        Value::Array(items) => Some(items.iter().map(Value::as_str).collect::<Option<Vec<_>>>()?.join(" ")),
        other => other.as_str().map(str::to_owned),
    };
    Ok(claims.into_iter().filter_map(|(name, value)| Some((name, text(&value)?))).collect())
}
