//! A client's location report (TS 24.379, 13.3.4).

use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, ensure};

use super::Position;
use crate::xml::Element;

/// What a server takes from a report.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Report {
    /// None if it names only a cell, or its receiver has no fix.
    pub position: Option<Position>,
    /// Its `locTimestamp` in milliseconds since the Unix epoch, by the client's clock, if it has one that can be read.
    pub stamp: Option<u64>,
}

impl Report {
    /// The error quotes nothing of the position.
    pub fn read(bytes: &[u8]) -> Result<Self> {
        let root = Element::parse(bytes).context("unreadable location-info")?;
        ensure!(!root.is("EncryptedData"), crate::info::Encrypted);
        let report = root.find(&["Report"]).context("the location body has no <Report>")?;
        let read = |point: &Element| {
            ensure!(point.find(&["latitude", "EncryptedData"]).is_none(), crate::info::Encrypted);
            Position::from_element(point).context("<CurrentCoordinate> has no readable longitude and latitude")
        };
        let point = report.find(&["CurrentLocation", "CurrentCoordinate"]).filter(|point| !point.children.is_empty());
        let stamp = report.find(&["CurrentLocation", "locTimestamp"]).and_then(|stamp| milliseconds(&stamp.text));
        Ok(Self { position: point.map(read).transpose()?.filter(Position::is_fix), stamp })
    }
}

/// An `xs:dateTime`. One without a zone is taken as UTC.
fn milliseconds(text: &str) -> Option<u64> {
    let (time, zone) =
        text.split_at(text.rfind(['+', '-']).filter(|at| *at > "2026-01-01".len()).unwrap_or(text.len()));
    let local = humantime::parse_rfc3339_weak(time).ok()?.duration_since(UNIX_EPOCH).ok()?.as_millis();
    let ahead = match zone.split_once(':') {
        Some((hours, minutes)) => {
            let size = i64::from(hours[1..].parse::<u8>().ok()?) * 60 + i64::from(minutes.parse::<u8>().ok()?);
            if hours.starts_with('-') { -size } else { size }
        }
        None => zone.is_empty().then_some(0)?,
    };
    u64::try_from(local).ok()?.checked_add_signed(-ahead * 60_000)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_timestamp_counts_its_zone() {
        for text in ["1970-01-02T00:00:00.5Z", "1970-01-02T05:30:00.5+05:30", "1970-01-01T23:00:00.500-01:00"] {
            assert_eq!(super::milliseconds(text), Some(86_400_500), "{text}");
        }
        assert_eq!(["soon", "1970-01-02T00:00:00+x", ""].map(super::milliseconds), [None; 3]);
    }
}
