//! Scenarios over real sockets.
