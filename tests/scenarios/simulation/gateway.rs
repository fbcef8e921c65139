//! The LMR gateway of the home system, with one radio behind it.

use mcx_host::wit::{RadioAction, RadioEvent, RadioEventKind, RadioRequest};

use super::cast::{Client, Domain, Group, User};
use super::checks::Breach;
use super::faults::Fault;
use super::indicators::{Carrier, Indicators, Notification};
use super::model::Model;
use super::script::Target;
use super::world::{Happening, Phase, World};

fn notification(event: &RadioEvent) -> Notification {
    use RadioEventKind::{Alert, AlertReceipt, Cancellation, CancellationReceipt};
    let alert = match event.kind {
        Alert | AlertReceipt => Some(true),
        Cancellation | CancellationReceipt => Some(false),
        _ => None,
    };
    Notification {
        indicators: Indicators { alert, emergency: event.emergency, peril: event.imminent_peril, originated_by: None },
        group: event.group.as_deref().map(Group::with_id),
        caller: event.originator.as_deref().and_then(User::calling),
        is_receipt: matches!(event.kind, AlertReceipt | CancellationReceipt),
        ..Notification::default()
    }
}

impl World<'_> {
    /// The status that the gateway saw, if any.
    fn radio_request(&mut self, group: Group, action: RadioAction) -> Option<u16> {
        let service = self.script.service.to_string();
        let user = User::Lou.id().to_owned();
        let request = RadioRequest { service, user, group: group.id().to_owned(), action };
        let node = self.any_node(Domain::Home);
        let mut status = 200;
        let is_whole = self.call(node, |host| {
            Ok(host.radio(&request)?.inspect_err(|refusal| status = refusal.status).unwrap_or_default())
        });
        let status = is_whole.then_some(status);
        self.note(|| format!("the radio's {:?} in {group:?} gets {status:?}", request.action));
        status
    }

    pub(super) fn affiliate_radio(&mut self, group: Group, is_wanted: bool) {
        let start = self.model.published(Client::RADIO, &[(group, is_wanted)]);
        let action = if is_wanted { RadioAction::Affiliate } else { RadioAction::Deaffiliate };
        if let Some(status) = self.radio_request(group, action) {
            self.model.answered(start, status, "");
        }
    }

    pub(super) fn notify_from_radio(&mut self, group: Group, indicators: Indicators) {
        let client = Client::RADIO;
        let target = Target::Group(group);
        let entitlement = self.model.entitlement(client, Carrier::Lmr, target, indicators);
        let start = self.model.asked(client, Carrier::Lmr, target, indicators);
        let action = match indicators.is_urgent() {
            true => RadioAction::Alert(None),
            false => RadioAction::Cancel(indicators.originated_by.map(|user| user.id().to_owned())),
        };
        let Some(status) = self.radio_request(group, action) else { return };
        self.require(entitlement.check(client, status));
        // For a partner's group, success means only that the request is on its way.
        if status != 200 || !Model::is_remote(client, target, indicators) {
            self.model.answered(start, status, "");
        }
    }

    fn queue(&mut self) -> Vec<RadioEvent> {
        let node = self.any_node(Domain::Home);
        self.host(node).radio_events(u32::MAX).unwrap_or_else(|error| {
            self.violate(Breach::Trap.because(format!("{error:#}")));
            Vec::new()
        })
    }

    /// Passes every event on to the radio. The acknowledgement follows, perhaps late or never.
    pub(super) fn read_lmr_queue(&mut self) {
        let events = self.queue();
        for event in &events {
            let notification = notification(event);
            self.note(|| format!("the radio hears event {}: {:?}{notification}", event.id, event.kind));
            self.model.heard(Client::RADIO, Carrier::Lmr, &notification);
            if self.phase == Phase::Quiet {
                self.violate(Breach::NeverQuiet.because(format!("the LMR queue still gives {event:?}")));
            }
        }
        let delay = if self.phase == Phase::Trouble {
            self.dice.pick(&[None, Some(1), Some(2000), Some(20_000)])
        } else {
            Some(1)
        };
        if let Some(delay) = delay.filter(|_| !events.is_empty()) {
            self.plan(delay, Happening::Acknowledgement(events.iter().map(|event| event.id).collect()));
        }
    }

    pub(super) fn acknowledge_events(&mut self, mut ids: Vec<u64>) {
        if self.fault == Some(Fault::UnreadLmrEventsAreAcknowledged) {
            ids.extend(self.queue().iter().map(|event| event.id));
        }
        self.note(|| format!("the gateway acknowledges {ids:?}"));
        let node = self.any_node(Domain::Home);
        self.call(node, |host| host.acknowledge(&ids));
    }
}
