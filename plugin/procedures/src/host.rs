//! What the procedures ask of their surroundings.

use mcx_contract::system::Level;
use mcx_contract::{outcomes, state, tokens};

/// The imports of the WIT world, whose comments are the reference. Implement it to run the procedures natively.
pub trait Host {
    /// `state.get`.
    fn get(&self, key: &str) -> Option<Vec<u8>>;
    /// `state.get-many`.
    fn get_many(&self, keys: &[String]) -> Vec<Option<Vec<u8>>>;
    /// `state.prefetch`.
    fn prefetch(&self, _keys: &[String]) {}
    /// `state.put`.
    fn put(&self, key: &str, value: &[u8], expires: Option<u64>);
    /// `state.delete`.
    fn delete(&self, key: &str);
    /// `state.scan`.
    fn scan(&self, prefix: &str) -> Vec<(String, Vec<u8>)>;
    /// `state.scan-from`.
    fn scan_from(&self, prefix: &str, after: Option<&str>, limit: u32) -> Vec<state::Stored>;
    /// `definitions.get`.
    fn definition(&self, key: &str) -> Option<Vec<u8>>;
    /// `definitions.get-many`.
    fn definitions(&self, keys: &[String]) -> Vec<Option<Vec<u8>>>;
    /// `definitions.scan`.
    fn scan_definitions(&self, prefix: &str) -> Vec<(String, Vec<u8>)>;
    /// `outcomes.take-held`.
    fn take_held(&self, prefix: &str) -> Vec<outcomes::Held>;
    /// `system.wants-notices`.
    fn wants_notices(&self) -> bool;
    /// `system.now`.
    fn now(&self) -> u64;
    /// `system.random`.
    fn random(&self) -> u64;
    /// `system.contact`.
    fn contact(&self) -> String;
    /// `system.log`.
    fn log(&self, level: Level, line: &str);
    /// `system.count`.
    fn count(&self, counter: &str, amount: u64);
    /// `tokens.verify`.
    fn verify_token(&self, token: &str) -> Result<tokens::Verified, String>;
}
