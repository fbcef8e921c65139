//! Nodes' files may differ. But a token that one has withdrawn must not open another, and a webhook that only some nodes
//! have would miss the alerts that the others take.

use std::path::Path;

use super::real_path;
use crate::cluster::progress::ReloadStatus;
use crate::{Config, Finding};

/// A fault for each change that some of the processes' files have, and that all of them need.
pub(super) fn disagreements(processes: &[&ReloadStatus]) -> Vec<Finding> {
    let mut faults = Vec::new();
    for ReloadStatus { process: one, file, verdict, .. } in processes {
        for other in processes {
            let mut fault = |cause: String| faults.push(Finding::fault(Path::new(&other.file), 0, cause));
            for gone in verdict.before.iter().filter(|grant| !grant.is_in(&verdict.after)) {
                if other.is_affected_by(gone) && gone.is_in(&other.verdict.after) {
                    fault(format!("{} still has {}, which {one} withdraws by {file}", other.process, gone.name));
                }
            }
            for new in verdict.after.iter().filter(|grant| grant.is_webhook() && !grant.is_in(&verdict.before)) {
                if other.is_affected_by(new) && !new.is_in(&other.verdict.after) {
                    fault(format!("{} lacks {}, which {one} adds by {file}", other.process, new.name));
                }
            }
        }
    }
    faults
}

/// For a reload by a file that no running process reads, such as a copy: what it says of tokens must not seem to count.
pub(super) fn unread_file(config: &Config, processes: &[&ReloadStatus]) -> Option<Finding> {
    let own = real_path(config);
    if processes.is_empty() || processes.iter().any(|process| process.file == own) {
        return None;
    }
    let mut theirs =
        processes.iter().flat_map(|process| process.verdict.after.iter().map(move |grant| (process, grant)));
    let Some((ReloadStatus { process, file, .. }, grant)) =
        theirs.find(|(process, grant)| process.is_affected_by(grant) && !grant.is_in(&config.grants))
    else {
        let cause = "no running process reads this file, so each has taken the host's keys from its own";
        return Some(Finding { fault: false, ..Finding::fault(&config.file, 0, cause) });
    };
    let cause =
        format!("no running process reads this file, and {process} keeps {} by {file}; reload with that", grant.name);
    Some(Finding::fault(&config.file, 0, cause))
}
