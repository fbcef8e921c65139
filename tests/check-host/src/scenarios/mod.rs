//! The scenarios, each with the duty that it checks.

mod calls;
mod dialogs;
mod receiving;
mod restart;
mod security;
mod sending;
mod transport;

use anyhow::Result;

use crate::part::Part;
use crate::scene::Scene;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    Part(Part),
    Restart,
    UntrustedAddress,
    /// No other scenario may run meanwhile.
    Quiet,
}

pub(crate) struct Scenario {
    /// Its users, group and partner are named after it.
    pub(crate) name: &'static str,
    /// It ends with the duty's number in `wit/README.md`, or with the interface that it tries.
    pub(crate) duty: &'static str,
    pub(crate) needs: &'static [Need],
    pub(crate) run: fn(&Scene) -> Result<()>,
}

impl Scenario {
    const fn new(name: &'static str, run: fn(&Scene) -> Result<()>, duty: &'static str) -> Self {
        Self { name, duty, needs: &[], run }
    }

    const fn needs(self, needs: &'static [Need]) -> Self {
        Self { needs, ..self }
    }

    pub(crate) fn runs_alone(&self) -> bool {
        self.needs.contains(&Need::Quiet) || self.needs.contains(&Need::Restart)
    }
}

const TCP: Need = Need::Part(Part::Tcp);
const CALLS: Need = Need::Part(Part::Calls);

#[rustfmt::skip]
pub(crate) const SCENARIOS: &[Scenario] = &[
    Scenario::new("alert", receiving::alert,
        "Keep the state, and carry out the effects, in each service [7, 8]"),
    Scenario::new("response-headers", receiving::response_headers,
        "Add Via, From, To, Call-ID, CSeq and Content-Length to a reply [8]"),
    Scenario::new("header-forms", receiving::header_forms,
        "Take compact, folded and lower-case headers [11]"),
    Scenario::new("binary-body", receiving::binary_body,
        "Pass a body on as bytes [11]"),
    Scenario::new("not-ours", receiving::not_ours,
        "Route a request that is passed, or send the component's response [7]"),
    Scenario::new("deferred-reply", receiving::deferred_reply,
        "Serve others while a reply waits, and report the whole outcome [13, 17]"),
    Scenario::new("retransmission", receiving::retransmission,
        "Run a retransmitted request once, and repeat its response [12]"),
    Scenario::new("early-retransmission", receiving::early_retransmission,
        "Absorb a retransmission while the reply waits [12]"),
    Scenario::new("merged-request", receiving::merged_request,
        "Refuse a request that has already come by another path [12]"),

    Scenario::new("untrusted", security::untrusted,
        "Judge the origin by the source address [11]").needs(&[Need::UntrustedAddress]),
    Scenario::new("bad-tokens", security::bad_tokens,
        "Refuse a forged, unsigned, expired or foreign token [tokens]"),
    Scenario::new("sound-token", security::sound_token,
        "Give the claims of a sound token [tokens]").needs(&[Need::Part(Part::Tokens)]),
    Scenario::new("protection", security::protection,
        "Provide SHA-256, HMAC and AES-GCM [crypto]"),

    Scenario::new("dialog", dialogs::dialog,
        "Use the component's tags, Call-ID and CSeq, and copy Record-Route [15]"),
    Scenario::new("own-contact", dialogs::own_contact,
        "Let no subscriber choose our Contact [11]"),
    Scenario::new("own-flow", dialogs::own_flow,
        "Let no subscriber choose a flow [15]"),
    Scenario::new("nat", dialogs::nat,
        "Send over the flow by which a client came [15]").needs(&[Need::Part(Part::Nat)]),

    Scenario::new("ack", calls::ack,
        "Acknowledge a 2xx, and each repetition of it [18]").needs(&[CALLS]),
    Scenario::new("repeated-200", calls::repeated_200,
        "Repeat the final response to an INVITE until its ACK [14]").needs(&[CALLS]),
    Scenario::new("fork", calls::fork,
        "Send ACK and BYE to each later answerer [18]").needs(&[CALLS]),
    Scenario::new("cancel", calls::cancel,
        "Report a 180, build the CANCEL, and acknowledge the 487 [14, 18]").needs(&[CALLS]),
    Scenario::new("no-media", calls::no_media,
        "Follow a media request with on-media, even with no media server [19]").needs(&[CALLS]),

    Scenario::new("tcp-stream", transport::stream,
        "Find each request in a stream, and respond on its connection [11]").needs(&[TCP]),
    Scenario::new("tcp-by-size", transport::by_size,
        "Send a large request over TCP, and a small one over UDP [15]").needs(&[TCP]),
    Scenario::new("udp-fallback", transport::fallback,
        "Send a large request over UDP to a hop that refuses TCP [15]"),

    Scenario::new("request-headers", sending::request_headers,
        "Make each copy a transaction of its own, with its insert [15]"),
    Scenario::new("destination", sending::destination,
        "Send a copy to its destination, or else to the next hop [15]"),
    Scenario::new("route", sending::route,
        "Name a next hop that has lr in Route [15]"),
    Scenario::new("stray-responses", sending::stray_responses,
        "Take neither a 100 nor another branch's response for the outcome [16]"),
    Scenario::new("unsendable", sending::unsendable,
        "Report a request that cannot be sent as 503 [16]"),
    Scenario::new("timer-e", sending::timer_e,
        "Retransmit a request over UDP [15]"),
    Scenario::new("retry-after-failure", sending::retry_after_failure,
        "Report a failure as one, and fire the timer of its retry [10, 16]"),
    Scenario::new("retry-after-silence", sending::retry_after_silence,
        "Fire the timer of a retry while the first request is unanswered [10]"),
    Scenario::new("success", sending::success,
        "Report a 200, so that the retries end [16]"),
    Scenario::new("silent-callee", calls::silent_callee,
        "Send 100, retransmit an INVITE, and report 408 at timer B [14, 16]").needs(&[CALLS]),
    Scenario::new("long-ringing", calls::long_ringing,
        "Keep a server transaction open for a late reply (tried at 40 s) [13]").needs(&[CALLS]),
    Scenario::new("timer-f", sending::timer_f,
        "Report a request that is never answered as 408 [16]"),
    Scenario::new("late-retransmission", receiving::late_retransmission,
        "Repeat a response after its SIP transaction has ended (tried at 40 s) [12]"),

    Scenario::new("tcp-reconnection", transport::reconnection,
        "Connect again when the next hop has closed [15]").needs(&[TCP, Need::Quiet]),
    Scenario::new("restart-alert", restart::alert,
        "Commit state and timers before the 200 [8, 10]").needs(&[Need::Restart]),
    Scenario::new("restart-retransmission", restart::retransmission,
        "Repeat a response after a restart [12]").needs(&[Need::Restart]),
    Scenario::new("restart-call", restart::call,
        "Serve a call that began before a restart [8]").needs(&[CALLS, Need::Restart]),
    Scenario::new("well-formed", sending::well_formed,
        "Send nothing in the whole run that is not SIP [15]").needs(&[Need::Quiet]),
];
