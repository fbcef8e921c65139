//! The location part of a request.

use mcx_contract::units::Position;
use mcx_wire::{Body, Part, Service, location};
use serde::{Deserialize, Serialize};

/// A location body, kept byte for byte.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Location {
    pub(crate) content_type: String,
    #[serde(with = "serde_bytes")]
    pub(crate) bytes: Vec<u8>,
}

impl Location {
    pub(crate) fn find(body: &Body, service: Service) -> Option<Self> {
        location::find(body, service).map(|part| Self { content_type: part.content_type, bytes: part.bytes.to_vec() })
    }

    pub(crate) fn of(service: Service, position: location::Position) -> Self {
        Self { content_type: service.names().location_type.into(), bytes: position.to_xml(service).into_bytes() }
    }

    pub(crate) fn part(&self) -> Part<'_> {
        Part::new(&self.content_type, &self.bytes)
    }

    pub(crate) fn position(&self) -> Option<Position> {
        let found = location::Position::from_xml(&self.bytes)?;
        Some(Position { latitude: found.latitude, longitude: found.longitude })
    }
}
