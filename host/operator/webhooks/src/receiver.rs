//! One `[[webhook]]`, and the signed request to it.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use mcx_system::http_client::{self, Target};
use mcx_system::{Environment, System};
use ring::hmac;
use sha2::{Digest, Sha256};
use ureq::http::header::{DATE, RETRY_AFTER};
use ureq::http::{HeaderMap, StatusCode};

use crate::message::Message;

/// Less could be guessed from one signed message. The specification asks for 24 to 64 bytes.
const LEAST_SECRET_BYTES: usize = 16;
/// A body is read only so that its connection can serve again.
const MAX_RESPONSE_BYTES: u64 = 64 << 10;
/// A slip in a receiver's Retry-After must not keep emergencies from it for days.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// After a 429 that names no time.
const LEAST_PAUSE: Duration = Duration::from_secs(1);

/// An attempt that the receiver has not taken.
pub(crate) struct Failure {
    pub(crate) cause: String,
    /// For how long it wants no request at all.
    pub(crate) pause: Duration,
}

/// A `[[webhook]]`. It is shown by its number and its host, since the rest of a URL may be a secret.
#[derive(Clone)]
pub struct Receiver {
    target: Target,
    name: String,
    /// Names its messages in the store.
    pub key: String,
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
    pub fn new(number: usize, url: &str, secrets: Vec<hmac::Key>, ca: Option<PathBuf>) -> Result<Self> {
        let target = Target::of(url).context("url must begin with https:// or http://")?;
        let parsed = url.parse::<ureq::http::Uri>().ok();
        let parts =
            parsed.as_ref().and_then(|it| Some((it.scheme_str()?, it.authority()?.as_str().rsplit('@').next()?)));
        let parts = parts.filter(|(scheme, host)| ["http", "https"].contains(scheme) && !host.is_empty());
        let (scheme, host) = parts.context("url must be a URL that begins with https:// or http://")?;
        ensure!(ca.is_none() || scheme == "https", "ca needs a url that begins with https://");
        let key = sha256(url.as_bytes())[..16].to_owned();
        Ok(Self { target, name: format!("{number} ({scheme}://{host})"), key, secrets, ca })
    }

    /// Reads a `secret`.
    pub fn secret(text: &str) -> Result<hmac::Key> {
        let coded = text.strip_prefix("whsec_").unwrap_or(text).trim_end_matches('=');
        let bytes = STANDARD_NO_PAD.decode(coded).ok().filter(|bytes| bytes.len() >= LEAST_SECRET_BYTES);
        let bytes = bytes.with_context(|| {
            format!(
                "it must be whsec_ and at least {LEAST_SECRET_BYTES} bytes in base64, as from `openssl rand -base64 32`"
            )
        })?;
        Ok(hmac::Key::new(hmac::HMAC_SHA256, &bytes))
    }

    /// Two receivers that have one of these in common are the same: a secret, or the URL without its credentials.
    pub(crate) fn fingerprints(&self) -> Vec<String> {
        let of_secrets = self.secrets.iter().map(|secret| sha256(hmac::sign(secret, b"mark").as_ref()));
        of_secrets.chain([sha256(self.target.to_string().as_bytes())]).collect()
    }

    fn signatures(&self, id: &str, timestamp: u64, body: &str) -> String {
        let content = format!("{id}.{timestamp}.{body}");
        let sign = |secret| format!("v1,{}", STANDARD.encode(hmac::sign(secret, content.as_bytes())));
        self.secrets.iter().map(sign).collect::<Vec<_>>().join(" ")
    }

    /// A redirection counts as a failure, as the specification says.
    pub(crate) fn agent(&self, timeout: Duration) -> Result<ureq::Agent> {
        let settings = http_client::settings(timeout).max_redirects(0).http_status_as_error(false).user_agent("mcx");
        http_client::agent(settings, self.ca.as_deref())
    }

    pub(crate) fn post(&self, agent: &ureq::Agent, message: &Message) -> Result<u16, Failure> {
        let timestamp = System.now() / 1000;
        let request = self
            .target
            .post(agent)
            .content_type("application/json")
            .header("webhook-id", &message.id)
            .header("webhook-timestamp", timestamp.to_string())
            .header("webhook-signature", self.signatures(&message.id, timestamp, &message.body));
        let response = request
            .send(&message.body)
            .map_err(|error| Failure { cause: http_client::cause(&error, "webhook-ms"), pause: Duration::ZERO })?;
        let status = response.status();
        let asked = retry_after(response.headers(), SystemTime::now());
        let _ = response.into_body().with_config().limit(MAX_RESPONSE_BYTES).read_to_vec();
        if status.is_success() {
            return Ok(status.as_u16());
        }
        let wish = if asked.is_some() { ", and asked for a pause" } else { "" };
        let least = if status == StatusCode::TOO_MANY_REQUESTS { LEAST_PAUSE } else { Duration::ZERO };
        Err(Failure {
            cause: format!("it answered {status}{wish}"),
            pause: asked.unwrap_or_default().clamp(least, LONGEST_PAUSE),
        })
    }

    /// Makes one attempt now, and gives the status, which is a 2xx.
    pub fn send(&self, message: &Message, timeout: Duration) -> Result<u16> {
        self.post(&self.agent(timeout)?, message).map_err(|failure| anyhow!(failure.cause))
    }
}

fn sha256(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

/// RFC 9110, 10.2.3: seconds, or a date. A date is by the receiver's own clock, which its Date header shows.
fn retry_after(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let value = text(RETRY_AFTER).filter(|value| !value.is_empty())?;
    if value.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Duration::from_secs(value.parse().unwrap_or(u64::MAX)));
    }
    let now = text(DATE).and_then(|date| httpdate::parse_http_date(date).ok()).unwrap_or(now);
    httpdate::parse_http_date(value).ok()?.duration_since(now).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The three forms of a date are those of RFC 9110, 5.6.7.
    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = httpdate::parse_http_date("Sun, 06 Nov 1994 08:49:00 GMT").unwrap();
        for (value, date, seconds) in [
            ("120", None, Some(120)),
            ("99999999999999999999999", None, Some(u64::MAX)),
            ("Sun, 06 Nov 1994 08:49:37 GMT", None, Some(37)),
            ("Sunday, 06-Nov-94 08:49:37 GMT", None, Some(37)),
            ("Sun Nov  6 08:49:37 1994", None, Some(37)),
            ("Sun, 06 Nov 1994 07:00:10 GMT", Some("Sun, 06 Nov 1994 07:00:00 GMT"), Some(10)),
            ("Sun, 06 Nov 1994 07:00:10 GMT", None, None),
            ("-5", None, None),
            ("", None, None),
        ] {
            let mut headers = HeaderMap::from_iter([(RETRY_AFTER, value.parse().unwrap())]);
            headers.extend(date.map(|date| (DATE, date.parse().unwrap())));
            assert_eq!(retry_after(&headers, now), seconds.map(Duration::from_secs), "{value}");
        }
    }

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
