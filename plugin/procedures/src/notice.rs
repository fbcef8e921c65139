//! What an emergency MESSAGE says, apart from whom it is for.

use mcx_contract::types::Position;
use mcx_syntax::Uri;
use mcx_wire::documents::Priority;
use mcx_wire::{Body, Field, Info, Part, Service, location};
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::controlling::group_state;

/// A location body, kept byte for byte.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Location {
    pub(crate) content_type: String,
    #[serde(with = "serde_bytes")]
    pub(crate) bytes: Vec<u8>,
}

impl Location {
    pub(crate) fn find(body: &Body, service: Service) -> Option<Self> {
        location::find(body, service).map(|part| Self { content_type: part.content_type, bytes: part.bytes.to_vec() })
    }

    pub(crate) fn part(&self) -> Part<'_> {
        Part::new(&self.content_type, &self.bytes)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Notice {
    service: Service,
    /// An info body with an empty request URI.
    template: String,
    recipient_at: usize,
    pub(crate) location: Option<Location>,
    /// The group and the priority that its emergency and imminent peril indicators tell of.
    told_state: Option<(Uri, Priority)>,
}

impl Notice {
    pub(crate) fn new(info: &Info, location: Option<Location>) -> Self {
        let (template, recipient_at) = info.to_template();
        Self { service: info.service, template, recipient_at, location, told_state: None }
    }

    pub(crate) fn true_while(self, group: &Uri, priority: Priority) -> Self {
        Self { told_state: Some((group.clone(), priority)), ..self }
    }

    /// A notice that is sent again must not tell of a state that the group has left since.
    pub(crate) fn drop_stale_state(&mut self, cx: &Context) {
        if self.told_state.as_ref().is_some_and(|(group, told)| group_state::priority(cx, self.service, group) != *told)
        {
            *self =
                Self::new(&self.info().without(Field::Emergency).without(Field::ImminentPeril), self.location.take());
        }
    }

    pub(crate) fn info(&self) -> Info {
        Info::parse(self.service, self.template.as_bytes()).expect("we read what we write")
    }

    pub(crate) fn position(&self) -> Option<Position> {
        let found = location::Position::from_xml(&self.location.as_ref()?.bytes)?;
        Some(Position { latitude: found.latitude, longitude: found.longitude })
    }

    /// The Content-Type header, the body, and the offset at which the recipient's ID goes.
    pub(crate) fn render(&self) -> (mcx_syntax::Header, Vec<u8>, usize) {
        let info = Part::new(self.service.names().info_type, &self.template);
        let (content_type, body) =
            Body([info].into_iter().chain(self.location.iter().map(Location::part)).collect()).write();
        // The info part comes first, and no multipart header holds an angle bracket.
        let start = body.iter().position(|&byte| byte == b'<').unwrap_or_default();
        (content_type, body, start + self.recipient_at)
    }
}
