//! Checks access tokens against the keys of a JWKS file.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, anyhow, ensure};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Map, Value};

use crate::files::{self, Watched};

/// How far the issuer's clock may be ahead of ours, in seconds.
const CLOCK_SKEW: f64 = 60.0;

pub(crate) struct Tokens {
    keys: Mutex<Watched<Keys>>,
    issuer: String,
    audience: Vec<String>,
    algorithms: Vec<Algorithm>,
}

/// Each with its ID.
type Keys = Vec<(Option<String>, DecodingKey)>;

pub(crate) fn algorithms(names: &[String]) -> Result<Vec<Algorithm>> {
    ensure!(!names.is_empty(), "it names no algorithm");
    let read = |name: &String| name.parse().ok().with_context(|| format!("{name:?} is not an algorithm such as RS256"));
    names.iter().map(read).collect()
}

/// Keys are rotated by replacing the file.
pub(crate) fn watch_keys(path: PathBuf) -> Result<Watched<Keys>> {
    Watched::new(vec![path.clone()], move || read_keys(&path))
}

fn read_keys(path: &Path) -> Result<Keys> {
    let bytes = files::read(path)?;
    let read = || {
        let set: Value = serde_json::from_str(&mcx_syntax::text::decode(&bytes, None)?)?;
        // A published set may hold encryption keys too, and kinds that we do not know.
        let keys = set["keys"].as_array().into_iter().flatten().filter_map(|key| {
            let key: Jwk = serde_json::from_value(key.clone()).ok()?;
            let signs = key.common.public_key_use.as_ref().is_none_or(|kind| *kind == PublicKeyUse::Signature);
            Some((key.common.key_id.clone(), DecodingKey::from_jwk(&key).ok().filter(|_| signs)?))
        });
        let keys: Keys = keys.collect();
        ensure!(!keys.is_empty(), "it holds no signing key");
        Ok(keys)
    };
    read().with_context(|| format!("cannot read the keys in {}, which must be the issuer's JWKS", path.display()))
}

impl Tokens {
    pub(crate) fn new(
        keys: Watched<Keys>,
        issuer: String,
        audience: Vec<String>,
        algorithms: Option<Vec<Algorithm>>,
    ) -> Self {
        let algorithms = algorithms.unwrap_or_else(|| vec![Algorithm::RS256, Algorithm::ES256]);
        Self { keys: Mutex::new(keys), issuer, audience, algorithms }
    }

    /// The claims whose values are text. No error quotes the token.
    pub(crate) fn verify(&self, token: &str, now: u64) -> Result<Vec<(String, String)>> {
        let header = jsonwebtoken::decode_header(token).ok().context("it is not a signed JSON Web Token")?;
        ensure!(self.algorithms.contains(&header.alg), "its algorithm, {:?}, is not in tokens.algorithms", header.alg);
        let mut validation = Validation::new(header.alg);
        validation.set_required_spec_claims(&["iss", "aud"]);
        validation.set_issuer(&[&self.issuer]);
        validation.set_audience(&self.audience);
        // The library would read the system's clock, and not the host's.
        validation.validate_exp = false;
        let mut file = self.keys.lock().unwrap_or_else(PoisonError::into_inner);
        let mut refusal = "no configured key has signed it";
        for (_, key) in
            file.current().iter().filter(|(id, _)| id.is_none() || header.kid.is_none() || *id == header.kid)
        {
            match jsonwebtoken::decode::<Map<String, Value>>(token, key, &validation) {
                Ok(data) => return current_claims(data.claims, now as f64 / 1000.0),
                Err(error) => match error.kind() {
                    ErrorKind::InvalidIssuer => refusal = "its issuer is not tokens.issuer",
                    ErrorKind::InvalidAudience => refusal = "its audience is not tokens.audience",
                    ErrorKind::MissingRequiredClaim(_) => refusal = "it names no issuer or no audience",
                    _ => {}
                },
            }
        }
        Err(anyhow!(refusal))
    }
}

fn current_claims(claims: Map<String, Value>, now: f64) -> Result<Vec<(String, String)>> {
    ensure!(claims.get("exp").and_then(Value::as_f64).context("it has no expiry")? > now, "it has expired");
    let is_valid = |start: &Value| start.as_f64().is_some_and(|start| start <= now + CLOCK_SKEW);
    ensure!(claims.get("nbf").is_none_or(is_valid), "it is not valid yet");
    Ok(claims.into_iter().filter_map(|(name, value)| Some((name, value.as_str()?.to_owned()))).collect())
}
