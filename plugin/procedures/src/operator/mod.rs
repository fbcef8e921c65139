//! What the operator sees, and what follows from their changes to the site.

pub(crate) mod inspect;
pub(crate) mod reconcile;
