//! Tokens, keys and certificates.
