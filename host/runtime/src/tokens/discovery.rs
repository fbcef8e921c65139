//! Fetches an issuer's keys (OpenID Connect Discovery 1.0, section 4).

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use mcx_syntax::text::one_line;
use serde_json::Value;

use super::{Issuer, keys};
use crate::http_client::{self, Target};

const MAX_DOCUMENT_BYTES: u64 = 1 << 20;

impl Issuer {
    /// Any set will do, even an empty one: that is how an issuer withdraws its last key.
    pub(crate) fn fetch(&self, timeout: Duration) -> Result<Vec<u8>> {
        let settings = http_client::settings(timeout).https_only(true).max_redirects(3);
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
