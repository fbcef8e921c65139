//! Slows and logs wrong tokens. A right one never waits, so nobody can lock an operator out, even from behind their proxy.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// After a few slips, one address's wrong tokens are answered this far apart, however many connections it has.
const SPACING: Duration = Duration::from_millis(500);
const FREE_SLIPS: u32 = 3;
/// One that would have to wait longer gets 429 after this time.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const LOG_INTERVAL: Duration = Duration::from_secs(10);
/// Any further addresses count as one.
const MOST_SOURCES: usize = 256;

/// When a wrong token is answered.
#[derive(Debug, PartialEq)]
pub(crate) enum Turn {
    After(Duration),
    TooMany(Duration),
}

/// The recent wrong tokens of one interface.
pub(crate) struct Guesses {
    interface: &'static str,
    sources: Mutex<HashMap<Option<IpAddr>, Source>>,
}

struct Source {
    /// When its guesses so far will have been paid for, at one in each `SPACING`.
    busy_until: Instant,
    next_log: Instant,
    count: u64,
}

impl Guesses {
    pub(crate) fn of(interface: &'static str) -> Self {
        Self { interface, sources: Mutex::default() }
    }

    pub(crate) fn note(&self, address: IpAddr) -> Turn {
        self.note_at(address.to_canonical(), Instant::now())
    }

    fn note_at(&self, address: IpAddr, now: Instant) -> Turn {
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
        // Each power of ten too, or a burst that soon ends would show as one slip.
        if now >= source.next_log || 10_u64.pow(source.count.ilog10()) == source.count {
            tracing::warn!("[{}] has refused a wrong token from {address} ({} lately)", self.interface, source.count);
            source.next_log = now + LOG_INTERVAL;
        }
        let paid = source.busy_until.max(now) + SPACING;
        let wait = (paid - now).saturating_sub(SPACING * FREE_SLIPS);
        if wait > LONGEST_WAIT {
            return Turn::TooMany(LONGEST_WAIT);
        }
        source.busy_until = paid;
        Turn::After(wait)
    }
}

#[test]
fn each_network_has_three_slips_and_then_two_guesses_a_second() {
    let (guesses, now) = (Guesses::of("admin"), Instant::now());
    let guess = |address: &str, now| guesses.note_at(address.parse().unwrap(), now);
    let turns: Vec<_> = (1..=14).map(|host| guess(&format!("2001:db8::{host}"), now)).collect();
    let waits = [0, 0, 0, 500, 1000, 1500, 2000, 2500, 3000, 3500, 4000, 4500, 5000];
    assert_eq!(turns[..13], waits.map(|wait| Turn::After(Duration::from_millis(wait))));
    assert_eq!(turns[13], Turn::TooMany(LONGEST_WAIT));
    assert_eq!(guess("192.0.2.1", now), Turn::After(Duration::ZERO));
    assert_eq!(guess("2001:db8::1", now + Duration::from_secs(7)), Turn::After(Duration::ZERO));
    (0..1000).for_each(|host| _ = guess(&format!("10.0.{}.{}", host / 256, host % 256), now));
    assert_eq!(guesses.sources.lock().unwrap().len(), MOST_SOURCES + 1);
}
