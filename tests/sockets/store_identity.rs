//! The store is the one that was opened.
