//! How much goes into one commit, and when that waits for the disk.

use anyhow::Result;

use crate::events::Action;
use crate::runner::Runner;
use crate::store::Access;

/// Says when work that can wait is to stop and be committed. The scheduler measures it on its own clock.
pub(crate) trait Budget {
    fn start(&mut self);

    fn is_spent(&self) -> bool;
}

pub(crate) struct Unlimited;

impl Budget for Unlimited {
    fn start(&mut self) {}

    fn is_spent(&self) -> bool {
        false
    }
}

/// A transaction whose actions may leave. A lazy one waits for the disk only if it has any.
pub(super) fn commit_actions(
    runner: &mut Runner,
    is_lazy: bool,
    work: impl FnMut(&mut Runner) -> Result<Vec<Action>>,
) -> Result<Vec<Action>> {
    let actions = runner.transact(if is_lazy { Access::LazyWrite } else { Access::Write }, work)?;
    if is_lazy && !actions.is_empty() {
        runner.sync()?;
    }
    Ok(actions)
}
