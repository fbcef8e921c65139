//! What is stored of calls, and the small values that go into it. Nothing here sends a SIP message.

pub(super) mod forking;
pub(super) mod invite;
pub(super) mod participants;
pub(super) mod party;
pub(super) mod priority;
pub(super) mod sdp;
pub(super) mod session;
pub(super) mod session_timer;
pub(super) mod transaction;
