//! What to do when an attempt to send a request has failed (RFC 3261, 17.1.4 and 18.1.1; RFC 3263, 4.3).

/// How a connection has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loss {
    /// It was refused, or did not open in time.
    NeverOpened,
    /// It was open. The peer may only have closed it for being idle.
    Closed,
    /// One or the other: the stack polls its connections, and has never seen this one open.
    Unknown,
}

#[derive(Clone, Copy)]
pub(crate) enum Failure {
    Lost(Loss),
    /// The target has not even answered a probe.
    Silent {
        has_ever_responded: bool,
    },
    /// The target has answered 503, or the stack could not send to it.
    Unavailable,
}

/// What counts of the attempt that has failed.
pub(crate) struct Attempt {
    /// False for a CANCEL and a probe, which concern one target, and for an INVITE that has been cancelled.
    pub(crate) may_repeat: bool,
    /// A member's MESSAGE has left. The component sends that again by itself, with what is true by then.
    pub(crate) is_sent_notification: bool,
    pub(crate) is_over_connection: bool,
    pub(crate) is_tcp_only_for_size: bool,
    pub(crate) has_reconnected: bool,
    pub(crate) has_other_target: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Next {
    /// To the same target, on a new connection.
    Reconnect,
    FallBackToUdp,
    OtherTarget,
    /// The request may still arrive, so it ends only with a late response, or with a 408 at timer B or F.
    Wait,
    /// With a 503 (RFC 3261, 8.1.3.1).
    Fail,
}

pub(crate) fn next(failure: Failure, attempt: &Attempt) -> Next {
    match failure {
        // The first copy of an alert could otherwise arrive after the second has ended, and undo a cancellation.
        Failure::Silent { .. } if attempt.is_sent_notification || !attempt.may_repeat => Next::Wait,
        _ if !attempt.may_repeat => Next::Fail,
        Failure::Lost(Loss::Closed) if !attempt.has_reconnected => Next::Reconnect,
        Failure::Lost(_) if attempt.is_tcp_only_for_size => Next::FallBackToUdp,
        Failure::Lost(Loss::Unknown) if !attempt.has_reconnected => Next::Reconnect,
        _ if attempt.has_other_target => Next::OtherTarget,
        Failure::Silent { has_ever_responded: false } if attempt.is_tcp_only_for_size => Next::FallBackToUdp,
        Failure::Silent { .. } if attempt.is_over_connection && !attempt.has_reconnected => Next::Reconnect,
        Failure::Silent { .. } => Next::Wait,
        Failure::Lost(_) | Failure::Unavailable => Next::Fail,
    }
}
