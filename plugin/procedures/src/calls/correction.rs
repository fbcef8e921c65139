//! The INFO that follows warning 149, and says which part of a request was not granted (6.3.7.1.10).

use mcx_syntax::{Uri, header};
use mcx_wire::{Body, Field, Info, Part};

use super::content;
use super::session::{Role, Session};
use crate::event::Context;
use crate::event::change::Change;
use crate::event::subject::{Kind, SubjectId};
use crate::participating::terminating;
use crate::records::subjects;

impl Session {
    /// In a pre-established session it goes in our INVITE instead (the end of 6.3.7.1.16).
    pub(super) fn send_correction(&mut self, cx: &Context) {
        let Some(promised) = self.correction.take_if(|_| self.is_confirmed) else { return };
        let Ok(mut info) = Info::parse(self.service, promised.as_bytes()) else { return };
        match &self.role {
            Role::Member(group) => {
                info = brought_up_to_date(cx, group, info);
                self.note_informing(cx, group, &info);
            }
            Role::Bridge(bridge) => bridge.group().into_iter().for_each(|group| self.note_informing(cx, group, &info)),
            Role::Idle | Role::Closing => {}
        }
        let info = info.to_xml();
        if let Some(offer) = self.queue.front_mut().filter(|offer| offer.awaits_correction) {
            offer.correct(self.service, &info);
            self.paused_until = None;
            return;
        }
        let mut headers = self.asserting(cx);
        headers.extend([
            header("Info-Package", content::info_package(self.service)),
            header("Content-Disposition", "Info-Package"),
        ]);
        let (key, body) = (self.key(), Body(vec![Part::new(self.service.names().info_type, &info)]));
        let sealing = self.hop().sealing(cx);
        if !sealing.is_withheld() {
            sealing.send(cx, self.dialog.request(cx, &key, "INFO", headers, &body));
        }
    }

    /// An INFO may arrive after the end of what it says stands.
    fn note_informing(&self, cx: &Context, group: &Uri, info: &Info) {
        for kind in Kind::raised_in(info, &self.party.user) {
            let (id, to) = (SubjectId::new(self.service, group, kind), self.party.client_ref());
            if matches!(self.role, Role::Bridge(_)) && id.originator().is_none() {
                terminating::note_shown(cx, &id, true, to.clone());
            }
            cx.changed(Change::Informing { id, to });
        }
    }
}

/// The INFO waits for the ACK, and meanwhile the group's state may have changed, or its alerts ended.
fn brought_up_to_date(cx: &Context, group: &Uri, promised: Info) -> Info {
    let standing = subjects::standing_for(cx, promised.service, group);
    let stands = |field| standing.iter().any(|subject| subject.id.kind.indicator() == field);
    let alert = promised.flag(Field::Alert).map(|said| said && stands(Field::Alert));
    [Field::Emergency, Field::ImminentPeril].into_iter().fold(
        promised.with_optional(Field::Alert, alert),
        |info, field| {
            let truth = info.flag(field).map(|_| stands(field));
            info.with_optional(field, truth)
        },
    )
}
