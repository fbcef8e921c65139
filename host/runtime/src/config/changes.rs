//! What a reload can change of a running process's configuration, and what it cannot.

use std::collections::BTreeMap;

use super::Finding;
use super::{Config, Limits, Sip, Timeouts};

/// The keys that every running process reads only when it starts. The parts of a process name more.
const READ_AT_START: [&str; 4] = ["store", "sip.next-hop", "sip.contact", "timeouts"];

/// By key, each value that some process cannot change while it runs. They are as the file has them, with the defaults
/// filled in, and before a host has put in its own ports and addresses.
#[derive(Clone, Default)]
pub(crate) struct StartValues(BTreeMap<String, String>);

impl StartValues {
    /// `store` is that key's text, since the path that it leads to depends on how the file was named.
    pub(super) fn of(config: &Config, store: &str) -> Self {
        let Config { sip, limits, log, timeouts, .. } = config;
        let values = [
            ("store", store.to_owned()),
            ("sip.listen", format!("{:?}", sip.listen)),
            ("sip.next-hop", format!("{:?}", sip.next_hop)),
            ("sip.contact", format!("{:?}", sip.contact)),
            ("dns.servers", format!("{:?}", config.dns_servers)),
            ("admin.listen", format!("{:?}", config.admin.as_ref().map(|listener| listener.address))),
            ("lmr.listen", format!("{:?}", config.lmr.as_ref().map(|listener| listener.address))),
            ("log.level", log.level.to_string()),
            ("log.format", log.json.to_string()),
            ("limits.fuel", limits.fuel.to_string()),
            ("limits.memory-mb", limits.memory_bytes.to_string()),
            ("limits.message-bytes", limits.message_bytes.to_string()),
            ("limits.connections", limits.connections.to_string()),
            ("limits.idle-seconds", limits.idle_seconds.to_string()),
            ("limits.queue", limits.queue.to_string()),
            // The other timeouts are read at each use.
            ("timeouts.request-ms", format!("{:?}", timeouts.request)),
            ("timeouts.connect-ms", format!("{:?}", timeouts.connect)),
            ("timeouts.statement-ms", format!("{:?}", timeouts.statement)),
            ("timeouts.commit-ms", format!("{:?}", timeouts.commit)),
            ("timeouts.lock-ms", format!("{:?}", timeouts.lock)),
            ("timeouts.abandoned-ms", format!("{:?}", timeouts.abandoned)),
            ("timeouts.dns-ms", format!("{:?}", timeouts.dns)),
            ("timeouts.tls-ms", format!("{:?}", timeouts.tls)),
            ("timeouts.write-ms", format!("{:?}", timeouts.write)),
            ("timeouts.read-ms", format!("{:?}", timeouts.read)),
            ("timeouts.silence-ms", format!("{:?}", timeouts.silence)),
        ];
        Self(values.map(|(key, value)| (key.to_owned(), value)).into())
    }

    pub(crate) fn store(&self) -> &str {
        self.0.get("store").map_or("", String::as_str)
    }
}

impl Config {
    /// A fault for each key that differs in `newer`, and that `process` has read at its start. `more` names keys and
    /// whole tables. No fault quotes a value, since that of `store` may hold a password.
    pub(crate) fn restarts_needed(&self, newer: &Self, more: &[&str], process: &str) -> Vec<Finding> {
        let mut faults = Vec::new();
        for (key, value) in &self.start_values.0 {
            let table = key.split('.').next().unwrap_or_default();
            let is_fixed = READ_AT_START.iter().chain(more).any(|fixed| fixed == key || *fixed == table);
            if is_fixed && newer.start_values.0.get(key) != Some(value) {
                faults.push(self.restart_needed(key, process));
            }
        }
        faults
    }

    pub(crate) fn restart_needed(&self, key: &str, process: &str) -> Finding {
        let cause = format!("{key} has changed, which takes a restart of {process}; restart it, or undo the change");
        Finding::fault(&self.file, 0, cause)
    }

    /// `newer`, but for what this process goes on using from its start.
    pub(crate) fn updated(&self, newer: Self) -> Self {
        let Timeouts { media, keys, webhook, swap, .. } = newer.timeouts;
        Self {
            store: self.store.clone(),
            sip: Sip { trusted: newer.sip.trusted, tls: newer.sip.tls, ..self.sip.clone() },
            limits: Limits { fuel: newer.limits.fuel, memory_bytes: newer.limits.memory_bytes, ..self.limits },
            timeouts: Timeouts { media, keys, webhook, swap, ..self.timeouts },
            dns_servers: self.dns_servers.clone(),
            log: self.log.clone(),
            start_values: self.start_values.clone(),
            ..newer
        }
    }
}
