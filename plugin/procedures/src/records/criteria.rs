//! Whom an alert reaches without a group's roster. Several criteria add up.

use std::rc::Rc;

use anyhow::{Context as _, Result, bail, ensure};
use mcx_geography::{Bounds, Closeness, Shape};
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::location::Position;
use serde::{Deserialize, Serialize};

use super::aliases::Pattern;
use crate::site::Site;
use crate::site::areas::Area;

/// They are stored, and sent in each notification.
const MAX_BYTES: usize = 2000;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Criterion {
    /// Within this many metres of the originator.
    Near(f64),
    Area(String),
    Alias(Pattern),
    Member(Uri),
    Affiliated(Uri),
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Criteria {
    /// As they were given.
    pub(crate) text: String,
    pub(crate) items: Vec<Criterion>,
}

impl Criterion {
    fn read(site: Site, service: Service, text: &str) -> Result<Self> {
        let (word, value) = text.split_once(':').map_or((text, ""), |(word, value)| (word.trim(), value.trim()));
        let group = || {
            let group = site.group_named(service, value).filter(|it| !site.settings.partner_controls(service, &it.id));
            anyhow::Ok(group.with_context(|| format!("this system has no group {value:?}"))?.id.clone())
        };
        Ok(match word.to_ascii_lowercase().as_str() {
            "near" => {
                let is_decimal = value.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
                let metres = value.parse().ok().filter(|it: &f64| is_decimal && *it > 0.0 && it.is_finite());
                Self::Near(metres.context("near: needs a number of metres above 0")?)
            }
            "area" => Self::Area(site.area(value).with_context(|| format!("there is no area {value:?}"))?.name.clone()),
            "alias" => Self::Alias(Pattern::new(value).context("alias: needs a pattern")?),
            "member" => Self::Member(group()?),
            "affiliated" => Self::Affiliated(group()?),
            // What it says may be a position, which a refusal must not take into the log.
            _ => bail!("each criterion must begin with near:, area:, alias:, member: or affiliated:"),
        })
    }

    pub(crate) fn is_place(&self) -> bool {
        matches!(self, Self::Near(_) | Self::Area(_))
    }
}

impl Criteria {
    pub(crate) fn read(site: Site, service: Service, text: &str) -> Result<Self> {
        ensure!(text.len() <= MAX_BYTES, "the criteria are longer than the limit of {MAX_BYTES} bytes");
        let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
        let items = items.map(|item| Criterion::read(site, service, item)).collect::<Result<Vec<_>>>()?;
        ensure!(!items.is_empty(), "there are no criteria");
        Ok(Self { text: text.trim().to_owned(), items })
    }

    /// What `policy.nearby-metres` adds to a group's alert.
    pub(crate) fn of_policy(site: Site) -> Self {
        let metres = site.tracking().and_then(|tracking| tracking.nearby_metres);
        Self { text: String::new(), items: metres.map(|metres| Criterion::Near(metres as f64)).into_iter().collect() }
    }

    pub(crate) fn radius(&self) -> Option<f64> {
        let radii =
            self.items.iter().filter_map(|it| if let Criterion::Near(metres) = it { Some(*metres) } else { None });
        radii.reduce(f64::max)
    }

    pub(crate) fn areas(&self) -> impl Iterator<Item = &String> {
        self.items.iter().filter_map(|it| if let Criterion::Area(name) = it { Some(name) } else { None })
    }

    /// Whether some place of the earlier criteria is no longer covered.
    pub(crate) fn are_narrower_than(&self, earlier: &Self) -> bool {
        self.radius() < earlier.radius() || earlier.areas().any(|name| self.areas().all(|kept| kept != name))
    }
}

/// The places of some criteria, with the originator where they are now.
pub(crate) struct Zones {
    circle: Option<Shape>,
    areas: Vec<Rc<Area>>,
    margin: f64,
}

impl Zones {
    pub(crate) fn of(site: Site, criteria: &Criteria, centre: Option<Position>) -> Self {
        Self {
            circle: centre.zip(criteria.radius()).map(|(centre, metres)| Shape::circle(centre, metres)),
            areas: criteria.areas().filter_map(|name| site.area(name)).collect(),
            margin: site.margin(),
        }
    }

    fn shapes(&self) -> impl Iterator<Item = &Shape> {
        self.circle.iter().chain(self.areas.iter().map(|area| &area.shape))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.shapes().next().is_none()
    }

    pub(crate) fn closeness(&self, position: Position) -> Closeness {
        self.shapes().map(|shape| shape.closeness(position, self.margin)).max().unwrap_or(Closeness::Outside)
    }

    /// Of each place, with its margin.
    pub(crate) fn bounds(&self) -> impl Iterator<Item = Bounds> {
        self.shapes().filter_map(Shape::bounds).map(|bounds| bounds.widened(self.margin))
    }
}
