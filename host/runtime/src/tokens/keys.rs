//! An issuer's key set (RFC 7517), and what each key may be used for (RFC 7518, RFC 8725).

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm::{self, *};
use jsonwebtoken::DecodingKey;
use serde_json::Value;

use super::shown;

/// RFC 7518, 3.3 and 3.5.
const LEAST_RSA_BITS: usize = 2048;

/// One entry of a set. One that cannot be used is kept too, so that a refusal can say why.
pub(crate) struct Key {
    pub(super) id: Option<String>,
    /// It says that it is for something other than signatures, which is no mistake.
    is_for_other_use: bool,
    usable: Result<(DecodingKey, Vec<Algorithm>), String>,
}

/// A set may be empty, or hold no key that we can use (RFC 7517, 5). It then vouches for no token.
pub(crate) fn parse(bytes: &[u8], is_published: bool) -> Result<Vec<Key>> {
    let set: Value = serde_json::from_str(&mcx_syntax::text::decode(bytes, None)?).context("it is not JSON")?;
    let entries = set["keys"].as_array().context("it has no list named \"keys\"")?;
    let read = |entry: &Value| {
        let purpose = check_purpose(entry);
        Key {
            id: entry["kid"].as_str().map(str::to_owned),
            is_for_other_use: purpose.is_err(),
            usable: purpose.and_then(|()| signing_key(entry, is_published)).map_err(|cause| cause.to_string()),
        }
    };
    Ok(entries.iter().map(read).collect())
}

/// What an operator should know of a set: each signing key that is left out, and that none is left.
pub(crate) fn cautions(keys: &[Key]) -> Vec<String> {
    let has_none = keys.iter().all(|key| key.usable.is_err());
    let mut cautions = Vec::new();
    for key in keys.iter().filter(|key| has_none || !key.is_for_other_use) {
        if let Err(cause) = &key.usable {
            cautions.push(format!("{} is not used: {cause}", key.name()));
        }
    }
    if has_none {
        cautions.push("it holds no signing key, so every access token is refused".to_owned());
    }
    cautions
}

impl Key {
    pub(super) fn name(&self) -> String {
        self.id.as_ref().map_or_else(|| "a key with no kid".to_owned(), |id| format!("the key {}", shown(id)))
    }

    /// The key, or why it may not check a signature of this algorithm.
    pub(super) fn for_algorithm(&self, algorithm: Algorithm) -> Result<&DecodingKey, String> {
        let (key, algorithms) = self.usable.as_ref().map_err(String::clone)?;
        if !algorithms.contains(&algorithm) {
            let names: Vec<_> = algorithms.iter().map(|it| format!("{it:?}")).collect();
            return Err(format!("it is for {}, and the token is signed with {algorithm:?}", names.join(" or ")));
        }
        Ok(key)
    }
}

/// RFC 7517, 4.2 and 4.3.
fn check_purpose(entry: &Value) -> Result<()> {
    if let Some(purpose) = entry.get("use").filter(|purpose| !purpose.is_null()) {
        ensure!(purpose == "sig", "its use is {}, and not \"sig\"", shown(purpose.as_str().unwrap_or_default()));
    }
    if let Some(operations) = entry.get("key_ops").filter(|operations| !operations.is_null()) {
        let verifies = operations.as_array().is_some_and(|all| all.iter().any(|operation| operation == "verify"));
        ensure!(verifies, "its key_ops lack \"verify\"");
    }
    Ok(())
}

/// With the algorithms that its type, its size and its `alg` leave it (RFC 8725, 3.1).
fn signing_key(entry: &Value, is_published: bool) -> Result<(DecodingKey, Vec<Algorithm>)> {
    let text = |name: &str| entry[name].as_str().unwrap_or_default();
    let is_secret = text("kty") == "oct" || entry["d"].is_string();
    ensure!(!(is_published && is_secret), "its secret is published, so anyone could sign with it");
    let (key, mut algorithms) = match (text("kty"), text("crv")) {
        ("RSA", _) => (rsa(entry)?, vec![RS256, RS384, RS512, PS256, PS384, PS512]),
        ("EC", "P-256") => (point(entry, 32)?, vec![ES256]),
        ("EC", "P-384") => (point(entry, 48)?, vec![ES384]),
        ("OKP", "Ed25519") => {
            let public = bytes(entry, "x")?;
            ensure!(public.len() == 32, "its x is not 32 bytes long");
            (DecodingKey::from_ed_der(&public), vec![EdDSA])
        }
        ("oct", _) => secret(entry)?,
        ("EC" | "OKP", curve) => bail!("its curve is {}; mcx takes P-256, P-384 and Ed25519", shown(curve)),
        (kind, _) => bail!("its kty is {}; mcx takes RSA, EC, OKP and oct", shown(kind)),
    };
    if !entry["alg"].is_null() {
        // RFC 9864 gives EdDSA on this curve a name of its own.
        let named = if text("alg") == "Ed25519" { Some(EdDSA) } else { text("alg").parse().ok() };
        algorithms.retain(|algorithm| Some(*algorithm) == named);
        ensure!(!algorithms.is_empty(), "its alg, {}, is no way to sign with such a key", shown(text("alg")));
    }
    Ok((key, algorithms))
}

/// Some issuers pad a number, or write it in plain base64.
fn bytes(entry: &Value, name: &str) -> Result<Vec<u8>> {
    let text = entry[name].as_str().with_context(|| format!("it has no {name}"))?;
    let text = text.trim_end_matches('=').replace('+', "-").replace('/', "_");
    URL_SAFE_NO_PAD.decode(text).ok().with_context(|| format!("its {name} is not base64url"))
}

/// Without leading zeros, which would make a short key look long.
fn number(entry: &Value, name: &str) -> Result<Vec<u8>> {
    Ok(bytes(entry, name)?.into_iter().skip_while(|byte| *byte == 0).collect())
}

fn rsa(entry: &Value) -> Result<DecodingKey> {
    let modulus = number(entry, "n")?;
    let exponent = number(entry, "e")?;
    let bits = modulus.len() * 8 - modulus.first().map_or(0, |byte| byte.leading_zeros() as usize);
    ensure!(bits >= LEAST_RSA_BITS, "it is an RSA key of {bits} bits, and the least that is safe is {LEAST_RSA_BITS}");
    ensure!(exponent != [1] && exponent.last().is_some_and(|byte| byte % 2 == 1), "its e is no exponent of RSA");
    Ok(DecodingKey::from_rsa_raw_components(&modulus, &exponent))
}

/// In the uncompressed form of SEC 1.
fn point(entry: &Value, size: usize) -> Result<DecodingKey> {
    let mut point = vec![4];
    for name in ["x", "y"] {
        let coordinate = number(entry, name)?;
        ensure!(coordinate.len() <= size, "its {name} is too long for its curve");
        point.extend(std::iter::repeat_n(0, size - coordinate.len()).chain(coordinate));
    }
    Ok(DecodingKey::from_ec_der(&point))
}

/// RFC 7518, 3.2: it is at least as long as the hash.
fn secret(entry: &Value) -> Result<(DecodingKey, Vec<Algorithm>)> {
    let secret = bytes(entry, "k")?;
    ensure!(secret.len() >= 32, "it is a secret of {} bytes, and the least that is safe is 32", secret.len());
    let algorithms = [(HS256, 32), (HS384, 48), (HS512, 64)].into_iter().filter(|(_, least)| secret.len() >= *least);
    Ok((DecodingKey::from_secret(&secret)?, algorithms.map(|(algorithm, _)| algorithm).collect()))
}
