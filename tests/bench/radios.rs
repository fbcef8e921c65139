//! The radios behind the next hop: what they read of a request, and when they answer it.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::{Duration, Instant};

use memchr::memmem::find;

/// A whole request.
#[derive(Clone, Copy)]
pub(crate) struct Notification<'a> {
    pub(crate) user: usize,
    pub(crate) bytes: &'a [u8],
    body: &'a [u8],
}

#[derive(Default)]
pub(crate) struct Radios {
    /// Each answer goes at a random moment within this time.
    pub(crate) spread: Duration,
    /// These users answer nothing.
    pub(crate) silent: HashSet<usize>,
    /// By when each is due, with the number of its connection.
    owed: BinaryHeap<Reverse<(Instant, usize, Vec<u8>)>>,
    draws: u64,
}

fn number(text: &[u8]) -> usize {
    text.iter().take_while(|byte| byte.is_ascii_digit()).fold(0, |sum, digit| sum * 10 + usize::from(digit - b'0'))
}

/// The same in every run.
pub(crate) fn scatter(draw: u64) -> f64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(draw) as f64 / u64::MAX as f64
}

impl<'a> Notification<'a> {
    /// The request that `bytes` begins with, if it is whole. Its 200 is appended to `out`.
    pub(crate) fn read(bytes: &'a [u8], out: &mut Vec<u8>) -> Option<Self> {
        let before = out.len();
        let mut start = 0;
        let mut length = 0;
        out.extend_from_slice(b"SIP/2.0 200 OK\r\n");
        for end in memchr::memchr_iter(b'\n', bytes) {
            match &bytes[std::mem::replace(&mut start, end + 1)..=end] {
                b"\r\n" if start + length <= bytes.len() => {
                    out.extend_from_slice(b"Content-Length: 0\r\n\r\n");
                    let user = number(&bytes["MESSAGE sip:u".len()..]);
                    let bytes = &bytes[..start + length];
                    return Some(Self { user, bytes, body: &bytes[start..] });
                }
                b"\r\n" => break,
                line @ ([b'V' | b'F' | b'T', ..] | [b'C', b'a' | b'S', ..]) => out.extend_from_slice(line),
                line => length = line.strip_prefix(b"Content-Length: ").map_or(length, number),
            }
        }
        out.truncate(before);
        None
    }

    /// None for a receipt.
    pub(crate) fn originator(self) -> Option<usize> {
        let rest = &self.body[find(self.body, b"calling-user-id")?..];
        Some(number(&rest[find(rest, b"sip:u")? + "sip:u".len()..]))
    }

    pub(crate) fn stands(self) -> bool {
        find(self.body, b">false<").is_none()
    }
}

impl Radios {
    /// Takes the first request of a connection's bytes. Its answer goes into `out` if it is to go at once.
    pub(crate) fn take<'a>(
        &mut self,
        bytes: &'a [u8],
        connection: usize,
        out: &mut Vec<u8>,
    ) -> Option<Notification<'a>> {
        let before = out.len();
        let notification = Notification::read(bytes, out)?;
        if !bytes.starts_with(b"MESSAGE") {
            // A probe is for the hop itself.
        } else if self.silent.contains(&notification.user) {
            out.truncate(before);
        } else if !self.spread.is_zero() {
            self.draws += 1;
            let due = Instant::now() + self.spread.mul_f64(scatter(self.draws));
            self.owed.push(Reverse((due, connection, out.split_off(before))));
        }
        Some(notification)
    }

    /// The next answer whose time has come, and its connection.
    pub(crate) fn due(&mut self, now: Instant) -> Option<(usize, Vec<u8>)> {
        self.owed.peek().filter(|next| next.0.0 <= now)?;
        self.owed.pop().map(|Reverse((_, connection, answer))| (connection, answer))
    }
}
