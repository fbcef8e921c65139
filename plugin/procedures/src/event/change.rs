//! What a procedure has changed. When it ends, calls, delivery and subscriptions each act on the list.

use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::location::Position;
use serde::{Deserialize, Serialize};

use super::Instant;
use super::subject::{Receipt, SubjectId};

/// One client of one user.
#[derive(Clone, PartialEq)]
pub(crate) struct ClientRef {
    pub(crate) user: Uri,
    /// Empty for a client that has not named itself.
    pub(crate) client: String,
    /// The public identity that it spoke from, if it is one of ours.
    pub(crate) identity: Option<Uri>,
}

/// The client whose request changed a subject, and how it learns of the result.
#[derive(Clone)]
pub(crate) struct Requester {
    pub(crate) who: ClientRef,
    pub(crate) confirmation: Confirmation,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Confirmation {
    /// By a receipt, which follows as a change of its own.
    Receipt,
    /// By the 200 to its INVITE.
    Response,
}

pub(crate) enum Change {
    /// One of our subjects has begun, been repeated, or ended.
    Subject { id: SubjectId, requester: Option<Requester> },
    /// A partner has told one of our users that a subject stands, or that it has ended.
    Relayed { id: SubjectId, user: Uri, stands: bool, reach: EndReach },
    /// A partner's response to the user shows that a subject has ended. Only devices that were to get its start are told.
    EndInferred { id: SubjectId, user: Uri },
    /// The client has asked a partner to raise a subject in its group, and shows it meanwhile.
    ForwardedToPartner { id: SubjectId, by: ClientRef },
    /// The response to the client's own request may have left it showing the subject.
    ShownByOwnRequest { id: SubjectId, by: ClientRef },
    /// A 200 is to tell the client this of the subject. By `until` it has arrived, or never will.
    SentIn200 { id: SubjectId, to: ClientRef, stands: bool, until: Instant },
    /// An INFO that goes now tells the client that the subject stands.
    SentInInfo { id: SubjectId, to: ClientRef },
    /// The client has had the response that tells it this of the subject.
    Confirmed { id: SubjectId, by: ClientRef, stands: bool },
    /// The client's INVITE has changed the subject and then been refused, so no 200 will tell it.
    Unconfirmed { id: SubjectId, to: ClientRef },
    /// The client is to be sent this receipt, in place of any earlier one on the subject.
    Receipt { id: SubjectId, to: ClientRef, receipt: Receipt },
    /// A 200 has told the client what this receipt would. It is sent only if a MESSAGE that says the opposite may have followed.
    ReceiptImplied { id: SubjectId, to: ClientRef, receipt: Receipt, asked_at: Instant },
    /// A receipt that says this of the user's alert would now mislead, as would one for this client that names no group.
    ReceiptOutdated { id: SubjectId, of: ClientRef, stands: bool },
    /// The user's clients in the group are not what they were. These are new there.
    Affiliation { service: Service, group: Uri, user: Uri, joined: Vec<String> },
    /// A request to a partner has failed, and the user is about to lose an affiliation that the partner may still hold.
    AffiliationInDoubt { service: Service, group: Uri, user: Uri },
    /// A partner may not have heard that the user has left its group, and then sends no late alert when they rejoin.
    LeavingInDoubt { service: Service, group: Uri, user: Uri },
    /// A device is back in coverage, and may have forgotten all that it showed.
    Returned { service: Service, user: Uri, device: Returning },
    /// A device has reported a position in place of these. The user is `marked` for these alerts of others'.
    Moved { service: Service, user: Uri, from: Vec<Position>, to: Position, marked: Vec<SubjectId> },
    /// The ways to a user's devices are not what they were.
    Rerouted { service: Service, user: Uri },
    /// Nor are their clients' functional aliases.
    Aliases { service: Service, user: Uri },
    /// An alert's criteria have changed, or its originator has moved.
    Criteria { id: SubjectId, scope: Scope },
    /// These clients have come to match an ad hoc alert, and these have stopped.
    Participants { id: SubjectId, joined: Vec<ClientRef>, left: Vec<ClientRef> },
    /// One of the user's devices has a device notification to be sent.
    DeviceNotificationDue { service: Service, user: Uri },
    /// A group has moved to another priority, along with this user's alert, if any.
    Priority { service: Service, group: Uri, alert: Option<Uri> },
    /// An INVITE will tell the client of the subject, so its MESSAGE can wait.
    Inviting { id: SubjectId, to: ClientRef },
    /// The session with this key can send its INVITE.
    InviteReady(String),
    /// An INVITE that was to tell the client of the subject has ended. Without a number, it was never sent.
    InviteEnded { id: SubjectId, to: ClientRef, number: Option<u64>, status: u16 },
    /// Some users have been disabled or removed.
    UsersBarred,
    /// Subscribers are to get a NOTIFY.
    Status(StatusChange),
}

/// How much of an alert's audience is worked out again.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scope {
    /// Only who is in its places.
    Places,
    All,
    /// All, after a place has been taken out.
    Narrowed,
}

/// Who else is told of an end that a partner has sent to one user.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum EndReach {
    Nobody,
    /// Those who have left the group.
    Leavers,
    Everyone,
}

/// Which of a user's devices is back.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Returning {
    Any,
    Client(String),
    At(Uri),
}

/// Something that subscribers must hear of.
pub(crate) struct StatusChange {
    pub(crate) service: Service,
    pub(crate) user: Uri,
    /// Set for a change at the group's owner.
    pub(crate) group: Option<Uri>,
    pub(crate) has_aliases: bool,
    pub(crate) p_id: Option<String>,
    pub(crate) alias_p_id: Option<String>,
}

impl StatusChange {
    pub(crate) fn of_user(service: Service, user: &Uri) -> Self {
        Self { service, user: user.clone(), group: None, has_aliases: false, p_id: None, alias_p_id: None }
    }

    pub(crate) fn of_aliases(service: Service, user: &Uri) -> Self {
        Self { has_aliases: true, ..Self::of_user(service, user) }
    }

    pub(crate) fn in_group(service: Service, group: &Uri, user: &Uri, p_id: Option<String>) -> Self {
        Self { group: Some(group.clone()), p_id, ..Self::of_user(service, user) }
    }
}

impl From<StatusChange> for Change {
    fn from(change: StatusChange) -> Self {
        Self::Status(change)
    }
}
