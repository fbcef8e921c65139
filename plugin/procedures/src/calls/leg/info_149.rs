//! The INFO that follows warning 149, and says which part of a request was not granted (6.3.7.1.10).

use mcx_syntax::{Uri, header};
use mcx_wire::{Body, Field, Info, Part};

use crate::calls::state::session::{Role, Session};
use crate::event::Context;
use crate::event::change::Change;
use crate::event::subject::{Kind, SubjectId};
use crate::participating::terminating;
use crate::records::subjects;

impl Session {
    /// With a body, the 200 to the party's request has warning 149, and this INFO follows its ACK.
    pub(crate) fn plan_info_149(&mut self, info: Option<Info>) {
        if let Some(inbound) = &mut self.inbound {
            inbound.info_149 = info.as_ref().map(Info::to_xml);
        }
    }

    pub(super) fn send_info_149(&mut self, cx: &Context) {
        let Some(planned) = self.info_149.take_if(|_| self.is_confirmed) else { return };
        let Ok(mut info) = Info::parse(self.service, planned.as_bytes()) else { return };
        if let Role::Member(group) = &self.role {
            info = brought_up_to_date(cx, group, info);
            self.report_info(cx, group, &info);
        } else if let Role::Bridge(bridge) = &self.role
            && let Some(group) = bridge.group()
        {
            self.report_info(cx, group, &info);
        }
        // 6.3.7.1.16, second part, step 4: in a pre-established session its indicators go in our re-INVITE instead.
        if let Some(invite) = self.queue.front_mut().filter(|invite| invite.awaits_info_149) {
            let mut merged = invite.parsed_info(self.service).unwrap_or(Info::new(self.service));
            for field in [Field::Alert, Field::Emergency, Field::ImminentPeril] {
                merged = merged.with_optional(field, info.flag(field));
            }
            invite.info = Some(merged.to_xml());
            invite.awaits_info_149 = false;
            self.paused_until = None;
            return;
        }
        let sealing = self.hop().sealing(cx);
        if !sealing.is_withheld() {
            let mut headers = self.asserting(cx);
            headers
                .extend([header("Info-Package", self.info_package()), header("Content-Disposition", "Info-Package")]);
            let xml = info.to_xml();
            let body = Body(vec![Part::new(self.service.names().info_type, &xml)]);
            sealing.send(cx, self.dialog.request(cx, &self.key(), "INFO", headers, &body));
        }
    }

    /// Delivery must know of the INFO, since it may arrive after the end of what it says stands.
    fn report_info(&self, cx: &Context, group: &Uri, info: &Info) {
        for kind in Kind::raised_in(info, &self.party.user) {
            let id = SubjectId::new(self.service, group, kind);
            if matches!(self.role, Role::Bridge(_)) && id.originator().is_none() {
                terminating::note_shown(cx, &id, true, self.party.client_ref());
            }
            cx.changed(Change::SentInInfo { id, to: self.party.client_ref() });
        }
    }
}

/// The INFO waits for the ACK, and meanwhile the group's state may have changed, or its alerts ended.
fn brought_up_to_date(cx: &Context, group: &Uri, mut info: Info) -> Info {
    let standing = subjects::standing_for(cx, info.service, group);
    for field in [Field::Alert, Field::Emergency, Field::ImminentPeril] {
        if let Some(planned) = info.flag(field) {
            let stands = standing.iter().any(|subject| subject.id.kind.indicator() == field);
            // A refused alert stays refused, whoever else's stands.
            info = info.with(field, stands && (planned || field != Field::Alert));
        }
    }
    info
}
