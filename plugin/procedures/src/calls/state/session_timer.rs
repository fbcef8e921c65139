//! Session timers (RFC 4028). Every session has one: where the party does not refresh it, we do.

use anyhow::Context as _;
use mcx_syntax::header::{self, Header, Headers, bare, header, parameter};
use serde::{Deserialize, Serialize};

use crate::event::{Context, Instant, SECOND};
use crate::sip::response::{Refusable, Response};

const DEFAULT_SECONDS: u64 = 1800;
const LEAST_SECONDS: u64 = 90;
/// Whatever a party insists on, an abandoned call is cleared within a day.
const MOST_SECONDS: u64 = 86_400;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct SessionTimer {
    seconds: u64,
    we_refresh: bool,
    /// The party knows the extension.
    is_supported: bool,
    refreshed: Instant,
    /// Our refresh for this interval has gone.
    is_refreshing: bool,
}

fn seconds(headers: &[Header], name: &str) -> anyhow::Result<Option<u64>> {
    headers
        .value(name)
        .map(|value| header::number(bare(&value)).with_context(|| format!("{name} is not a number")))
        .transpose()
}

fn is_refreshed_by(headers: &[Header], side: &str) -> bool {
    headers
        .value("Session-Expires")
        .is_some_and(|value| parameter(&value, "refresher").is_some_and(|it| it.eq_ignore_ascii_case(side)))
}

impl SessionTimer {
    pub(crate) fn new(cx: &Context) -> Self {
        Self {
            seconds: DEFAULT_SECONDS,
            we_refresh: true,
            is_supported: false,
            refreshed: cx.now,
            is_refreshing: false,
        }
    }

    /// Section 9: what we will grant a request.
    pub(crate) fn asked(cx: &Context, headers: &[Header]) -> Refusable<Self> {
        let is_supported = ["Supported", "Require"]
            .iter()
            .any(|name| headers.items(name).iter().any(|tag| tag.eq_ignore_ascii_case("timer")));
        let asked = seconds(headers, "Session-Expires")?.unwrap_or(DEFAULT_SECONDS);
        if asked < LEAST_SECONDS && is_supported {
            return Err(Response::new(422).header("Min-SE", LEAST_SECONDS.to_string()));
        }
        let least = seconds(headers, "Min-SE")?.unwrap_or(0).clamp(LEAST_SECONDS, MOST_SECONDS);
        let we_refresh = !is_supported || is_refreshed_by(headers, "uas");
        Ok(Self { seconds: asked.min(DEFAULT_SECONDS).max(least), we_refresh, is_supported, ..Self::new(cx) })
    }

    /// Starts the interval, and says so in our 2xx.
    pub(crate) fn grant(&mut self, cx: &Context, response: Response) -> Response {
        self.refreshed = cx.now;
        let response = response.header(
            "Session-Expires",
            format!("{};refresher={}", self.seconds, if self.we_refresh { "uas" } else { "uac" }),
        );
        if self.is_supported { response.header("Require", "timer") } else { response }
    }

    pub(crate) fn request_headers(&self) -> Vec<Header> {
        let mut headers =
            vec![header("Supported", "timer, 100rel"), header("Session-Expires", self.seconds.to_string())];
        if self.seconds > DEFAULT_SECONDS {
            headers.push(header("Min-SE", self.seconds.to_string()));
        }
        headers
    }

    /// Section 7.2: takes a 2xx to our request.
    pub(crate) fn granted(&mut self, cx: &Context, headers: &[Header]) {
        let granted = seconds(headers, "Session-Expires").ok().flatten().unwrap_or(self.seconds);
        *self = Self {
            seconds: granted.clamp(LEAST_SECONDS, MOST_SECONDS),
            we_refresh: !is_refreshed_by(headers, "uas"),
            ..Self::new(cx)
        };
    }

    /// Section 7.3: takes a 422, and says whether the request is worth sending again.
    pub(crate) fn lengthen(&mut self, headers: &[Header]) -> bool {
        match seconds(headers, "Min-SE") {
            Ok(Some(least)) if least > self.seconds && least <= MOST_SECONDS => {
                self.seconds = least;
                true
            }
            _ => false,
        }
    }

    pub(crate) fn refreshed(&self) -> Instant {
        self.refreshed
    }

    fn half_way(&self) -> Instant {
        self.refreshed + self.seconds * SECOND / 2
    }

    /// Section 10: a little before the interval ends.
    pub(crate) fn expiry(&self) -> Instant {
        self.refreshed + (self.seconds - (self.seconds / 3).min(32)) * SECOND
    }

    /// Whether it is time for our refresh. It says so once for each interval.
    pub(crate) fn take_refresh(&mut self, cx: &Context) -> bool {
        let is_due = self.we_refresh && !self.is_refreshing && self.half_way() <= cx.now;
        self.is_refreshing |= is_due;
        is_due
    }

    /// Any response but a timeout or a 481 shows that the party is still there.
    pub(crate) fn heard(&mut self, cx: &Context) {
        if self.is_refreshing {
            self.refreshed = cx.now;
            self.is_refreshing = false;
        }
    }

    pub(crate) fn next_event(&self, cx: &Context) -> Instant {
        if self.we_refresh && self.half_way() > cx.now { self.half_way() } else { self.expiry().max(cx.now + SECOND) }
    }
}
