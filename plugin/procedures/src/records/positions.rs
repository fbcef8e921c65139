//! The newest position of each device, by user and by place. Both records expire with it.

use mcx_geography::{Bounds, Cell};
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::location::{Position, Triggers};
use serde::{Deserialize, Serialize};

use super::bindings::{self, MAX_CLIENTS};
use super::device_id::DeviceId;
use super::devices::{Device, Directory, KeyState, bucket_of_text};
use super::retransmissions::{Recent, RequestId};
use super::users;
use crate::event::{Context, Instant, SECOND};
use crate::stored::decode;

const USER_KIND: &str = "positions";
const PLACE_KIND: &str = "place";
const RELOAD_KEY: &str = "location";
/// More scans would read fewer devices that are out of range, and each costs about as much as ten of those.
const MOST_SCANS: usize = 16;
/// No report is held up for longer. One that is dated further before the last shows that the device's clock has jumped,
/// as a GPS receiver's does by 1,024 weeks.
const LONGEST_DELAY: u64 = 7 * 86_400 * SECOND;
/// A timestamp that is further ahead of our clock says nothing of the order of reports.
const LONGEST_LEAD: u64 = 60 * SECOND;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Fix {
    pub(crate) position: Position,
    pub(crate) device: DeviceId,
    /// When it arrived.
    pub(crate) time: Instant,
    /// The latest of the device's own timestamps.
    stamp: Option<u64>,
    pub(crate) reports: Recent,
}

/// Those of one user's devices.
pub(crate) struct Positions<'a> {
    service: Service,
    user: &'a Uri,
    pub(crate) fixes: Vec<Fix>,
}

/// An entry of the index by place. It has the routes to the device, so that an alert need look nothing up.
#[derive(Serialize, Deserialize)]
pub(crate) struct PlaceEntry {
    position: Position,
    pub(crate) time: Instant,
    /// When `devices` was worked out. A later reload may have changed the routes.
    pub(crate) written: Instant,
    has_keys: bool,
    /// The clients at its address. Never empty.
    pub(crate) devices: Vec<Device>,
}

/// What the latest reload found. There is none without `[location]`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Reload {
    pub(crate) time: Instant,
    pub(crate) triggers: Triggers,
    /// How long positions are kept, in milliseconds.
    pub(crate) keep: u64,
}

impl Reload {
    pub(crate) fn load(cx: &Context) -> Option<Self> {
        cx.get(RELOAD_KEY)
    }

    pub(crate) fn save(&self, cx: &Context) {
        cx.put(RELOAD_KEY, self);
    }
}

/// When a position that arrived at `time` is forgotten.
pub(crate) fn expiry(cx: &Context, time: Instant) -> Instant {
    time + cx.site.tracking().map_or(0, |tracking| tracking.keep())
}

impl<'a> Positions<'a> {
    pub(crate) fn load(cx: &Context, service: Service, user: &'a Uri) -> Self {
        let mut positions = Self { service, user, fixes: Vec::new() };
        positions.fixes = cx.site.tracking().and_then(|_| cx.get(&positions.key())).unwrap_or_default();
        positions.fixes.retain(|fix| expiry(cx, fix.time) > cx.now);
        positions
    }

    fn key(&self) -> String {
        format!("{USER_KIND} {} {}", self.service, self.user)
    }

    fn place_key(&self, Fix { position, device, .. }: &Fix) -> String {
        format!("{PLACE_KIND} {} {} {} {device}", self.service, Cell::at(*position, Cell::FINEST), self.user)
    }

    pub(crate) fn of(&self, device: &DeviceId) -> Option<&Fix> {
        self.fixes.iter().find(|fix| fix.device.is_same(device))
    }

    /// Whether the device has already sent a later one. Where a date cannot be true, the order of arrival counts.
    pub(crate) fn has_later(&self, device: &DeviceId, stamp: Option<u64>) -> bool {
        self.of(device)
            .and_then(|fix| fix.stamp)
            .zip(stamp)
            .is_some_and(|(kept, stamp)| stamp < kept && kept - stamp <= LONGEST_DELAY)
    }

    /// Stores the device's new position, and gives those that it replaces.
    pub(crate) fn replace(
        &mut self,
        cx: &Context,
        device: &DeviceId,
        position: Position,
        stamp: Option<u64>,
        report: Option<RequestId>,
    ) -> Vec<Fix> {
        let mut earlier: Vec<_> = self.fixes.extract_if(.., |fix| fix.device.is_same(device)).collect();
        let stamp = stamp.filter(|stamp| *stamp <= cx.now + LONGEST_LEAD);
        let stamp = stamp.map(|stamp| stamp.min(cx.now)).or(earlier.first().and_then(|fix| fix.stamp));
        let mut reports = earlier.first_mut().map(|fix| std::mem::take(&mut fix.reports)).unwrap_or_default();
        if let Some(id) = report {
            reports.add(cx, id, expiry(cx, cx.now));
        }
        earlier.extend(self.fixes.drain(..self.fixes.len().saturating_sub(MAX_CLIENTS - 1)));
        for fix in &earlier {
            cx.delete(&self.place_key(fix));
        }
        self.fixes.push(Fix { position, device: device.clone(), time: cx.now, stamp, reports });
        self.save(cx);
        self.index(cx, &self.fixes[self.fixes.len() - 1..], false);
        earlier
    }

    pub(crate) fn forget(&mut self, cx: &Context, is_meant: impl Fn(&DeviceId) -> bool) {
        let gone: Vec<_> = self.fixes.extract_if(.., |fix| is_meant(&fix.device)).collect();
        for fix in &gone {
            cx.delete(&self.place_key(fix));
        }
        if !gone.is_empty() {
            self.save(cx);
        }
    }

    fn save(&self, cx: &Context) {
        match self.fixes.iter().map(|fix| expiry(cx, fix.time)).max() {
            Some(expires) => cx.put_until(&self.key(), &self.fixes, Some(expires)),
            None => cx.delete(&self.key()),
        }
    }

    /// The routes to the user have changed.
    pub(crate) fn index_again(&self, cx: &Context) {
        if !self.fixes.is_empty() {
            self.index(cx, &self.fixes, users::is_barred(cx, self.service, self.user));
        }
    }

    fn index(&self, cx: &Context, fixes: &[Fix], is_barred: bool) {
        let bindings = bindings::of(cx, self.service, self.user);
        let has_keys = bindings.iter().any(|binding| binding.csk.is_some());
        let ends: Vec<_> = bindings.iter().map(|binding| (binding.identity.clone(), binding.expires)).collect();
        let present = if is_barred { Vec::new() } else { Directory::with(cx, self.service, self.user, bindings).all() };
        for fix in fixes {
            let devices: Vec<_> = present.iter().filter(|device| fix.device.covers(device)).cloned().collect();
            if devices.is_empty() {
                cx.delete(&self.place_key(fix));
                continue;
            }
            let is_there = |identity: &Uri| devices.iter().any(|device| device.address() == Some(identity));
            let unbound = ends.iter().filter(|(identity, _)| is_there(identity)).map(|(_, end)| *end).max();
            let is_configured = || cx.site.static_bindings(self.user).iter().any(|it| is_there(&it.identity));
            let expires = unbound.filter(|_| !is_configured()).unwrap_or(Instant::MAX).min(expiry(cx, fix.time));
            let entry = PlaceEntry { position: fix.position, time: fix.time, written: cx.now, has_keys, devices };
            cx.put_until(&self.place_key(fix), &entry, Some(expires));
        }
    }
}

/// An entry of the index by place, of which only the position has been read.
pub(crate) struct UnreadPlaceEntry {
    pub(crate) bucket: u16,
    key: String,
    bytes: Vec<u8>,
}

impl UnreadPlaceEntry {
    pub(crate) fn read(&self, cx: &Context) -> Option<PlaceEntry> {
        let entry = decode::<PlaceEntry>(cx.host, &self.key, &self.bytes)?;
        if !entry.has_keys {
            for device in &entry.devices {
                device.key.get_or_init(|| KeyState::None);
            }
        }
        Some(entry).filter(|it| expiry(cx, it.time) > cx.now && !it.devices.is_empty())
    }
}

/// The devices in a box whose position is wanted.
pub(crate) fn within(
    cx: &Context,
    service: Service,
    bounds: Bounds,
    is_wanted: impl Fn(Position) -> bool,
) -> Vec<UnreadPlaceEntry> {
    let mut found = Vec::new();
    for cell in Cell::covering(bounds, (0..=Cell::FINEST).rev(), MOST_SCANS) {
        for (key, bytes) in cx.host.scan(&format!("{PLACE_KIND} {service} {cell}")) {
            // An entry begins with its position.
            let is_in = decode(cx.host, &key, &bytes).is_some_and(|it| bounds.contains(it) && is_wanted(it));
            if is_in && let Some(user) = key.split(' ').nth(3) {
                found.push(UnreadPlaceEntry { bucket: bucket_of_text(user), key, bytes });
            }
        }
    }
    found
}

pub(crate) fn all_users(cx: &Context) -> Vec<(Service, Uri)> {
    cx.keys(&format!("{USER_KIND} ")).iter().filter_map(|key| super::named_in(key)).collect()
}

/// Makes a user's stored positions expire as `[location]` now says.
pub(crate) fn apply_retention(cx: &Context, service: Service, user: &Uri) {
    let mut positions = Positions { service, user, fixes: Vec::new() };
    let Some(fixes) = cx.get::<Vec<Fix>>(&positions.key()) else { return };
    for fix in fixes {
        if expiry(cx, fix.time) > cx.now {
            positions.fixes.push(fix);
        } else {
            cx.delete(&positions.place_key(&fix));
        }
    }
    positions.save(cx);
    positions.index_again(cx);
}

pub(crate) fn forget_all(cx: &Context) {
    for kind in [USER_KIND, PLACE_KIND] {
        for key in cx.keys(&format!("{kind} ")) {
            cx.delete(&key);
        }
    }
    cx.delete(RELOAD_KEY);
}
