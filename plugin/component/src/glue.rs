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

/// Each line is a method of `Host`, and the import that serves it.
macro_rules! imports {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty = $import:path;)*) => {
        $(fn $name(&self, $($argument: $type),*) -> $result { $import($($argument),*) })*
    };
}

/// Each line is an export, and the arguments for the method of `Plugin` that has the same name.
macro_rules! exports {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty = ($($passed:expr),*);)*) => {
        $(fn $name($($argument: $type),*) -> $result { PLUGIN.with(|plugin| plugin.$name($($passed),*)) })*
    };
}

struct Imports;

impl Host for Imports {
    imports! {
        fn get(key: &str) -> Option<Vec<u8>> = state::get;
        fn get_many(keys: &[String]) -> Vec<Option<Vec<u8>>> = state::get_many;
        fn prefetch(keys: &[String]) -> () = state::prefetch;
        fn put(key: &str, value: &[u8], expires: Option<u64>) -> () = state::put;
        fn delete(key: &str) -> () = state::delete;
        fn scan(prefix: &str) -> Vec<(String, Vec<u8>)> = state::scan;
        fn scan_from(prefix: &str, after: Option<&str>, limit: u32) -> Vec<state::Stored> = state::scan_from;
        fn definition(key: &str) -> Option<Vec<u8>> = definitions::get;
        fn definitions(keys: &[String]) -> Vec<Option<Vec<u8>>> = definitions::get_many;
        fn scan_definitions(prefix: &str) -> Vec<(String, Vec<u8>)> = definitions::scan;
        fn take_held(prefix: &str) -> Vec<outcomes::Held> = outcomes::take_held;
        fn wants_notices() -> bool = system::wants_notices;
        fn now() -> u64 = system::now;
        fn random() -> u64 = system::random;
        fn contact() -> String = system::contact;
        fn log(level: Level, line: &str) -> () = system::log;
        fn count(counter: &str, amount: u64) -> () = system::count;
        fn verify_token(token: &str) -> Result<tokens::Verified, String> = tokens::verify;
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
    fn get_sieve() -> Sieve {
        PLUGIN.with(Plugin::sieve)
    }

    fn on_request(request: Request, arrival: Arrival) -> Verdict {
        let verdict = PLUGIN.with(|plugin| plugin.on_request(&request, &arrival));
        after_request(&request);
        verdict
    }

    exports! {
        fn classify(request: Request) -> Urgency = (&request);
        fn on_request_refused(request: Request, origin: Origin, time: u64, cause: String) -> Vec<Effect> =
            (&request, &origin, time, &cause);
        fn on_response(outcomes: Vec<Outcome>) -> Vec<Effect> = (&outcomes);
        fn on_statuses(token: String, statuses: Vec<(u64, u16)>) -> Vec<Effect> = (&token, &statuses);
        fn on_media(token: String, description: Result<Vec<u8>, String>) -> Vec<Effect> = (&token, description);
        fn on_site_change() -> Vec<Effect> = ();
        fn migrate() -> (bool, Vec<Effect>) = ();
        fn check_affiliation_change(change: AffiliationChange) -> Result<(), String> = (&change);
        fn on_timer(key: String) -> Vec<Effect> = (&key);
        fn on_affiliation_change(change: AffiliationChange) -> Result<Vec<Effect>, String> = (&change);
    }
}

impl lmr::Guest for Component {
    exports! {
        fn on_radio(request: RadioRequest) -> Result<Vec<Effect>, RadioRefusal> = (&request);
        fn on_radio_refused(request: RadioRequest, refusal: RadioRefusal) -> Vec<Effect> = (&request, &refusal);
        fn radio_events(limit: u32) -> Vec<RadioEvent> = (limit);
        fn acknowledge(ids: Vec<u64>) -> Vec<Effect> = (&ids);
    }
}

impl operator::Guest for Component {
    exports! {
        fn group_states() -> Vec<GroupState> = ();
        fn affiliations() -> Vec<Affiliation> = ();
        fn audit(start: u64, end: u64) -> Vec<AuditEntry> = (start, end);
        fn explain(request: Request, arrival: Arrival) -> (Vec<Step>, Verdict) = (&request, &arrival);
        fn act(order: Order) -> Result<(AlertId, Vec<Effect>), Objection> = (&order);
        fn raise(order: AreaOrder) -> Result<(AlertId, Vec<Effect>), Objection> = (&order);
        fn areas() -> Vec<Area> = ();
        fn standing() -> Vec<Alert> = ();
        fn recipients(id: AlertId) -> Vec<Recipient> = (&id);
        fn refusals(limit: u32) -> Vec<Refusal> = (limit);
        fn history(end: u64, limit: u32) -> Vec<AuditEntry> = (end, limit);
        fn users(text: String, limit: u32) -> Vec<User> = (&text, limit);
    }
}

mcx_contract::export!(Component);
