//! What the handlers share.

use std::sync::Arc;

use mcx_host::config::Tiles;

use super::long_poll::LongPoll;
use crate::host_thread::HostThread;

#[derive(Clone)]
pub(super) struct Admin {
    /// For what may read all of a large site.
    pub(super) reports: HostThread,
    /// For the long poll and for orders, which must not wait for that.
    pub(super) live: HostThread,
    pub(super) long_poll: Arc<LongPoll>,
    pub(super) tiles: Option<Tiles>,
}
