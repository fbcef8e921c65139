//! Requests, responses and dialogs, with no knowledge of any procedure.

pub(crate) mod dialog;
pub(crate) mod incoming;
pub(crate) mod inflation;
pub(crate) mod location;
pub(crate) mod outgoing;
pub(crate) mod register;
pub(crate) mod response;
