//! The optional parts of a host.

use std::fmt;

use clap::ValueEnum;

/// What a host may leave out.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Part {
    /// It takes and sends requests over TCP too.
    Tcp,
    /// It serves INVITE, ACK, CANCEL and BYE.
    Calls,
    /// It verifies access tokens with the keys of `[tokens]`.
    Tokens,
    /// It sets `arrival.flow` for a client behind a NAT.
    Nat,
}

impl fmt::Display for Part {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
