//! The ways in which a store is out of service.

use std::fmt;

/// Why a store does not serve. Each but `Lost` may end by itself.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Outage {
    /// No connection can be made, or it broke.
    Unreachable,
    /// It does not answer in time.
    Silent,
    /// It refuses the login, or its certificate is not trusted.
    Refused,
    /// Every server that answers is a standby.
    NoPrimary,
    /// Another writer keeps the lock.
    Locked,
    /// A commit was not confirmed, and may or may not stand.
    Unconfirmed,
    /// Its disk takes no more.
    Full,
    /// It has been deleted or replaced since it was opened.
    Lost,
}

impl Outage {
    /// Every kind.
    pub const ALL: &[Self] = &[
        Self::Unreachable,
        Self::Silent,
        Self::Refused,
        Self::NoPrimary,
        Self::Locked,
        Self::Unconfirmed,
        Self::Full,
        Self::Lost,
    ];

    /// Its name in logs and metrics.
    pub fn name(self) -> &'static str {
        ["unreachable", "silent", "refused", "no_primary", "locked", "unconfirmed", "full", "lost"][self as usize]
    }

    /// The outage behind an error, if it was one.
    pub fn of(error: &anyhow::Error) -> Option<Self> {
        error.downcast_ref::<Unavailable>().map(|unavailable| unavailable.outage)
    }

    /// An error's text, without the name of its outage.
    pub(super) fn cause(error: &anyhow::Error) -> String {
        error
            .downcast_ref::<Unavailable>()
            .map_or_else(|| format!("{error:#}"), |unavailable| unavailable.cause.clone())
    }

    /// An error that [`Outage::of`] knows.
    pub fn because(self, cause: impl fmt::Display) -> anyhow::Error {
        Unavailable { outage: self, cause: format!("{cause:#}") }.into()
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{}: {cause}", outage.name())]
pub(super) struct Unavailable {
    pub(super) outage: Outage,
    cause: String,
}
