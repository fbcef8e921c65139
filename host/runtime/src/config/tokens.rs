//! `[tokens]`.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mcx_settings::{Number, Table};
use mcx_system::http_client::Target;
use serde::Deserialize;

use super::Config;
use super::Grant;
use super::values::authorities;
use crate::tokens::{self, Issuer, KeySource, Tokens};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct Keys {
    issuer: Option<String>,
    audience: Vec<String>,
    check_scope: bool,
    /// A file, or a URL.
    jwks: Option<String>,
    ca: Option<PathBuf>,
    refresh_seconds: Option<Number<1, 86_400>>,
    algorithms: Option<Vec<String>>,
}

pub(super) fn read(table: &mut Table, folder: &Path, config: &mut Config) -> Result<()> {
    let Keys { issuer, audience, check_scope, jwks, ca, refresh_seconds, algorithms } = table.read()?;
    let algorithms = algorithms.and_then(|names| table.check("algorithms", tokens::algorithms(&names)));
    let ca = authorities(table, folder, ca);
    let mut url = None;
    let mut file = None;
    match jwks {
        Some(text) if text.contains("://") => url = table.check("jwks", https(&text)),
        Some(name) => file = table.check("jwks", tokens::watch_keys(folder.join(name))),
        None => {}
    }
    let issuer = issuer.context("issuer is missing")?;
    ensure!(check_scope || !audience.is_empty(), "audience is missing; give it, or check-scope = true, or both");
    let keys = match file {
        Some(file) => KeySource::File(file.into()),
        None => {
            if url.is_none() {
                https(&issuer).context("jwks is missing, and the keys cannot be found by the issuer")?;
            }
            let refresh = Duration::from_secs(refresh_seconds.map_or(300, |seconds| seconds.0));
            KeySource::Issuer {
                issuer: Issuer { url: issuer.clone(), jwks: url, ca, refresh },
                is_wanted: false.into(),
            }
        }
    };
    config.grants.push(Grant::of_access(format!("the issuer {issuer:?}")));
    config.grants.extend(audience.iter().map(|name| Grant::of_access(format!("the audience {name:?}"))));
    let algorithms = algorithms.unwrap_or(tokens::DEFAULT_ALGORITHMS.to_vec());
    config.tokens = Some(Arc::new(Tokens { keys, issuer, audience, check_scope, algorithms }));
    Ok(())
}

fn https(text: &str) -> Result<String> {
    let shown = Target::of(text).context("it must begin with https://")?.to_string();
    let is_sound =
        text.parse::<ureq::http::Uri>().is_ok_and(|url| url.scheme_str() == Some("https") && url.host().is_some());
    ensure!(is_sound, "{shown:?} is not a URL that begins with https://");
    Ok(text.to_owned())
}
