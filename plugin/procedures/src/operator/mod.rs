//! What the operator sees and does, and what follows from their changes to the site.

pub(crate) mod actions;
pub(crate) mod directory;
pub(crate) mod raising;
pub(crate) mod reconcile;
pub(crate) mod views;
