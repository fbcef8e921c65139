//! Dialogs, as a subscription shows them.

use anyhow::{Context, Result, ensure};
use mcx_syntax::header::address_uri;
use mcx_testkit::{Dialog, Edit, Inspect, Message};

use crate::network::Arrived;
use crate::scene::{Scene, has_header, is_in_call, same, unique};

/// Bob's subscription to his own affiliations.
pub(super) struct Subscription {
    response: Message,
    pub(super) first_notify: Arrived,
}

impl Subscription {
    pub(super) fn start(scene: &Scene, subscribe: Message) -> Result<Self> {
        let response = scene.accepted("a SUBSCRIBE", subscribe)?;
        ensure!(response.header("Contact").is_some(), "the 200 to a SUBSCRIBE has no Contact");
        let first_notify = scene.expect("the first NOTIFY", |it| is_in_call(it, "NOTIFY", &response))?;
        Ok(Self { response, first_notify })
    }

    pub(super) fn end(self, scene: &Scene) -> Result<()> {
        let subscribe = Dialog::of_caller(&self.response).request("SUBSCRIBE");
        scene.accepted("a SUBSCRIBE in the dialog", subscribe.with("Event", "presence").with("Expires", "0"))?;
        Ok(())
    }
}

/// As it comes through the SIP core.
pub(super) fn routed_subscribe(scene: &Scene) -> Message {
    scene.bob.subscribe(&scene.bob.user).with("Record-Route", &scene.route())
}

/// RFC 3261, 12.1.1 and 12.2.1.1.
pub(super) fn dialog(scene: &Scene) -> Result<()> {
    scene.accepted("a PUBLISH of no affiliation", scene.bob.affiliate(&[]))?;
    let subscription = Subscription::start(scene, routed_subscribe(scene))?;
    let Subscription { response, first_notify } = &subscription;
    has_header("the 200 to a SUBSCRIBE", response, "Record-Route", &scene.route())?;
    has_header("the first NOTIFY", first_notify, "CSeq", "1 NOTIFY")?;

    scene.affiliate(&scene.bob)?;
    let is_next = |it: &Message| is_in_call(it, "NOTIFY", response) && it.header("CSeq") != first_notify.header("CSeq");
    let next = scene.expect("the NOTIFY of an affiliation", is_next)?;
    has_header("the second NOTIFY", &next, "CSeq", "2 NOTIFY")?;
    same("the number of affiliations in the second NOTIFY", next.elements("affiliation").len(), 1)?;
    for notify in [first_notify, &next] {
        same("a NOTIFY's From tag", notify.tag("From"), response.tag("To"))?;
        same("a NOTIFY's To tag", notify.tag("To"), response.tag("From"))?;
        has_header("a NOTIFY", notify, "Route", &scene.route())?;
    }
    subscription.end(scene)
}

/// Version 1 of the contract took our Contact from a header, which a host had to remove.
pub(super) fn own_contact(scene: &Scene) -> Result<()> {
    let chosen = "sip:chosen.invalid";
    let subscribe = routed_subscribe(scene).with("Mcx-Local-Contact", chosen).with("To", &format!("<{chosen}>"));
    let subscription = Subscription::start(scene, subscribe)?;
    for (what, message) in [("200", &subscription.response), ("NOTIFY", &subscription.first_notify.message)] {
        let contact = message.header("Contact").with_context(|| format!("the {what} has no Contact"))?;
        ensure!(
            !address_uri(&contact).contains("chosen.invalid"),
            "the subscriber chose the {what}'s Contact: {contact}"
        );
    }
    subscription.end(scene)
}

/// Version 1 kept the flow in a parameter of the Contact, where a subscriber could name another's connection.
pub(super) fn own_flow(scene: &Scene) -> Result<()> {
    let hops = scene.target.network.hops;
    let contact = format!("<sip:bob@{};mcx-flow=udp:{}>", hops.next_hop, hops.other_hop);
    let subscription = Subscription::start(scene, scene.bob.subscribe(&scene.bob.user).with("Contact", &contact))?;
    same("the hop of the NOTIFY", subscription.first_notify.link.local()?, hops.next_hop)?;
    subscription.end(scene)
}

/// RFC 3581 and RFC 5626. Bob believes that he is at the other hop, and a NAT sends from the next hop's port.
pub(super) fn nat(scene: &Scene) -> Result<()> {
    let hops = scene.target.network.hops;
    let subscribe = scene.bob.subscribe(&scene.bob.user).with("Call-ID", &unique());
    let subscribe = subscribe
        .with("Via", &format!("SIP/2.0/UDP {};rport;branch=z9hG4bK{}", hops.other_hop, unique()))
        .with("Contact", &format!("<sip:bob@{};ob>", hops.other_hop));
    let subscription = Subscription::start(scene, subscribe)?;
    same("the hop of the NOTIFY", subscription.first_notify.link.local()?, hops.next_hop)?;
    subscription.end(scene)
}
