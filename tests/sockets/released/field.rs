//! A host on a real store and a simulated clock, and the devices around it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mcx_host::{Config, Environment, Options, System};

use crate::keys::Handset;
use crate::prelude::*;

/// Longer than the longest wait between two attempts, and a transaction after it.
pub(super) const A_WHILE: u64 = 100;

/// Milliseconds since the Unix epoch.
struct Time(AtomicU64);

impl Environment for Time {
    fn now(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn random(&self) -> u64 {
        System.random()
    }
}

pub(super) struct Field {
    /// Its host is on the site's own store, so its `advance`, `restart` and `state` are of no use.
    pub(super) lab: Lab,
    pub(super) site: Site,
    /// The users who take nothing, each with the status that they give, if any.
    pub(super) absent: BTreeMap<String, Option<u16>>,
    /// The clients that have keys. Each body that is sent to one must be protected under its key.
    pub(super) handsets: Vec<Handset>,
    /// What was answered with 200, in order and in the clear.
    pub(super) heard: Traffic,
    time: Arc<Time>,
}

/// Whether the info body is of this device's service, and for its user.
pub(super) fn is_for(message: &Message, device: &Device) -> bool {
    message.part(&format!("{}-info", device.service)).is_some()
        && message.text("request-uri") == Some(device.user.clone())
}

impl Field {
    /// All that a node does with its store when it starts.
    pub(super) fn start(site: Site, now: u64) -> Self {
        let mut lab = Lab::of(&site);
        let time = Arc::new(Time(now.into()));
        let config = Config::load(&site.config()).unwrap();
        let options = Options { environment: time.clone(), ..Options::node() };
        lab.host = mcx_host::Host::open(runtime(), config, options).unwrap();
        lab.host.install().unwrap();
        Self { lab, site, absent: BTreeMap::new(), handsets: Vec::new(), heard: Traffic::default(), time }
    }

    /// Only for commands that change nothing, since they run on the real clock.
    #[track_caller]
    pub(super) fn run(&self, words: &str) -> String {
        succeeds(&mut mcx(&self.site, words))
    }

    /// Bob alone picks up a call.
    fn status_for(&self, sent: &Sent) -> Option<u16> {
        let user = sent.text("request-uri").unwrap_or_default();
        let is_declined = sent.method() == Some("INVITE") && sent.tag("To").is_none() && user != id("bob");
        self.absent.get(&user).copied().unwrap_or(Some(if is_declined { 486 } else { 200 }))
    }

    /// A device takes a request.
    fn accept(&mut self, sent: Sent) {
        match sent.method() {
            Some("INVITE") => self.lab.answer_with(&sent, answer(&sent, 2000)),
            _ => self.lab.answer(&sent, 200),
        }
        self.heard.0.push(sent);
    }

    /// The devices answer, until nothing more is sent.
    pub(super) fn exchange(&mut self) {
        while let batch @ [_, ..] = &self.lab.take()[..] {
            for mut sent in batch.iter().cloned() {
                let to = sent.header("To").unwrap();
                if let Some(handset) =
                    self.handsets.iter().find(|it| to.contains(&it.identity) && !sent.body.is_empty())
                {
                    sent.message = handset.read(&sent.message);
                }
                match self.status_for(&sent) {
                    Some(200) => self.accept(sent),
                    Some(status) => self.lab.answer(&sent, status),
                    None => {}
                }
            }
        }
    }

    /// A request that must get a 200, and all that follows it at once.
    #[track_caller]
    pub(super) fn accepted(&mut self, request: Message) -> Message {
        let transaction = self.lab.begin(request);
        self.exchange();
        let response = self.lab.response(transaction);
        assert_eq!(response.code(), 200, "{}", response.warning());
        response
    }

    #[track_caller]
    pub(super) fn reinvite(&mut self, dialog: &mut Dialog, service: Service, values: &[(&str, &str)]) {
        self.accepted(dialog.reinvite(service, values));
        self.lab.begin(dialog.request("ACK"));
        self.exchange();
    }

    pub(super) fn pass(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.time.0.fetch_add(1000, Relaxed);
            let actions = self.lab.host.tick();
            self.lab.carry_out(actions);
            self.exchange();
        }
    }

    /// What a device took about a group, or with None one-to-one; the latest first, and receipts apart.
    fn notifications(&self, device: &Device, group: Option<&str>) -> impl Iterator<Item = &Sent> {
        let is_receipt = |sent: &Sent| sent.flag("alert-ind-rcvd").or(sent.flag("emergency-ind-rcvd")).is_some();
        let is_about = move |sent: &Sent| sent.text("calling-group-id") == group.map(id);
        self.heard.iter().rev().filter(move |sent| is_for(sent, device) && is_about(sent) && !is_receipt(sent))
    }

    /// The last that a device took about an alert.
    pub(super) fn last_on_alert(&self, device: &Device, group: Option<&str>, originator: &str) -> Option<&Sent> {
        let whose = |sent: &Sent| sent.text("originated-by").or(sent.text("calling-user-id"));
        self.notifications(device, group)
            .find(|sent| sent.flag("alert-ind").is_some() && whose(sent) == Some(id(originator)))
    }

    /// Whether that said that it stands.
    pub(super) fn shows_alert(&self, device: &Device, group: Option<&str>, originator: &str) -> Option<bool> {
        self.last_on_alert(device, group, originator)?.flag("alert-ind")
    }

    /// The last value that a device took of an indicator such as `emergency-ind`.
    pub(super) fn shows_state(&self, device: &Device, group: Option<&str>, indicator: &str) -> Option<bool> {
        self.notifications(device, group).find_map(|sent| sent.flag(indicator))
    }
}
