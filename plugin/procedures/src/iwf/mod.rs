//! The edges by which the interworking function (TS 29.582) differs from the ordinary roles: its LMR side.

pub(crate) mod queue;
pub(crate) mod radio;
