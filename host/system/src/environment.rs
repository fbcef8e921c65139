//! The clock and the source of randomness.

use std::time::{SystemTime, UNIX_EPOCH};

/// Time and randomness, which a test may replace.
pub trait Environment: Send + Sync {
    /// Milliseconds since the Unix epoch.
    fn now(&self) -> u64;

    /// Unpredictable bits.
    fn random(&self) -> u64;

    /// One or more of those, as many as are cheap to make at once.
    fn random_supply(&self) -> Vec<u64> {
        vec![self.random()]
    }
}

/// The operating system's clock and randomness. It keeps no state, so forked workers share none.
pub struct System;

impl Environment for System {
    fn now(&self) -> u64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
    }

    fn random(&self) -> u64 {
        getrandom::u64().expect("the operating system gives random bytes")
    }

    fn random_supply(&self) -> Vec<u64> {
        let mut supply = [[0; 8]; 64];
        getrandom::fill(supply.as_flattened_mut()).expect("the operating system gives random bytes");
        supply.map(u64::from_ne_bytes).into()
    }
}
