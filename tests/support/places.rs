//! Positions, areas and ad hoc requests, written out from the schemas and not by the component's own writers.

use mcx_testkit::{Device, Message, Service, Site, id, permissive_profile};
use mcx_wire::documents::AdHocPermission;
use serde_json::{Value, json};

pub const MODIFICATION: &str = "ad-hoc-emergency-alert-participant-criteria-modification";
/// Along a meridian of a sphere with the Earth's mean radius.
const METRES_PER_DEGREE: f64 = 111_195.0;

/// Degrees north and east.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spot(pub f64, pub f64);

pub const SCENE: Spot = Spot(48.0, 11.0);

impl Spot {
    /// So many metres north and east of it.
    pub fn moved(self, north: f64, east: f64) -> Self {
        let longitude = self.1 + east / METRES_PER_DEGREE / self.0.to_radians().cos();
        Self(self.0 + north / METRES_PER_DEGREE, (longitude + 540.0) % 360.0 - 180.0)
    }

    /// A location body, coded as in TS 23.032 6.1. `more` follows the coordinate.
    pub fn part_with(self, service: Service, more: &str) -> (String, String) {
        let magnitude = ((self.0.abs() / 90.0 * f64::from(1 << 23)).round() as i32).min(0x7f_ffff);
        let latitude = if self.0 < 0.0 { 0x80_0000 + magnitude } else { magnitude };
        let longitude = (self.1 / 180.0 * f64::from(1 << 23)).round() as i32 & 0xff_ffff;
        let xml = format!(
            "<location-info xmlns='urn:3gpp:ns:{service}LocationInfo:1.0'><Report ReportType='NonEmergency'>\
             <TriggerId>period</TriggerId><CurrentLocation><CurrentCoordinate>\
             <longitude type='Normal'><threebytes>{longitude}</threebytes></longitude>\
             <latitude type='Normal'><threebytes>{latitude}</threebytes></latitude>\
             </CurrentCoordinate>{more}</CurrentLocation></Report></location-info>"
        );
        (format!("application/vnd.3gpp.{service}-location-info+xml"), xml)
    }

    pub fn part(self, service: Service) -> (String, String) {
        self.part_with(service, "")
    }

    /// A GeoJSON feature: the square whose sides are this far from the spot.
    pub fn square(self, metres: f64, properties: Value) -> Value {
        let corners = [(-1.0, -1.0), (-1.0, 1.0), (1.0, 1.0), (1.0, -1.0), (-1.0, -1.0)];
        let ring = corners.map(|(north, east)| self.moved(north * metres, east * metres)).map(|it| [it.1, it.0]);
        json!({ "type": "Feature", "properties": properties, "geometry": { "type": "Polygon", "coordinates": [ring] } })
    }
}

/// So many metres north of the scene.
pub fn north(metres: f64) -> Spot {
    SCENE.moved(metres, 0.0)
}

pub fn collection(features: &[Value]) -> String {
    format!("{:#}", json!({ "type": "FeatureCollection", "features": features }))
}

/// Gives a user these permissions beside all the ordinary ones, and the alias `engine-NAME`.
pub fn allow(site: Site, name: &str, permissions: &[AdHocPermission]) -> Site {
    for service in Service::ALL {
        let mut profile = permissive_profile(service, name);
        profile.aliases = vec![id(&format!("engine-{name}")).parse().unwrap()];
        site.write(&format!("documents/{name}-{service}-1.xml"), profile.to_xml_allowing(permissions));
    }
    site
}

/// Each of these may raise, cancel and call.
pub fn allow_all(site: Site, names: &[&str]) -> Site {
    let permissions = [AdHocPermission::Raise, AdHocPermission::Cancel, AdHocPermission::Call];
    names.iter().fold(site, |site, name| allow(site, name, &permissions))
}

pub fn criteria_element(service: Service) -> &'static str {
    ["call-participants-criterias", "comn-participants-criteria", "call-participants-criteria"][service as usize]
}

pub trait Roaming {
    /// An info body with these elements under `anyExt`.
    fn extended(&self, group: Option<&str>, extensions: &str) -> (String, String);
    fn report(&self, spot: Spot) -> Message;
    fn alert_at(&self, group: &str, spot: Spot) -> Message;
    fn raise(&self, criteria: &str, spot: Option<Spot>) -> Message;
    fn modify(&self, group: &str, criteria: &str) -> Message;
    fn call_off(&self, group: &str) -> Message;
}

fn raising(service: Service, criteria: &str) -> String {
    format!("<adhoc-alert-ind>true</adhoc-alert-ind><{0}>{criteria}</{0}>", criteria_element(service))
}

impl Roaming for Device {
    fn extended(&self, group: Option<&str>, extensions: &str) -> (String, String) {
        let values: Vec<_> =
            group.map(|it| ("request-uri", it)).into_iter().chain([("client-id", &*self.client)]).collect();
        let (kind, xml) = mcx_testkit::info(self.service, &values);
        let end = format!("</{}-Params>", self.service);
        (kind, xml.replace(&end, &format!("<anyExt>{extensions}</anyExt>{end}")))
    }

    fn report(&self, spot: Spot) -> Message {
        self.request("MESSAGE", &[spot.part(self.service)])
    }

    fn alert_at(&self, group: &str, spot: Spot) -> Message {
        self.request("MESSAGE", &[self.info(group, &[("alert-ind", "true")]), spot.part(self.service)])
    }

    fn raise(&self, criteria: &str, spot: Option<Spot>) -> Message {
        let info = self.extended(None, &raising(self.service, criteria));
        self.request("MESSAGE", &Vec::from_iter([info].into_iter().chain(spot.map(|it| it.part(self.service)))))
    }

    fn modify(&self, group: &str, criteria: &str) -> Message {
        let kind = format!("<req-type type='Normal'><{0}String>{MODIFICATION}</{0}String></req-type>", self.service);
        self.request("MESSAGE", &[self.extended(Some(group), &(raising(self.service, criteria) + &kind))])
    }

    fn call_off(&self, group: &str) -> Message {
        self.request("MESSAGE", &[self.extended(Some(group), "<adhoc-alert-ind>false</adhoc-alert-ind>")])
    }
}
