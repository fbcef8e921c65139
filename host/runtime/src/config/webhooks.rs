//! `[[webhook]]`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use mcx_settings::Table;
use serde::Deserialize;

use super::Config;
use super::Grant;
use super::values::{authorities, file_text};
use mcx_webhooks::Receiver;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Keys {
    url: String,
    #[serde(default)]
    secret: Vec<String>,
    secret_file: Option<PathBuf>,
    ca: Option<PathBuf>,
}

pub(super) fn read(table: &mut Table, folder: &Path, config: &mut Config) -> Result<()> {
    let Keys { url, secret, secret_file, ca } = table.read()?;
    let mut secrets: Option<Vec<_>> = table.check("secret", secret.iter().map(|text| Receiver::secret(text)).collect());
    if let Some(file) = secret_file {
        let read =
            file_text(&folder.join(file)).and_then(|text| text.split_whitespace().map(Receiver::secret).collect());
        secrets = table.check("secret-file", read);
    }
    let ca = authorities(table, folder, ca);
    let secrets = secrets.unwrap_or_default();
    ensure!(!secrets.is_empty(), "secret or secret-file is missing");
    let receiver = Receiver::new(config.webhooks.len() + 1, &url, secrets, ca)?;
    ensure!(config.webhooks.iter().all(|other| other.key != receiver.key), "another has the same url");
    config.grants.push(Grant::of_webhook(format!("webhook {receiver}"), &url));
    config.webhooks.push(receiver);
    Ok(())
}
