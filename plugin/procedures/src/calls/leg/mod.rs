//! What we send in one session, and how it takes what its party sends. Nothing here touches another session.

pub(super) mod inbound;
mod indicators;
mod info_149;
mod media;
mod outbound;
mod provisional;
mod queue;
mod save;
