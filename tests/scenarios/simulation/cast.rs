//! The systems, users, groups and clients that a run draws on.

use std::fmt;

/// One of the two mcx systems. Each is the other's partner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Domain {
    Home,
    Partner,
}

/// Ana and Pat may have two clients, Ana may have an N2 of one, and Lou is a radio behind the home system's IWF.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum User {
    Ana,
    Ben,
    Cy,
    Lou,
    Pat,
    Quinn,
}

/// Every user is a member of every group, until a reload says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Group {
    Fire,
    Medics,
    Police,
}

/// A device, by its client ID. It stays the same under a new public identity.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Client {
    pub(super) user: User,
    pub(super) is_second: bool,
}

pub(super) const LMR_DOMAIN: &str = "lmr.example";

impl Domain {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Home => "mc.example",
            Self::Partner => "partner.example",
        }
    }
}

impl User {
    pub(super) const ALL: [Self; 6] = [Self::Ana, Self::Ben, Self::Cy, Self::Lou, Self::Pat, Self::Quinn];

    pub(super) fn id(self) -> &'static str {
        match self {
            Self::Ana => "sip:ana@mc.example",
            Self::Ben => "sip:ben@mc.example",
            Self::Cy => "sip:cy@mc.example",
            Self::Lou => "sip:lou@lmr.example",
            Self::Pat => "sip:pat@partner.example",
            Self::Quinn => "sip:quinn@partner.example",
        }
    }

    pub(super) fn with_id(id: &str) -> Self {
        Self::ALL.into_iter().find(|user| user.id() == id).unwrap_or_else(|| panic!("{id} is no user"))
    }

    /// None for an operator, in whose place the controlling function calls.
    pub(super) fn calling(id: &str) -> Option<Self> {
        (!id.contains("-cf@")).then(|| Self::with_id(id))
    }

    pub(super) fn domain(self) -> Domain {
        if matches!(self, Self::Pat | Self::Quinn) { Domain::Partner } else { Domain::Home }
    }

    pub(super) fn clients(self, with_second: bool) -> impl Iterator<Item = Client> {
        let count = if with_second && matches!(self, Self::Ana | Self::Pat) { 2 } else { 1 };
        (0..count).map(move |index| Client { user: self, is_second: index == 1 })
    }
}

impl Group {
    pub(super) const ALL: [Self; 3] = [Self::Fire, Self::Medics, Self::Police];

    pub(super) fn id(self) -> &'static str {
        match self {
            Self::Fire => "sip:fire@mc.example",
            Self::Medics => "sip:medics@mc.example",
            Self::Police => "sip:police@partner.example",
        }
    }

    pub(super) fn with_id(id: &str) -> Self {
        Self::ALL.into_iter().find(|group| group.id() == id).unwrap_or_else(|| panic!("{id} is no group"))
    }

    pub(super) fn domain(self) -> Domain {
        if self == Self::Police { Domain::Partner } else { Domain::Home }
    }
}

impl Client {
    pub(super) const RADIO: Self = Self::first(User::Lou);

    pub(super) const fn first(user: User) -> Self {
        Self { user, is_second: false }
    }

    pub(super) fn id(self) -> String {
        format!("urn:client:{self:?}")
    }

    /// Its public identity after this many changes.
    pub(super) fn identity(self, changes: usize) -> String {
        format!("sip:{}-{changes}@ims.{}", format!("{self:?}").to_lowercase(), self.user.domain().name())
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?}{}", self.user, if self.is_second { "2" } else { "" })
    }
}
