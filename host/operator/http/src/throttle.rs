//! Slows and logs wrong tokens. A right one never waits, so nobody can lock an operator out, even from behind their proxy.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// After the first few, one address's wrong tokens are answered this far apart, however many connections it has.
const SPACING: Duration = Duration::from_millis(500);
const FREE_ATTEMPTS: u32 = 3;
/// One that would have to wait longer gets 429 after this time.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const LOG_INTERVAL: Duration = Duration::from_secs(10);
/// Any further addresses count as one.
const MOST_SOURCES: usize = 256;

/// How long a wrong token waits for its 401, or for its 429.
#[derive(Debug, PartialEq)]
pub(crate) enum Penalty {
    Delay(Duration),
    TooMany(Duration),
}

/// The recent wrong tokens of one interface.
pub(crate) struct Throttle {
    interface: &'static str,
    sources: Mutex<HashMap<Option<IpAddr>, Source>>,
}

struct Source {
    /// When its wrong tokens so far will all have been answered, at one in each `SPACING`.
    busy_until: Instant,
    next_log: Instant,
    count: u64,
}

impl Throttle {
    pub(crate) fn of(interface: &'static str) -> Self {
        Self { interface, sources: Mutex::default() }
    }

    pub(crate) fn count_wrong_token(&self, address: IpAddr) -> Penalty {
        self.count_at(address.to_canonical(), Instant::now())
    }

    fn count_at(&self, address: IpAddr, now: Instant) -> Penalty {
        let mut sources = self.sources.lock().unwrap_or_else(PoisonError::into_inner);
        sources.retain(|_, source| now < source.busy_until.max(source.next_log) + LOG_INTERVAL);
        // One IPv6 host has a whole /64.
        let network = match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            other => other,
        };
        let key = Some(network).filter(|_| sources.len() < MOST_SOURCES || sources.contains_key(&Some(network)));
        let source = sources.entry(key).or_insert(Source { busy_until: now, next_log: now, count: 0 });
        source.count += 1;
        // Each power of ten too, or a burst that soon ends would show as one wrong token.
        if now >= source.next_log || 10_u64.pow(source.count.ilog10()) == source.count {
            tracing::warn!("[{}] has refused a wrong token from {address} ({} lately)", self.interface, source.count);
            source.next_log = now + LOG_INTERVAL;
        }
        let next = source.busy_until.max(now) + SPACING;
        let wait = (next - now).saturating_sub(SPACING * FREE_ATTEMPTS);
        if wait > LONGEST_WAIT {
            return Penalty::TooMany(LONGEST_WAIT);
        }
        source.busy_until = next;
        Penalty::Delay(wait)
    }
}

#[test]
fn each_network_has_three_free_attempts_and_then_two_a_second() {
    let throttle = Throttle::of("admin");
    let now = Instant::now();
    let attempt = |address: &str, now| throttle.count_at(address.parse().unwrap(), now);
    let penalties: Vec<_> = (1..=14).map(|host| attempt(&format!("2001:db8::{host}"), now)).collect();
    let waits = [0, 0, 0, 500, 1000, 1500, 2000, 2500, 3000, 3500, 4000, 4500, 5000];
    assert_eq!(penalties[..13], waits.map(|wait| Penalty::Delay(Duration::from_millis(wait))));
    assert_eq!(penalties[13], Penalty::TooMany(LONGEST_WAIT));
    assert_eq!(attempt("192.0.2.1", now), Penalty::Delay(Duration::ZERO));
    assert_eq!(attempt("2001:db8::1", now + Duration::from_secs(7)), Penalty::Delay(Duration::ZERO));
    for host in 0..1000 {
        attempt(&format!("10.0.{}.{}", host / 256, host % 256), now);
    }
    assert_eq!(throttle.sources.lock().unwrap().len(), MOST_SOURCES + 1);
}
