//! How a session leaves its call, and what that ends for the others in it.

use mcx_contract::system::Level;
use mcx_wire::Info;
use mcx_wire::documents::Priority;

use super::ad_hoc;
use super::state::forking::{self, Rest};
use super::state::participants::Call;
use super::state::session::{Role, Session};
use crate::event::Context;
use crate::event::change::Change;
use crate::event::subject::is_ad_hoc_group;
use crate::records::subjects;
use crate::sip::response::Response;

/// Ends a session: 487 to the party's INVITE, CANCEL for our first, and BYE once the dialog allows it.
pub(super) fn session(cx: &Context, mut session: Session) {
    let role = std::mem::replace(&mut session.role, Role::Closing);
    if let Some(inbound) = session.inbound.take() {
        inbound.refuse(cx, session.dialog.refusal(cx, Response::new(487)));
    }
    if !session.is_confirmed {
        session.cancel_invite(cx);
    }
    session.abandon_queue(cx);
    if let Some(outbound) = &mut session.outbound {
        std::mem::take(&mut outbound.invite).abandon(cx, &session.party.client_ref());
        // A cancelled INVITE is kept: it may still get a 2xx, and then needs a BYE.
        if session.is_confirmed || outbound.sequence.is_none() {
            session.outbound = None;
        }
    }
    save_and_leave(cx, session, role);
}

/// Takes a session out of its call. A pre-established one stays for the next.
pub(super) fn call(cx: &Context, leaver: Session) {
    if leaver.is_pre_established { detach(cx, leaver, "terminated") } else { session(cx, leaver) }
}

/// A pre-established session's call has ended, or never began. A re-INVITE says so, and restores normal priority.
pub(super) fn detach(cx: &Context, mut session: Session, state: &str) {
    let role = std::mem::replace(&mut session.role, Role::Idle);
    if let Some(inbound) = session.inbound.take() {
        inbound.refuse(cx, Response::new(487));
    }
    session.priority = Priority::Normal;
    session.info_149 = None;
    session.paused_until = None;
    session.is_called = false;
    session.abandon_queue(cx);
    if session.outbound.as_ref().is_some_and(|outbound| outbound.invite.is_relayed) {
        session.cancel_invite(cx);
        if let Some(unsent) = session.outbound.take_if(|it| it.sequence.is_none()) {
            unsent.invite.abandon(cx, &session.party.client_ref());
        }
    }
    session.queue_invite(cx, session.communication_state(state));
    save_and_leave(cx, session, role);
}

/// The call in which the session had this role goes on without it, or ends.
fn save_and_leave(cx: &Context, leaver: Session, role: Role) {
    let key = leaver.key();
    let service = leaver.service;
    let user = leaver.party.user.clone();
    leaver.send_and_save(cx);
    match role {
        Role::Bridge(bridge) => {
            for callee in forking::end(cx, &key) {
                hang_up(cx, &callee);
            }
            match forking::drop_out(cx, &bridge.other, &key, 480) {
                Rest::Rings(next) => {
                    if let Some(caller) = Session::load(cx, &bridge.other) {
                        caller.bridged_to(&next).send_and_save(cx);
                    }
                }
                Rest::Refused(_) => hang_up(cx, &bridge.other),
            }
        }
        Role::Member(group) => {
            let still_invited = Call::load(cx, service, &group).map(|call| call.remove(cx, &user, &key));
            for participant in still_invited.unwrap_or_default() {
                if let Some(invited) = Session::load(cx, &participant.session) {
                    session(cx, invited);
                }
            }
            ad_hoc::end_state_with_call(cx, service, &group);
        }
        Role::Idle | Role::Closing => {}
    }
}

/// Ends the call of the session with this key, since the other side of its bridge has gone.
pub(super) fn hang_up(cx: &Context, key: &str) {
    if let Some(mut session) = Session::load(cx, key)
        && matches!(session.role, Role::Bridge(_))
    {
        session.role = Role::Idle;
        call(cx, session);
    }
}

/// Refuses the party's request. A session that it was to start ends; any other goes on as it was.
pub(super) fn refuse(cx: &Context, mut refused: Session, refusal: Response) {
    let Some(inbound) = refused.inbound.take() else { return refused.send_and_save(cx) };
    refused.told_in_200.clear();
    let is_refer = inbound.transaction.is_none();
    inbound.refuse(cx, refused.dialog.refusal(cx, refusal.reasserted(refused.imposed_identity(cx))));
    if is_refer {
        detach(cx, refused, "establish-fail");
    } else if refused.is_confirmed || refused.role == Role::Closing {
        refused.send_and_save(cx);
    } else {
        session(cx, refused);
    }
}

/// The party's request was granted, and there is no SDP for the 200. What it did to an alert or to its group's state
/// stands: the 488 says so, and a MESSAGE follows.
pub(super) fn refuse_for_media(cx: &Context, mut session: Session, cause: &str) {
    cx.log(Level::Warning, format_args!("the {} call of {} gets 488: {cause}", session.service, session.party.user));
    let mut info = None;
    for (id, stands) in session.told_in_200.drain(..) {
        // An ad hoc group's emergency ends with its call, and any other subject may have changed during the wait.
        if !is_ad_hoc_group(&id.target) && subjects::ours(cx, &id).is_some() == stands {
            info = Some(info.unwrap_or(Info::new(id.service)).with(id.kind.indicator(), stands));
        }
        cx.changed(Change::Unconfirmed { id, to: session.party.client_ref() });
    }
    let mut refusal = Response::refusal(488, cause);
    if let Some(info) = &info {
        refusal = refusal.with_info(info);
    }
    refuse(cx, session, refusal);
}
