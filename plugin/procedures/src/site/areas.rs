//! Named areas, from the GeoJSON among the documents.

use std::rc::Rc;

use mcx_contract::site::{Finding, Reading};
use mcx_geography::{Bounds, Shape, geojson};
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::xml::Fault;
use serde::{Deserialize, Serialize};

use super::{Remark, Site, define, scan, warning};
use crate::stored::decode;

const AREA_PREFIX: &str = "area ";
const BORDER_PREFIX: &str = "border ";

#[derive(Serialize, Deserialize)]
pub(crate) struct Area {
    pub(crate) name: String,
    pub(crate) shape: Shape,
}

/// An area whose clients are told when they enter and leave. It has no shape, so that an instance can keep them all.
#[derive(Serialize, Deserialize)]
pub(crate) struct Border {
    pub(crate) area: String,
    pub(crate) bounds: Bounds,
    pub(crate) is_for_alert: bool,
    /// As they were written.
    pub(crate) groups: Vec<String>,
    file: String,
}

/// Names that differ only in letter case or spacing are one.
fn key(prefix: &str, name: &str) -> String {
    format!("{prefix}{}", name.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" "))
}

/// None if the file is no GeoJSON.
pub(super) fn read(file: &str, content: &[u8]) -> Option<Reading> {
    let geojson::Reading { areas, faults, warnings } = geojson::read(file, content)?;
    let finding = |fault| move |Fault { line, cause }| Finding { fault, line, cause };
    let findings = faults.into_iter().map(finding(true)).chain(warnings.into_iter().map(finding(false))).collect();
    let mut definitions = Vec::new();
    for geojson::Area { name, shape, is_for_alert, groups, line } in areas {
        let subject = format!("area {name:?}");
        if let Some(bounds) = shape.bounds().filter(|_| is_for_alert || !groups.is_empty()) {
            let border = Border { area: name.clone(), bounds, is_for_alert, groups, file: file.to_owned() };
            definitions.push(define(key(BORDER_PREFIX, &name), &border, format!("the purpose of {subject}"), line));
        }
        definitions.push(define(key(AREA_PREFIX, &name), &Area { name, shape }, subject, line));
    }
    Some(Reading { definitions, findings })
}

pub(super) fn review(site: Site) -> Vec<Remark> {
    let mut warnings = Vec::new();
    for Border { area, groups, file, .. } in site.borders() {
        if site.tracking().is_none() {
            warnings.push(warning(
                Some(file),
                format!("nobody is told of area {area:?}, since the configuration has no [location]"),
            ));
        }
        let is_known = |name| Service::ALL.into_iter().any(|service| site.group_named(service, name).is_some());
        for group in groups.iter().filter(|name| !is_known(name)) {
            warnings.push(warning(Some(file), format!("area {area:?} names group {group:?}, which has no document")));
        }
    }
    warnings
}

impl<'a> Site<'a> {
    pub(crate) fn area(self, name: &str) -> Option<Rc<Area>> {
        const BYTES_PER_WEIGHT: usize = 200;
        let key = key(AREA_PREFIX, name);
        self.cache.areas.get(&key).unwrap_or_else(|| {
            let bytes = self.host.definition(&key);
            let area = bytes.as_ref().and_then(|bytes| decode(self.host, &key, bytes));
            self.cache.areas.insert(&key, area, 2 + bytes.map_or(0, |bytes| bytes.len() / BYTES_PER_WEIGHT))
        })
    }

    pub(crate) fn all_areas(self) -> Vec<Area> {
        scan(self.host, AREA_PREFIX)
    }

    /// Their bounds include the margin.
    pub(crate) fn borders(self) -> &'a [Border] {
        let widen = |border: Border| Border { bounds: border.bounds.widened(self.margin()), ..border };
        self.cache.borders.get_or_init(|| scan(self.host, BORDER_PREFIX).into_iter().map(widen).collect())
    }

    /// By its ID, or by its name in the service's domain.
    pub(crate) fn group_named(self, service: Service, name: &str) -> Option<super::GroupDocument> {
        self.group(&Uri::named(name, self.settings.domain(service)).ok()?)
    }
}
