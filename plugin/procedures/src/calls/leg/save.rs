//! The last step of every change to a session.

use mcx_contract::types::MediaAction;
use mcx_wire::Body;

use crate::calls::state::session::{Role, Session};
use crate::event::Context;

impl Session {
    /// Sends whatever may go now (BYE, INFO, an INVITE, a reliable 1xx), and stores the session with its next deadline.
    pub(crate) fn send_and_save(mut self, cx: &Context) {
        let is_settled = self.awaiting_ack.is_none() && !self.is_busy();
        if self.role == Role::Closing && (is_settled || self.has_left) {
            return self.close(cx);
        }
        self.paused_until = self.paused_until.filter(|until| *until > cx.now);
        if is_settled {
            self.send_info_149(cx);
            self.start_next_invite(cx);
        }
        let retransmission = self.send_reliable_provisional(cx);
        let deadlines = [
            self.inbound.as_ref().map(|inbound| inbound.deadline),
            self.outbound.as_ref().map(|outbound| outbound.deadline),
            self.awaiting_ack.map(|(_, deadline)| deadline),
            self.paused_until,
            retransmission,
            Some(self.timer.next_event(cx)),
        ];
        let key = self.key();
        cx.set_timer(&key, deadlines.into_iter().flatten().min());
        self.dialog.register(cx, &key);
        if let Some(index) = self.index_key() {
            cx.put(&index, &key);
        }
        cx.put(&key, &self);
    }

    fn close(mut self, cx: &Context) {
        let key = self.key();
        if self.is_confirmed && !self.has_left {
            cx.send(self.dialog.request(cx, &key, "BYE", self.asserting(cx), &Body::default()));
        }
        if self.is_anchored {
            self.ask_media(cx, MediaAction::Release);
        }
        self.dialog.unregister(cx);
        if let Some(index) = self.index_key() {
            cx.delete(&index);
        }
        cx.delete(&key);
        cx.set_timer(&key, None);
    }
}
