//! The mission-critical procedures, with no I/O and no clock of their own.
//!
//! [`Plugin`] has a method for each export of the WIT world, and reaches its surroundings through a [`Host`].
//! Clause numbers are those of TS 24.282 unless another specification is named; TS 24.379 and TS 24.281 have twins.

mod calls;
mod claim;
mod control_room;
mod controlling;
mod counter;
mod delivery;
mod dispatch;
mod event;
mod follow;
mod host;
mod iwf;
mod opening;
mod operator;
mod participating;
mod precheck;
mod records;
mod refused;
mod sip;
mod site;
mod stored;
mod subscription;
mod trust;

use mcx_contract::lmr::{RadioEvent, RadioRefusal, RadioRequest};
use mcx_contract::operator::Step;
use mcx_contract::site::{Description, Finding, Reading};
use mcx_contract::types::{AffiliationChange, Arrival, Effect, Origin, Outcome, Request, Sieve, Urgency, Verdict};
use mcx_wire::charging::Charging;

use delivery::Delivery;
use event::Context;
pub use host::Host;
use operator::reconcile;
use participating::location::configuration;
use records::{catch_up, device_notifications, page, refusals, uids};
use sip::incoming::Parsed;
use sip::inflation;
use sip::response::Response;

/// In milliseconds. An INVITE waits longest: its callee may ring for 185 s.
const LONGEST_DEFERRAL: u32 = 200_000;

/// The procedures on one host. Make a new one whenever the definitions change.
pub struct Plugin<H> {
    host: H,
    cache: site::Cache,
}

/// `site.describe`.
pub fn describe() -> Description {
    Description {
        name: "mcx".into(),
        version: env!("CARGO_PKG_VERSION").into(),
        writes_format: stored::FORMAT.into(),
        reads_formats: (1..=stored::FORMAT.into()).collect(),
        counters: counter::Counter::NAMES.map(str::to_owned).into(),
        classify_reads: precheck::READS.map(str::to_owned).into(),
        longest_deferral: LONGEST_DEFERRAL,
    }
}

/// `site.read-settings`.
pub fn read_settings(text: &str) -> Reading {
    site::tables::read(text)
}

/// `site.read-document`.
pub fn read_document(name: &str, content: &[u8]) -> Reading {
    site::documents::read(name, content)
}

impl<H: Host> Plugin<H> {
    /// The procedures, with nothing cached.
    pub fn new(host: H) -> Self {
        Self { host, cache: site::Cache::default() }
    }

    fn context(&self) -> Context<'_> {
        Context::new(&self.host, site::Site::new(&self.host, &self.cache))
    }

    /// `site.review`.
    pub fn review(&self) -> Vec<(Option<String>, Finding)> {
        site::documents::review(self.context().site)
    }

    /// `events.classify`.
    pub fn classify(&self, request: &Request) -> Urgency {
        let (request, fault) = inflation::of_request(request);
        let request = Parsed::of(&request);
        claim::claim(&self.context(), &request, fault).map_or(Urgency::NotOurs, |claim| claim.urgency(&request))
    }

    /// `events.get-sieve`.
    pub fn sieve(&self) -> Sieve {
        claim::sieve(&self.context())
    }

    /// `events.on-request`.
    pub fn on_request(&self, request: &Request, arrival: &Arrival) -> Verdict {
        decide(&mut self.context(), request, arrival)
    }

    /// `events.on-request-refused`.
    pub fn on_request_refused(&self, request: &Request, origin: &Origin, time: u64, cause: &str) -> Vec<Effect> {
        let cx = self.context();
        let (request, fault) = inflation::of_request(request);
        let request = Parsed::of(&request);
        if claim::claim(&cx, &request, fault).is_ok()
            && let Some(refusal) = refused::of_request(&cx, &request, origin, &Response::refusal(500, cause))
        {
            refusals::Refusal { time, ..refusal }.record(&cx);
        }
        cx.take_effects()
    }

    /// `events.on-response`.
    pub fn on_response(&self, outcomes: &[Outcome]) -> Vec<Effect> {
        let cx = self.context();
        let mut delivery = Delivery::new(&cx);
        // The outcomes of one fan-out are taken together, so that its record is read and written once.
        let mut sorted: Vec<&Outcome> = outcomes.iter().collect();
        sorted.sort_by_key(|outcome| &outcome.token);
        for batch in sorted.chunk_by(|one, other| one.token == other.token) {
            let key = batch[0].token.as_str();
            let each = |handle: fn(&Context, &str, &Outcome)| {
                for outcome in batch {
                    handle(&cx, key, &opening::of_outcome(&cx, &inflation::of_outcome(outcome)));
                }
            };
            match stored::kind(key) {
                delivery::KIND => delivery.on_outcomes(key, batch.iter().map(|it| (it.number, it.response.status))),
                device_notifications::KIND => delivery
                    .on_device_notification_outcomes(key, batch.iter().map(|it| (it.number, it.response.status))),
                participating::forward::KIND => each(participating::forward::on_outcome),
                participating::owner::KIND => each(participating::owner::on_outcome),
                subscription::KIND => each(subscription::on_outcome),
                calls::KIND => each(calls::on_outcome),
                _ => {}
            }
        }
        follow::finish_with(&cx, delivery)
    }

    /// `events.on-statuses`.
    pub fn on_statuses(&self, token: &str, statuses: &[(u64, u16)]) -> Vec<Effect> {
        if stored::kind(token) == delivery::KIND {
            let cx = self.context();
            let mut delivery = Delivery::new(&cx);
            delivery.on_outcomes(token, statuses.iter().copied());
            return follow::finish_with(&cx, delivery);
        }
        let outcome = |&(number, status): &(u64, u16)| Outcome {
            token: token.to_owned(),
            number,
            response: Response::new(status).into_wire(""),
        };
        self.on_response(&statuses.iter().map(outcome).collect::<Vec<_>>())
    }

    /// `events.on-media`.
    pub fn on_media(&self, token: &str, description: Result<Vec<u8>, String>) -> Vec<Effect> {
        let cx = self.context();
        calls::on_media(&cx, token, description);
        follow::finish(&cx)
    }

    /// `events.on-site-change`.
    pub fn on_site_change(&self) -> Vec<Effect> {
        let cx = self.context();
        reconcile::run(&cx);
        // The review reads and stores each subject by itself, so all that delivery holds must be stored first.
        let mut effects = follow::finish(&cx);
        delivery::review_all(&cx);
        effects.append(&mut follow::finish(&cx));
        effects
    }

    /// `events.migrate`.
    pub fn migrate(&self) -> (bool, Vec<Effect>) {
        let cx = self.context();
        let is_done = records::migrate::step(&cx);
        (is_done, cx.take_effects())
    }

    /// `events.on-timer`.
    pub fn on_timer(&self, key: &str) -> Vec<Effect> {
        let cx = self.context();
        let mut delivery = Delivery::new(&cx);
        match stored::kind(key) {
            page::KIND => delivery.on_timer(key),
            catch_up::KIND => delivery.on_catch_up_timer(key),
            device_notifications::KIND => delivery.on_device_notification_timer(key),
            delivery::selection::KIND => delivery.on_selection_timer(key),
            delivery::lists::KIND => delivery::lists::on_timer(&cx, key),
            configuration::KIND => configuration::on_timer(&cx, key),
            records::retention::KIND => records::retention::on_timer(&cx),
            uids::KIND if uids::on_timer(&cx) => reconcile::warn_of_ending_keys(&cx),
            participating::forward::KIND => participating::forward::on_timer(&cx, key),
            participating::owner::KIND => participating::owner::on_timer(&cx, key),
            participating::phones::KIND => participating::phones::on_timer(&cx),
            subscription::KIND => subscription::on_timer(&cx, key),
            calls::KIND => calls::on_timer(&cx, key),
            controlling::group_state::KIND => controlling::group_state::on_timer(&cx, key),
            _ => {}
        }
        follow::finish_with(&cx, delivery)
    }

    /// `events.on-affiliation-change`.
    pub fn on_affiliation_change(&self, change: &AffiliationChange) -> Result<Vec<Effect>, String> {
        let cx = self.context();
        participating::reported::apply(&cx, change).map_err(|response| response.cause())?;
        Ok(follow::finish(&cx))
    }

    /// `events.check-affiliation-change`.
    pub fn check_affiliation_change(&self, change: &AffiliationChange) -> Result<(), String> {
        precheck::check(&self.context(), change).map_err(|response| response.cause())
    }

    /// `lmr.on-radio`.
    pub fn on_radio(&self, request: &RadioRequest) -> Result<Vec<Effect>, RadioRefusal> {
        let cx = self.context();
        iwf::radio::receive(&cx, request)
            .map_err(|response| RadioRefusal { status: response.status, cause: response.cause() })?;
        Ok(follow::finish(&cx))
    }

    /// `lmr.on-radio-refused`.
    pub fn on_radio_refused(&self, request: &RadioRequest, refusal: &RadioRefusal) -> Vec<Effect> {
        let cx = self.context();
        if let Some(refusal) = refused::of_radio(&cx, request, &Response::refusal(refusal.status, &refusal.cause[..])) {
            refusal.record(&cx);
        }
        cx.take_effects()
    }

    /// `lmr.radio-events`.
    pub fn radio_events(&self, limit: u32) -> Vec<RadioEvent> {
        iwf::queue::pending(&self.context(), limit)
    }

    /// `lmr.acknowledge`.
    pub fn acknowledge(&self, ids: &[u64]) -> Vec<Effect> {
        let cx = self.context();
        let mut delivery = Delivery::new(&cx);
        iwf::queue::acknowledge(&cx, &mut delivery, ids);
        follow::finish_with(&cx, delivery)
    }

    /// `operator.explain`.
    pub fn explain(&self, request: &Request, arrival: &Arrival) -> (Vec<Step>, Verdict) {
        let mut cx = self.context();
        cx.steps = Some(Default::default());
        let verdict = decide(&mut cx, request, arrival);
        let steps = cx.steps.unwrap_or_default().into_inner().into_iter();
        (steps.map(|(clause, finding)| Step { clause, finding }).collect(), verdict)
    }
}

fn decide(cx: &mut Context, request: &Request, arrival: &Arrival) -> Verdict {
    cx.congested = arrival.congested;
    cx.local_contact.clone_from(&arrival.local_contact);
    cx.flow.clone_from(&arrival.flow);
    // Only the SIP core's charging vector counts, never a subscriber's.
    let charging = matches!(arrival.origin, Origin::Trusted).then(|| Charging::read(&request.headers)).flatten();
    cx.charged = charging.map(|charging| (arrival.transaction.clone(), charging));
    let (request, fault) = inflation::of_request(request);
    let request = Parsed::of(&request);
    match claim::claim(cx, &request, fault) {
        Ok(claim) => {
            let reply_protection = dispatch::handle(cx, claim, &request, arrival);
            Verdict::Handled(follow::finish_request(cx, &arrival.transaction, reply_protection))
        }
        Err(response) => Verdict::Pass(response.into_wire(cx.site.settings.host())),
    }
}
