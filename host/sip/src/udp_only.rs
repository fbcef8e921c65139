//! The hops that have lately refused TCP, so that large requests go there over UDP (RFC 3261, 18.1.1).

use std::collections::HashMap;
use std::fmt::Display;
use std::hash::Hash;
use std::time::{Duration, Instant};

/// How long a hop that refused TCP is spared the attempt.
const MEMORY: Duration = Duration::from_secs(60);

/// When each hop last refused. `Hop` is however the SIP stack names one.
pub struct UdpOnly<Hop>(HashMap<Hop, Instant>);

impl<Hop> Default for UdpOnly<Hop> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<Hop: Eq + Hash + Display> UdpOnly<Hop> {
    /// Whether TCP is not worth trying there.
    pub fn contains<Name: Eq + Hash + ?Sized>(&self, hop: &Name) -> bool
    where
        Hop: std::borrow::Borrow<Name>,
    {
        self.0.get(hop).is_some_and(|since| since.elapsed() < MEMORY)
    }

    /// Remembers a failure, and logs it unless it is known.
    pub fn note(&mut self, hop: Hop) {
        if !self.contains(&hop) {
            tracing::warn!("TCP to {hop} failed, so large requests go there over UDP");
            self.0.retain(|_, since| since.elapsed() < MEMORY);
            self.0.insert(hop, Instant::now());
        }
    }
}
