//! What mcx writes for other programs, against their rules.
