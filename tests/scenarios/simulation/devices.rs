//! The SIP devices, as they take requests.

use super::cast::{Client, Group};
use super::indicators::{Carrier, Indicators, Notification};
use super::model::Binding;
use super::network::system_of;
use super::script::{Feature, Script};
use super::world::{Happening, World};
use crate::prelude::*;

pub(super) struct Handset {
    /// Every public identity that it has had. The last is the current one.
    pub(super) identities: Vec<String>,
    /// Likewise, every key.
    pub(super) keys: Vec<crate::keys::Handset>,
    pub(super) has_coverage: bool,
    pub(super) calls: Vec<Call>,
    /// The INVITEs that it has not answered yet.
    ringing: Vec<usize>,
}

pub(super) struct Call {
    pub(super) id: String,
    pub(super) group: Option<Group>,
    pub(super) dialog: Dialog,
    /// Its own re-INVITE has no answer yet.
    pub(super) is_inviting: bool,
    pub(super) remote_sequence: u32,
}

impl Handset {
    pub(super) fn new(script: &Script, client: Client) -> Self {
        let owner = if script.has(Feature::SharedIdentity) { Client::first(client.user) } else { client };
        let (keys, calls, ringing) = Default::default();
        Self { identities: vec![owner.identity(0)], keys, has_coverage: true, calls, ringing }
    }

    pub(super) fn identity(&self) -> &str {
        self.identities.last().expect("it starts with one")
    }

    pub(super) fn drop_calls(&mut self) {
        self.calls.clear();
        self.ringing.clear();
    }

    pub(super) fn call_of(&mut self, message: &Message) -> Option<&mut Call> {
        let id = message.header("Call-ID")?;
        self.calls.iter_mut().find(|call| call.id == id)
    }
}

fn sequence(request: &Message) -> u32 {
    request.header("CSeq").and_then(|value| value.split(' ').next()?.parse().ok()).expect("a CSeq")
}

/// A receipt names the client that it is for.
fn is_meant(client: Client, notification: &Notification) -> bool {
    !notification.is_receipt || notification.client.as_ref().is_none_or(|id| *id == client.id())
}

impl World<'_> {
    pub(super) fn handset(&mut self, client: Client) -> &mut Handset {
        self.handsets.get_mut(&client).expect("a client of the script")
    }

    /// The clients at a public identity. The SIP core forks a request to them all.
    pub(super) fn clients_at(&self, identity: &str) -> Vec<Client> {
        self.handsets.iter().filter(|(_, it)| it.identity() == identity).map(|(client, _)| *client).collect()
    }

    fn is_on_the_air(&self, client: Client) -> bool {
        self.handsets[&client].has_coverage && self.model.is_registered(client)
    }

    pub(super) fn is_reachable(&self, client: Client) -> bool {
        self.is_on_the_air(client) && self.model.registrations[&client].binding != Binding::Unconfirmed
    }

    /// Whether a system may still be sending this, long after the network has healed.
    pub(super) fn is_excusable(&self, request: &Message) -> bool {
        let notification = Notification::read(request);
        let is_session_upkeep = request.tag("To").is_some()
            && matches!(request.method(), Some("INVITE" | "BYE"))
            && notification.indicators == Indicators::NONE;
        let is_for_the_absent = match system_of(request) {
            // A partner answers 404 for a user who has no binding (TS 29.582 X.1.2).
            Some(_) => notification.addressee.as_ref().is_some_and(|user| {
                let mut clients = self.script.clients.iter().filter(|client| client.user.id() == user).peekable();
                clients.peek().is_some() && clients.all(|client| !self.model.is_bound(*client))
            }),
            None => self.handsets.iter().any(|(client, handset)| {
                let Some(uri) = handset.identities.iter().find(|it| Some(it.as_str()) == request.uri()) else {
                    return false;
                };
                // Nothing says where the client of a static binding has gone, so an end is tried there for its day.
                let is_last_known = self.script.has(Feature::StaticBindings) && uri != handset.identity();
                !self.is_reachable(*client) || (is_last_known && !notification.indicators.is_urgent())
            }),
        };
        is_session_upkeep || is_for_the_absent
    }

    pub(super) fn arrive_at_identity(&mut self, number: usize) {
        let request = self.transactions[number].request.clone();
        let mut clients = self.clients_at(request.uri().expect("a request"));
        clients.retain(|client| self.is_on_the_air(*client));
        let is_message = request.method() == Some("MESSAGE");
        if clients.is_empty() && is_message && self.script.has(Feature::Silo) && self.dice.chance(80) {
            self.silo.push(number);
            return self.answer(number, 202);
        } else if clients.is_empty() {
            let status = self.dice.pick(&[None, Some(404), Some(477), Some(480), Some(503)]);
            if let Some(status) = status {
                self.answer(number, status);
            }
            return;
        }
        clients.retain(|client| self.can_read(*client, self.transactions[number].sealed.as_ref()));
        let Some(&client) = clients.first() else { return self.answer(number, 403) };
        match request.method().expect("a request") {
            "MESSAGE" => {
                let notification = Notification::read(&request);
                for client in clients.into_iter().filter(|client| is_meant(*client, &notification)) {
                    self.require(self.model.check_addressee(client, &notification));
                    self.hear(number, client, Carrier::Message, &notification);
                }
                self.answer(number, 200);
            }
            "NOTIFY" => {
                self.take_affiliations(&request);
                self.answer(number, 200);
            }
            "CANCEL" => {
                let invite = self.invite_of(&request).filter(|invite| self.stop_ringing(client, *invite));
                if let Some(invite) = invite {
                    self.answer(invite, 487);
                }
            }
            "INVITE" if request.tag("To").is_none() => self.ring(client, number, &request),
            _ => self.take_in_dialog(client, number, &request),
        }
    }

    /// Delivers what is stored for the devices that are on the air again.
    pub(super) fn empty_silo(&mut self) {
        for number in std::mem::take(&mut self.silo) {
            let request = &self.transactions[number].request;
            let notification = Notification::read(request);
            let mut clients = self.clients_at(request.uri().expect("a request"));
            clients.retain(|client| self.is_on_the_air(*client));
            if clients.is_empty() {
                self.silo.push(number);
            }
            for client in clients.into_iter().filter(|client| is_meant(*client, &notification)) {
                self.hear(number, client, Carrier::Message, &notification);
            }
        }
    }

    fn hear(&mut self, number: usize, client: Client, carrier: Carrier, notification: &Notification) {
        self.note(|| format!("#{number} is heard by {client:?}:{notification}"));
        self.model.heard(client, carrier, notification);
    }

    fn take_affiliations(&mut self, notify: &Message) {
        for tuple in notify.elements("tuple") {
            let client = self.script.clients.iter().find(|client| tuple.attribute("id") == Some(&client.id()));
            let entries = tuple.children.iter().flat_map(|status| &status.children);
            let groups = entries.filter(|it| it.attribute("status") == Some("affiliated"));
            self.listed.extend(groups.filter_map(|it| Some((*client?, Group::with_id(it.attribute("group")?)))));
        }
    }

    /// It accepts at once, declines, picks up later, or rings on.
    fn ring(&mut self, client: Client, number: usize, invite: &Message) {
        let manner = self.dice.below(10);
        // A device that declines may or may not have shown what the INVITE said.
        if manner > 0 {
            self.hear(number, client, Carrier::Invite, &Notification::read(invite));
        }
        if manner < 3 {
            let status = self.dice.pick(&[486, 603]);
            return self.answer(number, status);
        }
        self.handset(client).ringing.push(number);
        if manner < 7 {
            return self.pick_up(client, number);
        }
        self.answer(number, 180);
        if manner < 9 {
            let delay = self.dice.pick(&[500, 3000, 10_000, 50_000]);
            self.plan(delay, Happening::PickUp(client, number));
        }
    }

    fn stop_ringing(&mut self, client: Client, number: usize) -> bool {
        let ringing = &mut self.handset(client).ringing;
        ringing.iter().position(|it| *it == number).map(|index| ringing.remove(index)).is_some()
    }

    pub(super) fn pick_up(&mut self, client: Client, number: usize) {
        if self.stop_ringing(client, number) && self.is_on_the_air(client) {
            let invite = self.transactions[number].request.clone();
            self.handset(client).calls.push(Call {
                id: invite.header("Call-ID").expect("a Call-ID"),
                group: Notification::read(&invite).group,
                dialog: Dialog::of_callee(&invite, 2000),
                is_inviting: false,
                remote_sequence: sequence(&invite),
            });
            self.respond(number, answer(&invite, 2000));
        }
    }

    /// RFC 3261, 12.2.2 and 14.2.
    fn take_in_dialog(&mut self, client: Client, number: usize, request: &Message) {
        let Some(call) = self.handset(client).call_of(request) else { return self.answer(number, 481) };
        if sequence(request) <= call.remote_sequence {
            return self.answer(number, 500);
        }
        call.remote_sequence = sequence(request);
        let id = call.id.clone();
        let group = call.group;
        let port = call.dialog.port;
        let is_invite = request.method() == Some("INVITE");
        if is_invite && call.is_inviting {
            return self.answer(number, 491);
        }
        if request.method() == Some("BYE") {
            self.handset(client).calls.retain(|call| call.id != id);
        }
        let notification = Notification::read(request);
        self.hear(
            number,
            client,
            Carrier::Dialog,
            &Notification { group: notification.group.or(group), ..notification },
        );
        self.respond(number, if is_invite { answer(request, port) } else { self.response(number, 200) });
    }
}
