//! Reads rosters of users and groups as people keep them.
