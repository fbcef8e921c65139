//! What the SIP devices send, and what they make of the answers.

use super::cast::{Client, Group};
use super::checks::Entitlement;
use super::devices::Call;
use super::history::Moment;
use super::indicators::{Carrier, Indicators, Notification};
use super::network::{Progress, TRANSACTION};
use super::script::{Feature, Target};
use super::sites;
use super::world::{Happening, World};
use crate::prelude::*;
use crate::tokens;

/// What a device's request waits to learn. Each moment is the model's name for the request.
#[derive(Clone, Copy)]
pub(super) enum Pending {
    Nothing,
    Registration { seconds: u64, is_whole: bool },
    Publication(Moment),
    Notification(Moment, Entitlement),
    Invitation(Moment, Entitlement, Group),
}

impl World<'_> {
    fn device(&self, client: Client) -> Device {
        let service = self.script.service;
        let identity = self.handsets[&client].identity().to_owned();
        Device { identity, client: client.id(), ..Device::named(service, client.user.id()) }
    }

    /// The kit numbers requests across threads, which would make a run depend on the others.
    fn submit_new(&mut self, client: Client, request: Message, pending: Pending) -> usize {
        let from = request.header("From").expect("a From");
        let address = from.split(';').next().unwrap_or_default();
        let number = self.transactions.len();
        let request = request.with("From", &format!("{address};tag=d{number}")).with("Call-ID", &format!("d{number}"));
        self.submit(client, request, pending)
    }

    /// The SIP core's third-party REGISTER, for each client at this one's identity.
    pub(super) fn register(&mut self, client: Client, seconds: u64, may_refresh: bool) {
        for client in self.clients_at(self.handsets[&client].identity()) {
            let device = self.device(client);
            let is_bound = self.model.is_bound(client);
            let is_static = self.script.has(Feature::StaticBindings);
            let has_token = seconds > 0 && !is_static && !(is_bound && may_refresh);
            let credentials =
                has_token.then(|| tokens::credentials(&device, &sites::token(device.service, client.user)));
            let core = format!("<sip:scscf.ims.{}>", client.user.domain().name());
            let request = match credentials.as_ref().and_then(|token| self.upload(client, &device, token)) {
                Some(body) => Message { body, ..tokens::third_party(&device, &[]).with("Content-Type", "message/sip") },
                None => tokens::third_party(&device, credentials.as_slice()),
            };
            let request = request.with("From", &core);
            if seconds == 0 {
                self.handset(client).drop_calls();
            }
            // Until its answer comes, if it does.
            self.model.registered(client, seconds, false);
            let pending = Pending::Registration { seconds, is_whole: has_token || is_bound || is_static };
            self.submit_new(client, request.with("Expires", &seconds.to_string()), pending);
        }
    }

    pub(super) fn affiliate(&mut self, client: Client, groups: &[Group]) {
        let wishes: Vec<_> = self.script.groups.iter().map(|group| (*group, groups.contains(group))).collect();
        if client == Client::RADIO {
            for (group, is_wanted) in wishes {
                self.affiliate_radio(group, is_wanted);
            }
            return;
        }
        let request = self.device(client).affiliate(&groups.iter().map(|group| group.id()).collect::<Vec<_>>());
        let request = if groups.is_empty() { request.with("Expires", "0") } else { request };
        let start = self.model.published(client, &wishes);
        self.submit_new(client, request, Pending::Publication(start));
    }

    /// A SUBSCRIBE that fetches the user's affiliations once.
    pub(super) fn fetch_affiliations(&mut self, client: Client) {
        let device = self.device(client);
        self.submit_new(client, device.subscribe(&device.user).with("Expires", "0"), Pending::Nothing);
    }

    pub(super) fn notify(&mut self, client: Client, target: Target, indicators: Indicators) {
        if let (Client::RADIO, Target::Group(group)) = (client, target) {
            return self.notify_from_radio(group, indicators);
        }
        let device = self.device(client);
        let mut values = indicators.values();
        let id = match target {
            Target::Group(group) => group.id(),
            Target::User(user) => user.id(),
        };
        // What a client may add, and need not.
        match target {
            Target::User(_) if indicators.is_urgent() => values.push(device.kind(false)),
            Target::Group(_) if self.dice.chance(10) => values.push(("calling-group-id", id)),
            _ => {}
        }
        let request = match self.script.has(Feature::UnnamedClients) {
            true => device.request("MESSAGE", &[info(device.service, &[&[("request-uri", id)], &values[..]].concat())]),
            false => device.message(id, &values),
        };
        let entitlement = self.model.entitlement(client, Carrier::Message, target, indicators);
        let start = self.model.asked(client, Carrier::Message, target, indicators);
        self.submit_new(client, request, Pending::Notification(start, entitlement));
    }

    pub(super) fn invite(&mut self, client: Client, group: Group, indicators: Indicators) {
        let device = self.device(client);
        let target = Target::Group(group);
        let values = indicators.values();
        let call = self.handset(client).calls.iter_mut().rfind(|call| call.group == Some(group) && !call.is_inviting);
        let reinvite = call.map(|call| {
            call.is_inviting = true;
            call.dialog.reinvite(device.service, &values).with("P-Asserted-Identity", &format!("<{}>", device.identity))
        });
        if reinvite.is_none() && !indicators.is_urgent() && indicators != Indicators::NONE {
            return self.notify(client, target, indicators);
        }
        let carrier = if reinvite.is_some() { Carrier::Dialog } else { Carrier::Invite };
        let entitlement = self.model.entitlement(client, carrier, target, indicators);
        let pending = Pending::Invitation(self.model.asked(client, carrier, target, indicators), entitlement, group);
        let number = match reinvite {
            Some(request) => self.submit(client, request, pending),
            None => {
                // Nobody is invited to a chat.
                let (element, kind) = device.kind(true);
                let kind = (element, if self.dice.chance(15) { "chat" } else { kind });
                let request = device.invite(&[device.info(group.id(), &[&[kind], &values[..]].concat())]);
                self.submit_new(client, request, pending)
            }
        };
        self.plan(2 * TRANSACTION, Happening::Timeout(number, Progress::Trying));
    }

    pub(super) fn hang_up(&mut self, client: Client) {
        let identity = format!("<{}>", self.handsets[&client].identity());
        for mut call in std::mem::take(&mut self.handset(client).calls) {
            self.submit(client, call.dialog.request("BYE").with("P-Asserted-Identity", &identity), Pending::Nothing);
        }
    }

    /// Takes the final answer to a device's request.
    pub(super) fn conclude(&mut self, client: Client, pending: Pending, response: &Message) {
        let status = response.code();
        match pending {
            Pending::Nothing => {}
            Pending::Registration { seconds, is_whole } => {
                self.model.registered(client, seconds, is_whole && status == 200);
            }
            Pending::Publication(start) => self.model.answered(start, status, &response.warning()),
            Pending::Notification(start, entitlement) | Pending::Invitation(start, entitlement, _) => {
                self.require(entitlement.check(client, status));
                self.model.answered(start, status, &response.warning());
            }
        }
        if let Pending::Invitation(.., group) = pending {
            self.conclude_invite(client, group, response);
        }
    }

    fn conclude_invite(&mut self, client: Client, group: Group, response: &Message) {
        let Some(id) = response.header("Call-ID") else {
            // No answer came, so the dialog is over (RFC 3261, 12.2.1.2).
            return self.handset(client).calls.retain(|call| !call.is_inviting);
        };
        let sequence = response.header("CSeq").expect("a CSeq");
        let identity = format!("<{}>", self.handsets[&client].identity());
        let handset = self.handset(client);
        // It may have changed its identity while it waited.
        let is_current = response.header("From").is_some_and(|from| from.starts_with(&identity));
        if response.code() == 200 && is_current && sequence == "1 INVITE" {
            let dialog = Dialog::of_caller(response);
            handset.calls.push(Call {
                id: id.clone(),
                group: Some(group),
                dialog,
                is_inviting: false,
                remote_sequence: 0,
            });
        }
        let Some(call) = handset.call_of(response) else { return };
        call.is_inviting = false;
        match response.code() {
            200 => {
                let ack = call.dialog.request("ACK").with("P-Asserted-Identity", &identity);
                let notification = Notification { group: Some(group), ..Notification::read(response) };
                self.model.heard(client, Carrier::Dialog, &notification);
                self.submit(client, ack, Pending::Nothing);
            }
            408 | 481 => handset.calls.retain(|call| call.id != id),
            _ => {}
        }
    }
}
