//! The exports of `mcx:operator/control-room`.

use mcx_contract::control_room::{
    Alert, AlertId, Area, AreaOrder, AuditEntry, Notice, Objection, Order, Recipient, Refusal, User,
};
use mcx_contract::types::{Effect, Origin, Position, Request};

use crate::operator::{actions, directory, raising, views};
use crate::records::{audit, refusals};
use crate::sip::answer::Answer;
use crate::sip::incoming::Parsed;
use crate::sip::inflation;
use crate::{Host, Plugin, claim, follow, refused};

impl<H: Host> Plugin<H> {
    /// `control-room.act`.
    pub fn act(&self, order: &Order) -> Result<(AlertId, Vec<Effect>), Objection> {
        let cx = self.context();
        Ok((actions::act(&cx, order)?, follow::finish(&cx)))
    }

    /// `control-room.raise`.
    pub fn raise(&self, order: &AreaOrder) -> Result<(AlertId, Vec<Effect>), Objection> {
        let cx = self.context();
        Ok((raising::raise(&cx, order)?, follow::finish(&cx)))
    }

    /// `control-room.areas`.
    pub fn areas(&self) -> Vec<Area> {
        views::areas(&self.context())
    }

    /// `control-room.on-request-refused`.
    pub fn on_request_refused(&self, request: &Request, origin: &Origin, time: u64, cause: &str) {
        let (cx, (request, fault)) = (self.context(), inflation::of_request(request));
        let request = Parsed::of(&request);
        if claim::claim(&cx, &request, fault).is_ok()
            && let Some(refusal) = refused::of_request(&cx, &request, origin, &Answer::refusal(500, cause))
        {
            refusals::Refusal { time, ..refusal }.record(&cx);
        }
    }

    /// `control-room.on-radio-refused`.
    pub fn on_radio_refused(&self, id: &AlertId, position: Option<Position>, status: u16, cause: &str) {
        let cx = self.context();
        refused::of_radio(&cx, id, position, &Answer::refusal(status, cause)).into_iter().for_each(|it| it.record(&cx));
    }

    /// `control-room.standing`.
    pub fn standing(&self) -> Vec<Alert> {
        self.view(views::standing)
    }

    /// `control-room.recipients`.
    pub fn recipients(&self, id: &AlertId) -> Vec<Recipient> {
        self.view(|cx| views::recipients(cx, id))
    }

    /// `control-room.refusals`.
    pub fn refusals(&self, limit: u32) -> Vec<Refusal> {
        refusals::latest(&self.context(), limit as usize).into_iter().map(views::refusal).collect()
    }

    /// `control-room.audit`.
    pub fn full_audit(&self, start: u64, end: u64) -> Vec<AuditEntry> {
        audit::between(&self.context(), start, end)
    }

    /// `control-room.history`.
    pub fn history(&self, end: u64, limit: u32) -> Vec<AuditEntry> {
        audit::latest(&self.context(), end, limit as usize)
    }

    /// `control-room.users`.
    pub fn users(&self, text: &str, limit: u32) -> Vec<User> {
        self.view(|cx| directory::find(cx, text, limit as usize))
    }

    /// `control-room.read-notice`.
    pub fn read_notice(&self, value: &[u8]) -> Option<Notice> {
        views::notice(&self.context(), value)
    }
}
