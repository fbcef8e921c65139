//! Nodes' files may differ. But a token that one has withdrawn must not open another, and a webhook that only some nodes
//! have would miss the alerts that the others take.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Standing, real_path};
use crate::hash::sha256;
use crate::{Config, Finding};

/// Something by which a configuration lets someone in, or tells someone of alerts.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Grant {
    name: String,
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

    pub(super) fn is_http(&self) -> bool {
        self.kind == Kind::HttpToken
    }

    fn counts_in(&self, process: &Standing) -> bool {
        if self.is_http() { process.serves_http } else { process.receivers.is_some() }
    }

    fn is_in(&self, grants: &[Self]) -> bool {
        grants.iter().any(|other| other.digest == self.digest)
    }
}

/// A fault for each change that some of the processes' files have, and that all of them need.
pub(super) fn disagreements(processes: &[&Standing]) -> Vec<Finding> {
    let mut faults = Vec::new();
    for Standing { process: one, file, verdict, .. } in processes {
        for other in processes {
            let mut fault = |cause: String| faults.push(Finding::fault(Path::new(&other.file), 0, cause));
            for gone in verdict.before.iter().filter(|grant| !grant.is_in(&verdict.after)) {
                if gone.counts_in(other) && gone.is_in(&other.verdict.after) {
                    fault(format!("{} still has {}, which {one} withdraws by {file}", other.process, gone.name));
                }
            }
            for new in verdict.after.iter().filter(|grant| grant.kind == Kind::Webhook && !grant.is_in(&verdict.before))
            {
                if new.counts_in(other) && !new.is_in(&other.verdict.after) {
                    fault(format!("{} lacks {}, which {one} adds by {file}", other.process, new.name));
                }
            }
        }
    }
    faults
}

/// For a reload by a file that no running process reads, such as a copy: what it says of tokens must not seem to count.
pub(super) fn unread_file(config: &Config, processes: &[&Standing]) -> Option<Finding> {
    let own = real_path(config);
    if processes.is_empty() || processes.iter().any(|process| process.file == own) {
        return None;
    }
    let mut theirs =
        processes.iter().flat_map(|process| process.verdict.after.iter().map(move |grant| (process, grant)));
    let Some((Standing { process, file, .. }, grant)) =
        theirs.find(|(process, grant)| grant.counts_in(process) && !grant.is_in(&config.grants))
    else {
        let cause = "no running process reads this file, so each has taken the host's keys from its own";
        return Some(Finding { fault: false, ..Finding::fault(&config.file, 0, cause) });
    };
    let cause =
        format!("no running process reads this file, and {process} keeps {} by {file}; reload with that", grant.name);
    Some(Finding::fault(&config.file, 0, cause))
}
