//! How the script knows a request that the module has sent to Kamailio's own socket. The source address would not do:
//! a subscriber may be on the same machine.

use mcx_host::{Environment, System};

/// A header line with a secret that lasts until Kamailio stops.
pub(crate) struct LoopbackSecret(String);

impl LoopbackSecret {
    pub(crate) fn new() -> Self {
        Self(format!("Mcx-Own: {:016x}{:016x}\r\n", System.random(), System.random()))
    }

    pub(crate) fn line(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// The comparison takes the same time however much of a guess is right.
    pub(crate) fn is_in(&self, message: &[u8]) -> bool {
        let matches = |start| {
            let found = message.get(start..start + self.0.len());
            found.is_some_and(|found| {
                found.iter().zip(self.line()).fold(0, |sum, (one, other)| sum | (one ^ other)) == 0
            })
        };
        memchr::memmem::find(message, b"Mcx-Own: ").is_some_and(matches)
    }
}
