//! What the procedures ask of their surroundings.

use mcx_contract::system::Level;

/// The imports of the WIT world, whose comments are the reference. Implement it to run the procedures natively.
pub trait Host {
    /// `state.get`.
    fn get(&self, key: &str) -> Option<Vec<u8>>;
    /// `state.get-many`.
    fn get_many(&self, keys: &[String]) -> Vec<Option<Vec<u8>>>;
    /// `state.put`.
    fn put(&self, key: &str, value: &[u8], expires: Option<u64>);
    /// `state.delete`.
    fn delete(&self, key: &str);
    /// `state.scan`.
    fn scan(&self, prefix: &str) -> Vec<(String, Vec<u8>)>;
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
    fn verify_token(&self, token: &str) -> Result<Vec<(String, String)>, String>;
}
