//! What a running process reports of its configuration, so that whoever reloads can wait for it.

use serde::{Deserialize, Serialize};

use crate::Finding;
use crate::hash::sha256;

/// How far a process has got, as it tells the others.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Standing {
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

impl Standing {
    /// A leader waits for these, so report them as soon as they change.
    pub(crate) fn progress(&self) -> (u64, u64) {
        (self.answered, self.applied)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Verdict {
    pub(crate) findings: Vec<Finding>,
    pub(crate) before: Vec<Grant>,
    pub(crate) after: Vec<Grant>,
}

/// Something by which a configuration lets someone in, or tells someone of alerts.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub(crate) name: String,
    digest: String,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Kind {
    /// It counts only in a process that serves HTTP.
    HttpToken,
    /// Every node must have it.
    Webhook,
    AccessToken,
}

impl Grant {
    /// `identity` is what makes it the same in two files. Only a short digest of that reaches the store.
    fn new(kind: Kind, name: String, identity: &str) -> Self {
        Self { name, digest: sha256(identity.as_bytes())[..12].to_owned(), kind }
    }

    pub(crate) fn of_http(name: String, identity: &str) -> Self {
        Self::new(Kind::HttpToken, name, identity)
    }

    pub(crate) fn of_webhook(name: String, url: &str) -> Self {
        Self::new(Kind::Webhook, name, url)
    }

    /// An issuer or an audience of access tokens. Its name is no secret, and says all.
    pub(crate) fn of_access(name: String) -> Self {
        Self::new(Kind::AccessToken, name.clone(), &name)
    }

    pub(crate) fn is_http(&self) -> bool {
        self.kind == Kind::HttpToken
    }

    pub(crate) fn is_webhook(&self) -> bool {
        self.kind == Kind::Webhook
    }

    pub(crate) fn counts_in(&self, process: &Standing) -> bool {
        if self.is_http() { process.serves_http } else { process.receivers.is_some() }
    }

    pub(crate) fn is_in(&self, grants: &[Self]) -> bool {
        grants.iter().any(|other| other.digest == self.digest)
    }
}
