use mcx_contract::alerts::{Alert, AlertId, Refusal};
use mcx_contract::lmr::{RadioEvent, RadioRefusal, RadioRequest};
use mcx_contract::operator::{
    Affiliation, Area, AreaOrder, AuditEntry, GroupState, Objection, Order, Recipient, Step, User,
};
use mcx_contract::site::{Description, Finding, Reading};
use mcx_contract::system::Level;
use mcx_contract::types::{AffiliationChange, Arrival, Effect, Origin, Outcome, Request, Sieve, Urgency, Verdict};
use mcx_contract::{definitions, events, lmr, operator, outcomes, site, state, system, tokens};
use mcx_procedures::{Host, Plugin};

struct Imports;

impl Host for Imports {
    fn get(&self, key: &str) -> Option<Vec<u8>> {
        state::get(key)
    }

    fn get_many(&self, keys: &[String]) -> Vec<Option<Vec<u8>>> {
        state::get_many(keys)
    }

    fn put(&self, key: &str, value: &[u8], expires: Option<u64>) {
        state::put(key, value, expires);
    }

    fn delete(&self, key: &str) {
        state::delete(key);
    }

    fn scan(&self, prefix: &str) -> Vec<(String, Vec<u8>)> {
        state::scan(prefix)
    }

    fn scan_from(&self, prefix: &str, after: Option<&str>, limit: u32) -> Vec<state::Stored> {
        state::scan_from(prefix, after, limit)
    }

    fn definition(&self, key: &str) -> Option<Vec<u8>> {
        definitions::get(key)
    }

    fn definitions(&self, keys: &[String]) -> Vec<Option<Vec<u8>>> {
        definitions::get_many(keys)
    }

    fn scan_definitions(&self, prefix: &str) -> Vec<(String, Vec<u8>)> {
        definitions::scan(prefix)
    }

    fn take_held(&self, prefix: &str) -> Vec<outcomes::Held> {
        outcomes::take_held(prefix)
    }

    fn wants_notices(&self) -> bool {
        system::wants_notices()
    }

    fn now(&self) -> u64 {
        system::now()
    }

    fn random(&self) -> u64 {
        system::random()
    }

    fn contact(&self) -> String {
        system::contact()
    }

    fn log(&self, level: Level, line: &str) {
        system::log(level, line);
    }

    fn count(&self, counter: &str, amount: u64) {
        system::count(counter, amount);
    }

    fn verify_token(&self, token: &str) -> Result<tokens::Verified, String> {
        tokens::verify(token)
    }
}

thread_local! {
    static PLUGIN: Plugin<Imports> = {
        // There is no standard error, and a trap alone would not say why.
        std::panic::set_hook(Box::new(|panic| system::log(Level::Error, &panic.to_string())));
        Plugin::new(Imports)
    };
}

struct Component;

impl site::Guest for Component {
    fn describe() -> Description {
        mcx_procedures::describe()
    }

    fn read_settings(text: String) -> Reading {
        mcx_procedures::read_settings(&text)
    }

    fn read_document(name: String, content: Vec<u8>) -> Reading {
        mcx_procedures::read_document(&name, &content)
    }

    fn review() -> Vec<(Option<String>, Finding)> {
        PLUGIN.with(Plugin::review)
    }
}

impl events::Guest for Component {
    fn classify(request: Request) -> Urgency {
        PLUGIN.with(|plugin| plugin.classify(&request))
    }

    fn on_request(request: Request, arrival: Arrival) -> Verdict {
        let verdict = PLUGIN.with(|plugin| plugin.on_request(&request, &arrival));
        after_request(&request);
        verdict
    }

    fn on_request_refused(request: Request, origin: Origin, time: u64, cause: String) -> Vec<Effect> {
        PLUGIN.with(|plugin| plugin.on_request_refused(&request, &origin, time, &cause))
    }

    fn on_response(outcomes: Vec<Outcome>) -> Vec<Effect> {
        PLUGIN.with(|plugin| plugin.on_response(&outcomes))
    }

    fn on_statuses(token: String, statuses: Vec<(u64, u16)>) -> Vec<Effect> {
        PLUGIN.with(|plugin| plugin.on_statuses(&token, &statuses))
    }

    fn get_sieve() -> Sieve {
        PLUGIN.with(Plugin::sieve)
    }

    fn on_media(token: String, description: Result<Vec<u8>, String>) -> Vec<Effect> {
        PLUGIN.with(|plugin| plugin.on_media(&token, description))
    }

    fn on_site_change() -> Vec<Effect> {
        PLUGIN.with(Plugin::on_site_change)
    }

    fn migrate() -> (bool, Vec<Effect>) {
        PLUGIN.with(Plugin::migrate)
    }

    fn check_affiliation_change(change: AffiliationChange) -> Result<(), String> {
        PLUGIN.with(|plugin| plugin.check_affiliation_change(&change))
    }

    fn on_timer(key: String) -> Vec<Effect> {
        PLUGIN.with(|plugin| plugin.on_timer(&key))
    }

    fn on_affiliation_change(change: AffiliationChange) -> Result<Vec<Effect>, String> {
        PLUGIN.with(|plugin| plugin.on_affiliation_change(&change))
    }
}

impl lmr::Guest for Component {
    fn on_radio(request: RadioRequest) -> Result<Vec<Effect>, RadioRefusal> {
        PLUGIN.with(|plugin| plugin.on_radio(&request))
    }

    fn on_radio_refused(request: RadioRequest, refusal: RadioRefusal) -> Vec<Effect> {
        PLUGIN.with(|plugin| plugin.on_radio_refused(&request, &refusal))
    }

    fn radio_events(limit: u32) -> Vec<RadioEvent> {
        PLUGIN.with(|plugin| plugin.radio_events(limit))
    }

    fn acknowledge(ids: Vec<u64>) -> Vec<Effect> {
        PLUGIN.with(|plugin| plugin.acknowledge(&ids))
    }
}

impl operator::Guest for Component {
    fn group_states() -> Vec<GroupState> {
        PLUGIN.with(Plugin::group_states)
    }

    fn affiliations() -> Vec<Affiliation> {
        PLUGIN.with(Plugin::affiliations)
    }

    fn audit(start: u64, end: u64) -> Vec<AuditEntry> {
        PLUGIN.with(|plugin| plugin.audit(start, end))
    }

    fn explain(request: Request, arrival: Arrival) -> (Vec<Step>, Verdict) {
        PLUGIN.with(|plugin| plugin.explain(&request, &arrival))
    }

    fn act(order: Order) -> Result<(AlertId, Vec<Effect>), Objection> {
        PLUGIN.with(|plugin| plugin.act(&order))
    }

    fn raise(order: AreaOrder) -> Result<(AlertId, Vec<Effect>), Objection> {
        PLUGIN.with(|plugin| plugin.raise(&order))
    }

    fn areas() -> Vec<Area> {
        PLUGIN.with(Plugin::areas)
    }

    fn standing() -> Vec<Alert> {
        PLUGIN.with(Plugin::standing)
    }

    fn recipients(id: AlertId) -> Vec<Recipient> {
        PLUGIN.with(|plugin| plugin.recipients(&id))
    }

    fn refusals(limit: u32) -> Vec<Refusal> {
        PLUGIN.with(|plugin| plugin.refusals(limit))
    }

    fn history(end: u64, limit: u32) -> Vec<AuditEntry> {
        PLUGIN.with(|plugin| plugin.history(end, limit))
    }

    fn users(text: String, limit: u32) -> Vec<User> {
        PLUGIN.with(|plugin| plugin.users(&text, limit))
    }
}

mcx_contract::export!(Component);
