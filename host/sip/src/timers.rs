//! The timers of RFC 3261, table 4.

use std::time::Duration;

/// The first interval between retransmissions.
pub const T1: Duration = Duration::from_millis(500);
/// The longest interval, for all but an INVITE.
pub const T2: Duration = Duration::from_secs(4);
/// 64 times T1: timers B, F, H and J, and timer M of RFC 6026.
pub const TIMEOUT: Duration = Duration::from_secs(32);
/// Timer C: how long an INVITE may ring.
pub(crate) const RINGING_TIMEOUT: Duration = Duration::from_secs(181);
