//! The states of TS 24.379, annex G. MCData's and MCVideo's are the same.

/// The emergency alert state, MEA. Each variant's number is the specification's.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[allow(missing_docs, reason = "named as in the specification")]
pub enum AlertState {
    #[default]
    NoAlert = 1,
    ConfirmPending = 2,
    Initiated = 3,
    CancelPending = 4,
}

/// The emergency group state, MEG, or the imminent peril group state, MIG.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[allow(missing_docs, reason = "named as in the specification")]
pub enum GroupState {
    #[default]
    None = 1,
    InProgress = 2,
    CancelPending = 3,
    ConfirmPending = 4,
}

/// The emergency group call state, MEGC, or the imminent peril group call state, MIGC.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[allow(missing_docs, reason = "named as in the specification")]
pub enum CallState {
    #[default]
    Capable = 1,
    Requested = 2,
    Granted = 3,
}

/// A client's states for one group.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct GroupStates {
    /// MEG.
    pub emergency: GroupState,
    /// MEGC.
    pub emergency_call: CallState,
    /// MIG.
    pub peril: GroupState,
    /// MIGC.
    pub peril_call: CallState,
}

impl GroupStates {
    /// The user has asked for an emergency call, or else for an imminent peril call.
    pub fn call_requested(&mut self, emergency: bool) {
        let (group, call) = self.pair(emergency);
        *call = CallState::Requested;
        if *group == GroupState::None {
            *group = GroupState::ConfirmPending;
        }
    }

    /// Takes the final response to that request.
    pub fn call_answered(&mut self, emergency: bool, status: u16) {
        let (group, call) = self.pair(emergency);
        if (200..300).contains(&status) {
            *group = GroupState::InProgress;
            *call = CallState::Granted;
        } else if *group == GroupState::ConfirmPending {
            *group = GroupState::None;
            *call = CallState::Capable;
        } else {
            *call = CallState::Capable;
        }
    }

    /// The server has said whether a state is in progress.
    pub(crate) fn told(&mut self, emergency: bool, in_progress: bool) {
        let (group, call) = self.pair(emergency);
        if in_progress {
            *group = GroupState::InProgress;
        } else {
            *group = GroupState::None;
            *call = CallState::Capable;
        }
    }

    fn pair(&mut self, emergency: bool) -> (&mut GroupState, &mut CallState) {
        if emergency {
            (&mut self.emergency, &mut self.emergency_call)
        } else {
            (&mut self.peril, &mut self.peril_call)
        }
    }
}
