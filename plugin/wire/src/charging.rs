//! Charging correlation, as an application server keeps it (TS 24.229, 5.7.1.2; RFC 7315, 4.5 and 4.6).

use mcx_syntax::header::{Header, Headers, header, is_named, split};
use serde::{Deserialize, Serialize};

const VECTOR: &str = "P-Charging-Vector";
const FUNCTIONS: &str = "P-Charging-Function-Addresses";
/// It is stored with each dialog, and copied into each request.
const MAX_BYTES: usize = 1000;

/// What a request from the SIP core says of charging.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Charging {
    /// The parameters `icid-value` and `icid-generated-at`, as written.
    icid: String,
    /// The parameter `orig-ioi`, as written.
    origin: Option<String>,
    functions: Option<String>,
}

impl Charging {
    /// None without an ICID.
    pub fn read(headers: &[Header]) -> Option<Self> {
        let value = |name| headers.value(name).filter(|value| value.len() <= MAX_BYTES);
        let vector = value(VECTOR)?;
        let parameter = |name: &str| {
            split(&vector, ';')
                .find(|it| it.split_once('=').is_some_and(|(key, _)| key.trim().eq_ignore_ascii_case(name)))
        };
        let icid: Vec<_> = [parameter("icid-value")?].into_iter().chain(parameter("icid-generated-at")).collect();
        let origin = parameter("orig-ioi").map(str::to_owned);
        let functions = value(FUNCTIONS).map(Into::into);
        Some(Self { icid: icid.join(";"), origin, functions })
    }

    /// Writes it into a response from the network with this name.
    pub fn answer(&self, network: &str, headers: &mut Vec<Header>) {
        let origin = self.origin.as_ref().map(|origin| format!(";{origin}")).unwrap_or_default();
        self.write(&format!("{origin};term-ioi={network}"), headers);
    }

    /// Writes it into a request from the network with this name.
    pub fn pass_on(&self, network: &str, headers: &mut Vec<Header>) {
        self.write(&format!(";orig-ioi={network}"), headers);
    }

    fn write(&self, networks: &str, headers: &mut Vec<Header>) {
        headers.retain(|(name, _)| !is_named(name, VECTOR) && !is_named(name, FUNCTIONS));
        headers.push(header(VECTOR, format!("{}{networks}", self.icid)));
        headers.extend(self.functions.iter().map(|functions| header(FUNCTIONS, functions)));
    }
}
