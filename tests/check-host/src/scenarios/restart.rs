//! What must outlive the host's process.

use anyhow::{Context, Result};

use super::calls::Call;
use super::receiving::Published;
use crate::scene::Scene;

/// The restart follows the alert's 200 at once. Bob's retry needs a stored timer, and Carol's late alert stored state.
pub(super) fn alert(scene: &Scene) -> Result<()> {
    scene.accepted("a PUBLISH of no affiliation", scene.carol.affiliate(&[]))?;
    scene.inbox.answer_manually(&scene.bob.identity);
    let alert = scene.raise_for(&[&scene.bob])?;
    scene.restart()?;

    scene.inbox.take_all(|it| alert.is_in(it, &scene.bob.identity));
    let retry = scene.notification(&alert, &scene.bob).context("no timer outlived the restart")?;
    retry.reply_with(200)?;
    scene.affiliate(&scene.carol)?;
    scene.notification(&alert, &scene.carol).context("the alert did not outlive the restart")?;
    Ok(())
}

pub(super) fn retransmission(scene: &Scene) -> Result<()> {
    let published = Published::new(scene)?;
    scene.restart()?;
    published.is_not_run_again(scene)
}

pub(super) fn call(scene: &Scene) -> Result<()> {
    let call = Call::place(scene, &scene.bob)?;
    let caller = call.establish(scene)?;
    // It follows the ACK through the host.
    scene.affiliate(&scene.carol)?;
    scene.restart()?;
    call.hang_up(scene, caller)
}
