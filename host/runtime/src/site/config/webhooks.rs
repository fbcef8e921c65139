//! `[[webhook]]`.

use anyhow::{Context, Result, bail, ensure};

use super::Config;
use super::keys::{Reader, file_text, text, texts};
use crate::standing::Grant;
use crate::tls;
use crate::webhook::Receiver;

impl Reader<'_> {
    pub(super) fn webhook(&mut self, config: &mut Config) -> Result<()> {
        let (folder, mut url, mut secrets, mut ca) = (self.folder, None, Vec::new(), None);
        let sound = self.each(|key, value| {
            match key {
                "url" => url = Some(text(value)?.to_owned()),
                "secret" => secrets = texts(value)?.iter().map(|it| Receiver::secret(it)).collect::<Result<_>>()?,
                "secret-file" => {
                    secrets =
                        file_text(folder, value)?.split_whitespace().map(Receiver::secret).collect::<Result<_>>()?
                }
                "ca" => drop(tls::Trust::of(Some(ca.insert(folder.join(text(value)?))))?),
                _ => bail!("there is no such key; use url, secret, secret-file or ca"),
            }
            Ok(())
        });
        if sound {
            let url = url.context("url is missing")?;
            ensure!(!secrets.is_empty(), "secret or secret-file is missing");
            let receiver = Receiver::new(config.webhooks.len() + 1, &url, secrets, ca)?;
            ensure!(config.webhooks.iter().all(|other| other.key != receiver.key), "another has the same url");
            config.grants.push(Grant::of_webhook(format!("webhook {receiver}"), &url));
            config.webhooks.push(receiver);
        }
        Ok(())
    }
}
