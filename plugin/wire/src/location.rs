//! The location body (TS 24.379, F.3). An alert passes it on byte for byte.

mod configuration;
mod report;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::xml::{DECLARATION, Element};
use crate::{Body, Part, Service};
pub use configuration::Triggers;
pub use report::Report;

/// TS 24.282 6.2.5.1 leaves the service out of the media type.
const GENERIC_TYPE: &str = "application/vnd.3gpp.location-info+xml";

/// Whether a part is a location, of any service.
pub fn is_location(part: &Part) -> bool {
    part.is(GENERIC_TYPE) || Service::ALL.into_iter().any(|service| part.is(service.names().location_type))
}

/// The location part of a body, under the service's own media type.
pub fn find<'a>(body: &Body<'a>, service: Service) -> Option<Part<'a>> {
    let media_type = service.names().location_type;
    let part = body.part(media_type).or_else(|| body.part(GENERIC_TYPE))?;
    // Without the header that names its encoding, no member could read it.
    if part.is_encoded() && Element::parse(&part.bytes).is_err() {
        return None;
    }
    let parameters = part.content_type.find(';').map_or("", |start| &part.content_type[start..]);
    Some(Part { content_type: format!("{media_type}{parameters}"), ..part.clone() })
}

/// A point in WGS 84 degrees.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Position {
    /// North is positive.
    pub latitude: f64,
    /// East is positive.
    pub longitude: f64,
}

/// TS 23.032 6.1 codes latitude as a sign and 23 bits, and longitude as 24 bits of two's complement.
const HALF: i64 = 1 << 23;

impl Position {
    /// Checks the ranges.
    pub fn new(latitude: f64, longitude: f64) -> Result<Self> {
        ensure!((-90.0..=90.0).contains(&latitude), "the latitude must be between -90 and 90 degrees");
        ensure!((-180.0..=180.0).contains(&longitude), "the longitude must be between -180 and 180 degrees");
        Ok(Self { latitude, longitude })
    }

    /// False for 0, 0, which is what a receiver gives when it has no fix.
    pub fn is_fix(&self) -> bool {
        self.latitude != 0.0 || self.longitude != 0.0
    }

    /// The current position in a location body, to six decimals, if it has a fix that can be read.
    pub fn from_xml(bytes: &[u8]) -> Option<Self> {
        let root = Element::parse(bytes).ok()?;
        Self::from_element(root.find(&["Report", "CurrentLocation", "CurrentCoordinate"])?).filter(Self::is_fix)
    }

    fn from_element(point: &Element) -> Option<Self> {
        let coded = |name| {
            let element = point.find(&[name, "threebytes"]).or_else(|| point.find(&[name]))?;
            element.text.parse::<i64>().ok().filter(|number| (0..2 * HALF).contains(number))
        };
        let latitude = coded("latitude")?;
        let longitude = coded("longitude")?;
        let latitude = if latitude < HALF { latitude } else { HALF - latitude };
        let longitude = if longitude < HALF { longitude } else { longitude - 2 * HALF };
        let degrees = |number: i64, range: f64| (number as f64 * range / HALF as f64 * 1e6).round() / 1e6;
        Some(Self { latitude: degrees(latitude, 90.0), longitude: degrees(longitude, 180.0) })
    }

    /// An emergency report of this position.
    pub fn to_xml(self, service: Service) -> String {
        self.to_report(service, true)
    }

    /// A report of this position.
    pub fn to_report(self, service: Service, is_emergency: bool) -> String {
        let kind = if is_emergency { "Emergency" } else { "NonEmergency" };
        let magnitude = ((self.latitude.abs() / 90.0 * HALF as f64) as i64).min(HALF - 1);
        let latitude = if self.latitude < 0.0 { HALF + magnitude } else { magnitude };
        let longitude = ((self.longitude / 180.0 * HALF as f64).floor() as i64).rem_euclid(2 * HALF);
        format!(
            "{DECLARATION}<location-info xmlns=\"{}\"><Report ReportType=\"{kind}\">\
             <CurrentLocation><CurrentCoordinate>\
             <longitude type=\"Normal\"><threebytes>{longitude}</threebytes></longitude>\
             <latitude type=\"Normal\"><threebytes>{latitude}</threebytes></latitude>\
             </CurrentCoordinate></CurrentLocation></Report></location-info>",
            service.namespace("LocationInfo"),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn degrees_are_coded_as_in_ts_23_032() {
        for (latitude, longitude, coded_latitude, coded_longitude) in [
            (45.0, 90.0, 0x40_0000, 0x40_0000),
            (-45.0, -90.0, 0xC0_0000, 0xC0_0000),
            (-22.5, -180.0, 0xA0_0000, 0x80_0000),
        ] {
            let position = Position::new(latitude, longitude).unwrap();
            let xml = position.to_xml(Service::Mcptt);
            assert!(xml.contains(&format!("{coded_latitude}</threebytes></latitude>")), "{xml}");
            assert!(xml.contains(&format!("{coded_longitude}</threebytes></longitude>")), "{xml}");
            assert_eq!(Position::from_xml(xml.as_bytes()), Some(position));
        }
        assert!(Position::new(90.0, 0.0).unwrap().to_xml(Service::Mcptt).contains(">8388607<"));
        assert!(Position::new(90.1, 0.0).is_err() && Position::new(0.0, f64::NAN).is_err());
    }
}
