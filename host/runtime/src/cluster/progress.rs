//! What a running process reports of its configuration, so that whoever reloads can wait for it.

use serde::{Deserialize, Serialize};

use crate::config::{Finding, Grant};

/// How far a process has got, as it tells the others.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ReloadStatus {
    /// Such as "the edge (process 412)".
    pub(crate) process: String,
    pub(crate) pid: u32,
    pub(crate) serves_http: bool,
    /// Its configuration, with no link in the path.
    pub(crate) file: String,
    /// The latest reload for which it has read its file, and what it found.
    pub(crate) answered: u64,
    pub(crate) verdict: Verdict,
    /// The latest that is in effect.
    pub(crate) applied: u64,
    /// The keys of the webhooks that it sends to. None if it is not a node.
    pub(crate) receivers: Option<Vec<String>>,
}

impl ReloadStatus {
    /// A leader waits for these, so report them as soon as they change.
    pub(crate) fn numbers(&self) -> (u64, u64) {
        (self.answered, self.applied)
    }

    pub(crate) fn is_affected_by(&self, grant: &Grant) -> bool {
        if grant.is_http() { self.serves_http } else { self.receivers.is_some() }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Verdict {
    pub(crate) findings: Vec<Finding>,
    pub(crate) before: Vec<Grant>,
    pub(crate) after: Vec<Grant>,
}
