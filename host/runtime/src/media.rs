//! Who makes the server's SDP offers and answers. No media flows through mcx itself.

use std::fmt::Write;
use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sdp_types::Session;

use crate::events::Event;
use crate::http_client::{self, Target};
use crate::wit::{MediaAction, MediaRequest};

const MAX_DESCRIPTION_BYTES: u64 = 64 << 10;

/// `[media]`.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Media {
    /// There is none, so a call that needs a media server gets 488.
    #[default]
    None,
    /// Describe this address, whatever listens there. Each further stream is two ports higher.
    Address(SocketAddr),
    /// Ask a media server, by HTTP.
    Server {
        /// Where each request is posted, as JSON.
        url: String,
    },
}

impl Media {
    /// What an operator should know of a site without `[media]`.
    pub fn remark(&self) -> Option<&'static str> {
        let remark = "there is no [media], so group calls and pre-established sessions get 488; alerts need none";
        (*self == Self::None).then_some(remark)
    }

    /// Starts a thread that carries out the requests sent to it, in order, and passes each outcome to `deliver`. Each
    /// request has `timeout` from when it is sent, its wait for the others included. It ends when the sender is dropped.
    pub fn spawn(self, timeout: Duration, deliver: impl Fn(Event) + Send + 'static) -> mpsc::Sender<MediaRequest> {
        let (sender, requests) = mpsc::channel::<MediaRequest>();
        if !matches!(self, Self::Server { .. }) {
            return sender;
        }
        // One thread only notes when each request was sent, since the other may be waiting for the server.
        let (stamp, stamped) = mpsc::channel();
        std::thread::spawn(move || {
            for request in requests {
                let _ = stamp.send((request, Instant::now()));
            }
        });
        std::thread::spawn(move || {
            for (request, since) in stamped {
                // Nobody waits for the others, and a release that is dropped would keep its ports for ever.
                let is_awaited = matches!(request.action, MediaAction::Offer(_) | MediaAction::Answer(_));
                let left = if is_awaited { timeout.saturating_sub(since.elapsed()) } else { timeout };
                if let Some(description) = self.ask(&request, left) {
                    deliver(Event::Media(request.token, description));
                }
            }
        });
        sender
    }

    /// Carries out a request. For an offer or an answer it gives what [`Event::Media`] needs.
    pub(crate) fn ask(&self, request: &MediaRequest, timeout: Duration) -> Option<Result<Vec<u8>, String>> {
        let (action, sdp, has_outcome) = match &request.action {
            MediaAction::Offer(sdp) => ("offer", &sdp[..], true),
            MediaAction::Answer(sdp) => ("answer", &sdp[..], true),
            MediaAction::Answered(sdp) => ("answered", &sdp[..], false),
            MediaAction::Release => ("release", &[][..], false),
        };
        let result = match self {
            Self::None | Self::Address(_) if !has_outcome => return None,
            Self::None => return Some(Err("no media server is configured".into())),
            Self::Address(address) => describe(*address, &request.leg, sdp, action == "offer"),
            Self::Server { url } => post(url, request, action, sdp, timeout).context("the media server failed"),
        };
        if let Err(error) = &result {
            tracing::warn!("no media for a call: {error:#}");
        }
        has_outcome.then(|| result.map_err(|error| format!("{error:#}")))
    }
}

fn post(url: &str, request: &MediaRequest, action: &str, sdp: &[u8], timeout: Duration) -> Result<Vec<u8>> {
    ensure!(!timeout.is_zero(), "earlier requests have taken all of timeouts.media-ms");
    let MediaRequest { service, call, leg, .. } = request;
    let sdp = String::from_utf8_lossy(sdp);
    let body = serde_json::json!({ "action": action, "service": service, "call": call, "leg": leg, "sdp": sdp });
    let agent = http_client::settings(timeout).max_redirects(0).build().new_agent();
    let mut response = Target::of(url)?.post(&agent).content_type("application/json").send(body.to_string())?;
    let description = response.body_mut().with_config().limit(MAX_DESCRIPTION_BYTES).read_to_vec()?;
    ensure!(!["offer", "answer"].contains(&action) || description.starts_with(b"v=0"), "its response is not SDP");
    Ok(description)
}

/// The same streams and formats as the other party's, at our address (RFC 3264; RFC 4975 for MSRP).
fn describe(address: SocketAddr, leg: &str, theirs: &[u8], is_offer: bool) -> Result<Vec<u8>> {
    let theirs = Session::parse(theirs).context("the SDP is unreadable")?;
    ensure!(!theirs.medias.is_empty(), "the SDP has no media");
    let mut streams = String::new();
    for (index, media) in (0..).zip(&theirs.medias) {
        let port = if media.port == 0 { 0 } else { address.port().saturating_add(2 * index.min(1000)) };
        write!(streams, "m={} {port} {} {}\r\n", media.media, media.proto, media.fmt)?;
        for attribute in &media.attributes {
            let line = match (attribute.attribute.as_str(), attribute.value.as_deref()) {
                (
                    name @ ("rtpmap" | "fmtp" | "ptime" | "maxptime" | "accept-types" | "accept-wrapped-types"),
                    Some(value),
                ) => {
                    format!("{name}:{value}")
                }
                ("path", _) => format!("path:msrp://{}/{leg};tcp", SocketAddr::new(address.ip(), port)),
                ("setup", _) if is_offer => "setup:actpass".into(),
                ("setup", theirs) => format!("setup:{}", if theirs == Some("passive") { "active" } else { "passive" }),
                ("sendrecv" | "sendonly" | "recvonly" | "inactive", _) if is_offer => "sendrecv".into(),
                ("sendonly", _) => "recvonly".into(),
                ("recvonly", _) => "sendonly".into(),
                (name @ ("sendrecv" | "inactive"), _) => name.into(),
                _ => continue,
            };
            write!(streams, "a={line}\r\n")?;
        }
    }
    let mut session = std::hash::DefaultHasher::new();
    leg.hash(&mut session);
    let session = session.finish() >> 2;
    let origin = format!("IN IP{} {}", if address.is_ipv4() { 4 } else { 6 }, address.ip());
    Ok(format!("v=0\r\no=mcx {session} 1 {origin}\r\ns=-\r\nc={origin}\r\nt=0 0\r\n{streams}").into_bytes())
}
