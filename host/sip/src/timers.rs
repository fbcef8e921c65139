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

/// How long a server transaction is kept for its final response: the request may wait `timeouts.request-ms` for the
/// component, which may then defer the response for its `description.longest-deferral`.
pub fn server_lifetime(request_timeout: Duration, longest_deferral: Duration) -> Duration {
    request_timeout + longest_deferral.max(TIMEOUT)
}
