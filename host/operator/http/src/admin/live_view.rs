//! What consoles show, and the readings of the store that keep it up to date.
//!
//! Each reading lists all alerts, which is cheap. It counts the recipients of only as many as fit a short time: new
//! alerts first, then those that someone has yet to hear, then the rest in rotation.

use std::collections::{BTreeMap, VecDeque};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::Result;
use mcx_host::wit::{Alert, AlertId};
use mcx_host::{Environment, Host, System};
use mcx_wire::Service;
use serde_json::{Value, json};

use crate::json;

const COUNTING_TIME: Duration = Duration::from_millis(8);
const MOST_COUNTED: usize = 200;
/// An alert that all have heard changes only when someone joins, so it is counted again this many readings later.
const SETTLED_DELAY: u64 = 10;
/// So that a long list of such alerts takes little time from new ones.
const MOST_SETTLED_COUNTED: usize = 10;
const NAMED_UNHEARD: usize = 5;
const MOST_REFUSALS: u32 = 200;
/// A console that is further behind gets the whole view again.
const REMEMBERED_ENDS: usize = 5000;

/// An alert's service, target and user.
type Key = (String, String, String);

fn key(AlertId { service, target, user }: &AlertId) -> Key {
    (service.clone(), target.clone(), user.clone())
}

pub(super) struct Reading {
    alerts: Vec<Alert>,
    deliveries: BTreeMap<Key, Value>,
    parts: [(&'static str, Value); 3],
}

impl Reading {
    pub(super) fn take(host: &mut Host, to_count: &[AlertId]) -> Result<Self> {
        let start = Instant::now();
        let mut deliveries = BTreeMap::new();
        for id in to_count.iter().take_while(|_| start.elapsed() < COUNTING_TIME) {
            let (waiting, told): (Vec<_>, Vec<_>) =
                host.recipients(id)?.into_iter().partition(|it| it.waiting.is_some());
            let unheard: Value = waiting.iter().take(NAMED_UNHEARD).map(json::recipient).collect();
            deliveries.insert(key(id), json!({ "told": told.len(), "waiting": waiting.len(), "unheard": unheard }));
        }
        let groups = host.group_states()?.iter().map(json::group).collect();
        let refusals = host.refusals(MOST_REFUSALS)?.iter().map(json::refusal).collect();
        let parts = [("groups", groups), ("refusals", refusals), ("site", site(host)?)];
        Ok(Self { alerts: host.standing()?, deliveries, parts })
    }
}

/// Without the counters, which would make every reading differ.
fn site(host: &mut Host) -> Result<Value> {
    let status = host.status()?;
    let progress = host.webhook_progress()?;
    let node = |(name, node): (String, mcx_host::Node)| {
        (name, json!({ "kind": node.kind, "contact": node.contact, "workers": node.workers }))
    };
    let component =
        |it: mcx_host::ComponentInfo| json!({ "name": it.name, "version": it.version, "sha256": it.sha256 });
    let webhooks = host.config().webhooks.iter().zip(progress).map(|(receiver, progress)| {
        let progress = progress.unwrap_or_default();
        json!({ "receiver": receiver.to_string(), "pending": progress.pending, "failure": progress.failure })
    });
    let services = Service::ALL.map(|it| it.names().name).into_iter();
    let services =
        services.filter(|name| mcx_site::tables(host.config(), name).any(|it| it.text("controlling").is_some()));
    Ok(json!({
        "generation": host.serving().map(|(_, generation)| generation), "services": services.collect::<Value>(),
        "active": component(status.active), "previous": status.previous.map(component),
        "nodes": status.nodes.into_iter().map(node).collect::<Value>(), "webhooks": webhooks.collect::<Value>(),
    }))
}

struct Shown {
    alert: Alert,
    /// Null until its recipients have been counted.
    delivery: Value,
    /// The version in which it last changed.
    version: u64,
    /// The reading from which it is worth counting again.
    due: u64,
}

/// Tells this process's versions from another's.
static EPOCH: LazyLock<u64> = LazyLock::new(|| System.random());

#[derive(Default)]
pub(super) struct LiveView {
    version: u64,
    readings: u64,
    alerts: BTreeMap<Key, Shown>,
    /// The version in which each alert went, and its ID.
    ends: VecDeque<(u64, Value)>,
    /// No end after this version has been forgotten.
    oldest_known: u64,
    parts: BTreeMap<&'static str, (u64, Value)>,
}

impl LiveView {
    pub(super) fn version(&self) -> String {
        format!("{:x}.{}", *EPOCH, self.version)
    }

    /// The alerts whose recipients the next reading should count, the most pressing first.
    pub(super) fn to_count(&self) -> Vec<AlertId> {
        let mut due: Vec<_> = self.alerts.values().filter(|shown| shown.due <= self.readings).collect();
        due.sort_by_key(|shown| (shown.due, u64::MAX - shown.alert.raised));
        let mut settled = 0;
        due.retain(|shown| {
            let is_settled = shown.due > 0 && shown.delivery["waiting"] == 0;
            settled += usize::from(is_settled);
            !is_settled || settled <= MOST_SETTLED_COUNTED
        });
        due.iter().take(MOST_COUNTED).map(|shown| shown.alert.id.clone()).collect()
    }

    pub(super) fn update(&mut self, Reading { alerts, mut deliveries, parts }: Reading) {
        let next = self.version + 1;
        let mut before = std::mem::take(&mut self.alerts);
        self.readings += 1;
        let mut ended = Vec::new();
        for alert in alerts {
            let key = key(&alert.id);
            let mut earlier = before.remove(&key);
            ended.extend(earlier.take_if(|earlier| earlier.alert.raised != alert.raised));
            let delivery = deliveries.remove(&key).filter(|_| earlier.is_some());
            let mut shown =
                earlier.unwrap_or_else(|| Shown { alert: alert.clone(), delivery: Value::Null, version: next, due: 0 });
            if shown.alert != alert {
                shown.alert = alert;
                shown.version = next;
                shown.due = 0;
            }
            if let Some(delivery) = delivery {
                shown.due = self.readings + if delivery["waiting"] == 0 { SETTLED_DELAY } else { 0 };
                if shown.delivery != delivery {
                    shown.delivery = delivery;
                    shown.version = next;
                }
            }
            self.alerts.insert(key, shown);
        }
        ended.extend(before.into_values());
        self.ends.extend(ended.iter().map(|shown| (next, json::alert(&shown.alert)["id"].take())));
        let excess = self.ends.len().saturating_sub(REMEMBERED_ENDS);
        if let Some((version, _)) = self.ends.drain(..excess).next_back() {
            self.oldest_known = version;
        }
        for (name, value) in parts {
            if self.parts.get(name).is_none_or(|(_, shown)| *shown != value) {
                self.parts.insert(name, (next, value));
            }
        }
        let mut versions = self.alerts.values().map(|it| it.version).chain(self.parts.values().map(|it| it.0));
        if !ended.is_empty() || versions.any(|version| version == next) {
            self.version = next;
        }
    }

    /// What has changed since a version, or all of it if that cannot be told.
    pub(super) fn since(&self, after: Option<&str>) -> Value {
        let known = after.and_then(|after| after.strip_prefix(&format!("{:x}.", *EPOCH))?.parse::<u64>().ok());
        let known = known.filter(|version| (self.oldest_known..=self.version).contains(version));
        let is_newer = |version: u64| known.is_none_or(|known| version > known);
        let to_json = |shown: &Shown| {
            let mut alert = json::alert(&shown.alert);
            alert["delivery"] = shown.delivery.clone();
            alert
        };
        let ends = self.ends.iter().filter(|(version, _)| known.is_some() && is_newer(*version));
        let mut changes = json!({
            "version": self.version(), "now": json::time(System.now()), "complete": known.is_none(),
            "ended": ends.map(|(_, id)| id).collect::<Vec<_>>(),
        });
        changes["alerts"] = self.alerts.values().filter(|shown| is_newer(shown.version)).map(to_json).collect();
        for (name, (_, value)) in self.parts.iter().filter(|(_, (version, _))| is_newer(*version)) {
            changes[*name] = value.clone();
        }
        changes
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// One reading of alerts numbered from 0, which gives the numbers that were counted. A member has yet to hear alert 0.
    fn read(view: &mut LiveView, standing: u64) -> Vec<u64> {
        let alert = |number: u64| Alert {
            id: AlertId { service: "mcptt".into(), target: "sip:fire@mc.example".into(), user: number.to_string() },
            is_for_group: true,
            raised: number,
            organisation: None,
            alias: None,
            position: None,
            located: None,
            radius: None,
            ad_hoc: None,
            acknowledged: None,
        };
        let counted = view.to_count();
        let deliveries = counted.iter().map(|id| (key(id), json!({ "waiting": u8::from(id.user == "0") }))).collect();
        let parts = ["groups", "refusals", "site"].map(|name| (name, Value::Null));
        view.update(Reading { alerts: (0..standing).map(alert).collect(), deliveries, parts });
        counted.iter().map(|id| id.user.parse().unwrap()).collect()
    }

    #[test]
    fn a_thousand_alerts_that_all_have_heard_take_turns_and_hold_up_no_other() {
        let view = &mut LiveView::default();
        for _ in 0..20 {
            read(view, 1000);
        }
        // Half a minute's readings.
        let readings: Vec<_> = (0..100).map(|_| read(view, 1000)).collect();
        assert!(readings.iter().all(|counted| counted.contains(&0) && counted.len() <= 11));
        assert_eq!(readings.iter().flatten().collect::<BTreeSet<_>>().len(), 1000);
        read(view, 1001);
        assert_eq!(read(view, 1001)[0], 1000);
    }
}
