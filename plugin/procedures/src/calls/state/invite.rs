//! An INVITE of ours, as it is stored until its final response.

use mcx_syntax::{Header, Uri};
use mcx_wire::documents::Priority;
use mcx_wire::{Attachment, Info, Service};
use serde::{Deserialize, Serialize};

use crate::event::Context;
use crate::event::change::{Change, ClientRef};
use crate::event::subject::{Kind, SubjectId};
use crate::sip::location::Location;

/// The default only refreshes the session.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Invite {
    /// Answer-Mode; and in place of those that we would write, P-Asserted-Identity and Resource-Priority.
    pub(crate) headers: Vec<Header>,
    pub(crate) priority: Option<Priority>,
    /// The info body, with what it says of the call itself.
    pub(crate) info: Option<String>,
    /// The caller's location, and the parts that we only pass on.
    pub(crate) parts: Vec<Attachment>,
    /// The other party's. An anchored session only has the media server base its first offer on it.
    pub(crate) sdp: Option<Vec<u8>>,
    /// Its response is passed to the other side of the bridge.
    pub(crate) is_relayed: bool,
    /// It waits for the INFO that warning 149 announced.
    pub(crate) awaits_info_149: bool,
    /// Only their names are stored. Their indicators are written when the INVITE is sent, so they are never stale.
    pub(crate) subjects: Vec<NamedSubject>,
}

/// An alert or a group's state that an INVITE is to tell of.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct NamedSubject {
    /// Text that is no subject's ID is passed over.
    id: String,
    /// Delivery's number for the INVITE. 0 until one has told of the subject.
    pub(crate) number: u64,
}

impl NamedSubject {
    pub(crate) fn new(id: &SubjectId) -> Self {
        Self { id: id.to_string(), number: 0 }
    }

    /// A group's emergency and imminent peril, and perhaps an alert.
    pub(crate) fn in_group(service: Service, group: &Uri, alert: Option<&SubjectId>) -> Vec<Self> {
        let states = Kind::STATES.map(|state| SubjectId::new(service, group, state));
        alert.into_iter().chain(&states).map(Self::new).collect()
    }

    pub(crate) fn id(&self) -> Option<SubjectId> {
        SubjectId::parse(&mut self.id.split(' '))
    }
}

impl Invite {
    pub(crate) fn parsed_info(&self, service: Service) -> Option<Info> {
        Info::parse(service, self.info.as_ref()?.as_bytes()).ok()
    }

    pub(crate) fn subject_ids(&self) -> impl Iterator<Item = SubjectId> {
        self.subjects.iter().filter_map(NamedSubject::id)
    }

    /// Its response will be ignored. If it has been sent it may still arrive, so delivery goes on allowing for that.
    pub(crate) fn abandon(&self, cx: &Context, to: &ClientRef) {
        for id in self.subject_ids() {
            cx.changed(Change::InviteEnded { id, to: to.clone(), number: None, status: 487 });
        }
    }

    /// Tells delivery of the final response.
    pub(crate) fn report_status(&mut self, cx: &Context, to: &ClientRef, status: u16) {
        for subject in &mut self.subjects {
            let number = Some(std::mem::take(&mut subject.number)).filter(|number| *number != 0);
            if let Some(id) = subject.id() {
                cx.changed(Change::InviteEnded { id, to: to.clone(), number, status });
            }
        }
    }
}

pub(crate) fn parts(location: Option<&Location>, attachments: &[Attachment]) -> Vec<Attachment> {
    location.map(|location| Attachment::of(&location.part())).into_iter().chain(attachments.iter().cloned()).collect()
}
