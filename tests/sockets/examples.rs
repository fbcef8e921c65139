//! The examples, run as their docs say.
