//! INVITE transactions (RFC 3261, 13, 17.1.1 and 17.2.1), as a one-to-one call from Alice to Bob shows them.

use anyhow::{Result, ensure};
use mcx_testkit::{Device, Dialog, Edit, Inspect, Message, answer};

use crate::network::Arrived;
use crate::scene::{LATE, Scene, T1, branch, has_header, has_status, is_in_call, responds_to, same, unique};

/// Alice's INVITE, and the one that the host sends to the callee.
pub(super) struct Call {
    request: Message,
    invite: Arrived,
}

impl Call {
    pub(super) fn place(scene: &Scene, callee: &Device) -> Result<Self> {
        // The SDP passes end to end, so its session name tells this call from one of an earlier run.
        let name = format!("s={}", unique());
        let request = scene.alice.call(&callee.user, &[]).replacing("s=-", &name);
        let request = scene.stamp(&scene.udp(), request.with("Record-Route", &scene.route()));
        let is_ours = |it: &Message| it.method() == Some("INVITE") && String::from_utf8_lossy(&it.body).contains(&name);
        let is_end = |it: &Message| is_ours(it) || (it.status() >= Some(300) && responds_to(it, &request));
        let invite = scene.send_until(&scene.udp(), &request.to_bytes(), "the INVITE to the callee", is_end)?;
        if invite.status().is_some() {
            acknowledge_failure(scene, &request, &invite)?;
            has_status("an INVITE", &invite, 200)?;
        }
        Ok(Self { request, invite })
    }

    /// A 200 from the device of Bob's that has this tag, and its ACK.
    fn pick_up(&self, scene: &Scene, tag: &str) -> Result<Arrived> {
        let to = format!("{};tag={tag}", self.invite.header("To").unwrap_or_default());
        let response = answer(&self.invite, 2000).with("To", &to).with("Record-Route", &scene.route());
        let is_ack = |it: &Message| is_in_call(it, "ACK", &self.invite) && it.tag("To").as_deref() == Some(tag);
        scene.send_until(&self.invite.link, &response.to_bytes(), &format!("the ACK of the 200 with tag {tag}"), is_ack)
    }

    /// Alice's side of the dialog, once both have a 200 and its ACK.
    pub(super) fn establish(&self, scene: &Scene) -> Result<Dialog> {
        self.pick_up(scene, "far")?;
        let response = scene.final_response("the INVITE", &self.request)?;
        has_status("an INVITE that the callee accepted", &response, 200)?;
        let mut dialog = Dialog::of_caller(&response);
        scene.send(dialog.request("ACK"))?;
        Ok(dialog)
    }

    pub(super) fn hang_up(&self, scene: &Scene, mut caller: Dialog) -> Result<()> {
        scene.accepted("the caller's BYE", caller.request("BYE"))?;
        self.bye_to(scene, "far")?;
        Ok(())
    }

    fn bye_to(&self, scene: &Scene, tag: &str) -> Result<Arrived> {
        let is_bye = |it: &Message| is_in_call(it, "BYE", &self.invite) && it.tag("To").as_deref() == Some(tag);
        scene.expect(&format!("the BYE to the callee with tag {tag}"), is_bye)
    }
}

/// A CANCEL, or the ACK of a failure: both have the INVITE's branch.
fn in_transaction(invite: &Message, method: &str) -> Message {
    let start = Message::request(method, invite.uri().unwrap_or_default()).start;
    Message { start, ..invite.clone() }.with("CSeq", &format!("1 {method}")).with_parts(&[])
}

fn acknowledge_failure(scene: &Scene, invite: &Message, response: &Message) -> Result<()> {
    scene.send(in_transaction(invite, "ACK").with("To", &response.header("To").unwrap_or_default()))?;
    Ok(())
}

/// 13.2.2.4.
pub(super) fn ack(scene: &Scene) -> Result<()> {
    let call = Call::place(scene, &scene.bob)?;
    let ack = call.pick_up(scene, "far")?;
    ensure!(branch(&ack) != branch(&call.invite), "the ACK of a 200 has the INVITE's branch");
    has_header("the ACK", &ack, "CSeq", &call.invite.header("CSeq").unwrap_or_default().replace("INVITE", "ACK"))?;
    has_header("the ACK", &ack, "Route", &scene.route())?;
    // As if that ACK had been lost.
    let caller = call.establish(scene)?;
    call.hang_up(scene, caller)
}

/// 13.3.1.4.
pub(super) fn repeated_200(scene: &Scene) -> Result<()> {
    let call = Call::place(scene, &scene.bob)?;
    call.pick_up(scene, "far")?;
    let response = scene.final_response("the INVITE", &call.request)?;
    has_status("an INVITE that the callee accepted", &response, 200)?;
    // The first copy may answer a late retransmission of the INVITE.
    for _ in 0..2 {
        scene.inbox.take_all(|it| responds_to(it, &call.request));
        let again = scene.final_response("the INVITE, again for want of an ACK,", &call.request)?;
        ensure!(again == response, "the repeated 200 differs from the first");
    }
    let mut caller = Dialog::of_caller(&response);
    scene.send(caller.request("ACK"))?;
    call.hang_up(scene, caller)
}

/// 13.2.2.4.
pub(super) fn fork(scene: &Scene) -> Result<()> {
    let call = Call::place(scene, &scene.bob)?;
    let caller = call.establish(scene)?;
    for tag in ["second", "third"] {
        call.pick_up(scene, tag)?;
        call.bye_to(scene, tag)?;
    }
    call.hang_up(scene, caller)
}

/// 17.2.1. The 200 comes long after the INVITE, in a later call of the component.
pub(super) fn long_ringing(scene: &Scene) -> Result<()> {
    let call = Call::place(scene, &scene.bob)?;
    call.invite.reply_with(180)?;
    std::thread::sleep(LATE);
    let caller = call.establish(scene)?;
    call.hang_up(scene, caller)
}

/// 17.2.1 and 17.1.1.2. The callee says nothing, so the 100 is the host's own.
pub(super) fn silent_callee(scene: &Scene) -> Result<()> {
    let Call { request, invite } = Call::place(scene, &scene.dave)?;
    let is_trying = |it: &Message| it.status() == Some(100) && responds_to(it, &request);
    scene.send_until(&scene.udp(), &request.to_bytes(), "a 100 to the INVITE", is_trying)?;
    scene.expect("a retransmission of the INVITE", |it| {
        it.method() == Some("INVITE") && branch(it) == branch(&invite)
    })?;

    let is_final = |it: &Message| it.status() >= Some(200) && responds_to(it, &request);
    let response = scene.expect_within(64 * T1 + scene.target.timeout, "the final response to the INVITE", is_final)?;
    acknowledge_failure(scene, &request, &response)?;
    has_status("an INVITE that the callee never answers", &response, 408)
}

/// 9.1, 9.2 and 17.1.1.3.
pub(super) fn cancel(scene: &Scene) -> Result<()> {
    let Call { request, invite } = Call::place(scene, &scene.bob)?;
    invite.reply_with(180)?;
    scene.expect("the callee's 180", |it| it.status() == Some(180) && responds_to(it, &request))?;

    scene.accepted("a CANCEL", in_transaction(&request, "CANCEL"))?;
    let response = scene.final_response("the cancelled INVITE", &request)?;
    has_status("the cancelled INVITE", &response, 487)?;
    acknowledge_failure(scene, &request, &response)?;

    let cancel = scene.expect("the CANCEL to the callee", |it| is_in_call(it, "CANCEL", &invite))?;
    same("the CANCEL's branch", branch(&cancel), branch(&invite))?;
    invite.reply_with(487)?;
    let ack = scene.expect("the ACK of the callee's 487", |it| is_in_call(it, "ACK", &invite))?;
    same("the ACK's branch", branch(&ack), branch(&invite))?;
    same("the ACK's To tag", ack.tag("To").as_deref(), Some("far"))
}

/// The site has no media server, so the host answers the component's `media-request` with an error.
pub(super) fn no_media(scene: &Scene) -> Result<()> {
    scene.affiliate(&scene.bob)?;
    let indicators = [("emergency-ind", "true"), ("alert-ind", "true")];
    let request = scene.stamp(&scene.udp(), scene.alice.call_group(scene.group, &indicators));
    let response = scene.request(request.clone())?;
    acknowledge_failure(scene, &request, &response)?;
    has_status("a group call with no media server", &response, 488)?;

    let is_emergency = |it: &Message| {
        it.method() == Some("MESSAGE")
            && it.uri() == Some(&scene.bob.identity)
            && it.flag("emergency-ind") == Some(true)
    };
    scene.expect("the emergency's MESSAGE to a member", is_emergency)?;
    let end = scene.alice.message(scene.group, &[("emergency-ind", "false"), ("alert-ind", "false")]);
    scene.accepted("the end of the emergency", end)?;
    Ok(())
}
