//! Requests to the media server.

use mcx_contract::types::{MediaAction, MediaRequest};

use crate::calls::state::sdp;
use crate::calls::state::session::{KIND, Role, Session};
use crate::event::Context;

impl Session {
    pub(super) fn ask_media(&self, cx: &Context, action: MediaAction) {
        let leg = self.dialog.local_tag.clone();
        let call = match &self.role {
            Role::Member(group) => group.to_string(),
            // A bridge goes by its caller's leg.
            Role::Bridge(bridge) if self.is_called || self.dialog.is_ours => bridge.other[KIND.len() + 1..].to_owned(),
            _ => leg.clone(),
        };
        cx.ask_media(MediaRequest { token: self.key(), service: self.service.to_string(), call, leg, action });
    }

    /// Takes the party's SDP answer, and says whether its media have moved.
    pub(crate) fn take_sdp_answer(&mut self, cx: &Context, sdp: Vec<u8>) -> bool {
        if self.is_anchored {
            self.ask_media(cx, MediaAction::Answered(sdp.clone()));
        }
        let before = std::mem::replace(&mut self.remote_sdp, sdp);
        !sdp::is_same_media(&before, &self.remote_sdp)
    }
}
