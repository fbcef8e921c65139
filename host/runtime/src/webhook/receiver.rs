//! One `[[webhook]]`, and the signed request to it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use ring::hmac;

use super::Message;
use crate::{Environment, System, http_client};

/// Less could be guessed from one signed message. The specification asks for 24 to 64 bytes.
const LEAST_SECRET_BYTES: usize = 16;
/// A body is read only so that its connection can serve again.
const MAX_RESPONSE_BYTES: u64 = 64 << 10;

/// A `[[webhook]]`. It is shown by its number and its host, since the rest of a URL may be a secret.
#[derive(Clone)]
pub struct Receiver {
    pub(crate) url: String,
    name: String,
    /// Names its messages in the store.
    pub(super) key: String,
    /// There are two while a secret is being changed.
    secrets: Vec<hmac::Key>,
    ca: Option<PathBuf>,
}

impl std::fmt::Display for Receiver {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.name)
    }
}

impl Receiver {
    /// `number` counts from 1.
    pub(crate) fn new(number: usize, url: &str, secrets: Vec<hmac::Key>, ca: Option<PathBuf>) -> Result<Self> {
        let parsed = url.parse::<ureq::http::Uri>().ok();
        let parts =
            parsed.as_ref().and_then(|it| Some((it.scheme_str()?, it.authority()?.as_str().rsplit('@').next()?)));
        let parts = parts.filter(|(scheme, host)| ["http", "https"].contains(scheme) && !host.is_empty());
        let (scheme, host) = parts.context("url must be a URL that begins with https:// or http://")?;
        ensure!(ca.is_none() || scheme == "https", "ca needs a url that begins with https://");
        let key = crate::hash::sha256(url.as_bytes())[..16].to_owned();
        Ok(Self { url: url.to_owned(), name: format!("{number} ({scheme}://{host})"), key, secrets, ca })
    }

    pub(crate) fn secret(text: &str) -> Result<hmac::Key> {
        let coded = text.strip_prefix("whsec_").unwrap_or(text).trim_end_matches('=');
        let bytes = STANDARD_NO_PAD.decode(coded).ok().filter(|bytes| bytes.len() >= LEAST_SECRET_BYTES);
        let bytes = bytes.with_context(|| {
            format!(
                "it must be whsec_ and at least {LEAST_SECRET_BYTES} bytes in base64, as from `openssl rand -base64 32`"
            )
        })?;
        Ok(hmac::Key::new(hmac::HMAC_SHA256, &bytes))
    }

    fn signatures(&self, id: &str, timestamp: u64, body: &str) -> String {
        let content = format!("{id}.{timestamp}.{body}");
        let sign = |secret| format!("v1,{}", STANDARD.encode(hmac::sign(secret, content.as_bytes())));
        self.secrets.iter().map(sign).collect::<Vec<_>>().join(" ")
    }

    /// A redirection counts as a failure, as the specification says.
    pub(super) fn agent(&self, patience: Duration) -> Result<ureq::Agent> {
        let settings = http_client::settings(self.ca.as_deref(), patience)?;
        Ok(settings.max_redirects(0).http_status_as_error(false).user_agent("mcx").build().new_agent())
    }

    pub(super) fn post(&self, agent: &ureq::Agent, message: &Message) -> Result<u16> {
        let timestamp = System.now() / 1000;
        let request = agent
            .post(&self.url)
            .content_type("application/json")
            .header("webhook-id", &message.id)
            .header("webhook-timestamp", timestamp.to_string())
            .header("webhook-signature", self.signatures(&message.id, timestamp, &message.body));
        let response = request.send(&message.body).map_err(|error| match error {
            ureq::Error::Timeout(_) => anyhow!("no response within timeouts.webhook-ms"),
            other => anyhow!("{}", other.to_string().replace(&self.url, "its URL")),
        })?;
        let status = response.status();
        let _ = response.into_body().with_config().limit(MAX_RESPONSE_BYTES).read_to_vec();
        ensure!(status.is_success(), "it answered {status}");
        Ok(status.as_u16())
    }

    /// Makes one attempt now, and gives the status, which is a 2xx.
    pub fn send(&self, message: &Message, patience: Duration) -> Result<u16> {
        self.post(&self.agent(patience)?, message)
    }
}

#[cfg(test)]
mod tests {
    use super::Receiver;

    /// The vector that the specification's own libraries test with.
    #[test]
    fn a_message_is_signed_as_the_reference_libraries_do() {
        let secret = Receiver::secret("whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw").unwrap();
        let receiver = Receiver::new(1, "https://user:password@cad.example:8443/token", vec![secret], None).unwrap();
        assert_eq!(
            receiver.signatures("msg_p5jXN8AQM9LWM0D4loKWxJek", 1_614_265_330, r#"{"test": 2432232314}"#),
            "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="
        );
        assert_eq!(receiver.to_string(), "1 (https://cad.example:8443)");
    }
}
