//! Scenarios against the built component in wasmtime, on a simulated clock. Expected values come from the clauses.

mod affiliation;
mod aliases;
mod audit;
mod authorisation;
mod border;
mod calls;
mod cancellation;
mod client;
mod compression;
mod control_room;
mod controlling;
mod damage;
mod delivery;
mod devices;
mod documents;
mod forms;
mod gate;
mod held_outcomes;
mod host;
mod ims;
mod iwf;
mod large_groups;
mod late_alert;
mod nearby;
mod originating;
mod overtaking;
mod owner;
mod pacing;
mod properties;
mod protection;
mod receipts;
mod reference;
mod removal;
mod retransmission;
mod settings;
mod simulation;
mod subscriptions;
mod terminating;

use mcx_support::{guests, keys, places, tokens};

/// What nearly every scenario needs.
mod prelude {
    pub(crate) use mcx_host::wit::{AffiliationChange, Change, Origin};
    pub(crate) use mcx_testkit::Service::{Mcdata, Mcptt};
    pub(crate) use mcx_testkit::*;

    /// `fire` and `medics` are ours, and `sip:police@partner.example` is a partner's. Pat and Quinn are the partner's
    /// users. Eve belongs to no group.
    pub(crate) fn site() -> Site {
        let site = ["alice", "bob", "carol", "dave", "eve"].into_iter().fold(Site::new(), Site::user);
        let members = ["alice", "bob", "carol", "dave", PAT, QUINN];
        site.partner("partner.example").profiles(PAT, |_| {}).group("fire", &members).group("medics", &members)
    }

    pub(crate) const PAT: &str = "pat@partner.example";
    pub(crate) const QUINN: &str = "quinn@partner.example";
    pub(crate) const POLICE: &str = "police@partner.example";

    pub(crate) fn devices<const N: usize>(service: Service, names: [&str; N]) -> [Device; N] {
        names.map(|name| Device::named(service, name))
    }

    /// A partner's participating function, speaking for its user to our controlling function.
    pub(crate) fn remote(service: Service, name: &str) -> Device {
        Device::named(service, name).through(&format!("{service}-cf"))
    }

    /// A lab in which these are affiliated to `fire`.
    pub(crate) fn lab_with(site: &Site, affiliated: &[&Device]) -> Lab {
        let mut lab = Lab::of(site);
        for device in affiliated {
            lab.accepted(device.affiliate(&["fire"]));
        }
        assert!(lab.take().is_empty());
        lab
    }

    /// The plain names of those whom a group's owner holds to be affiliated.
    pub(crate) fn affiliated(lab: &mut Lab, group: &str) -> Vec<String> {
        let groups = lab.host.affiliations().unwrap().into_iter().filter(|found| found.group == id(group));
        groups.flat_map(|found| found.users).map(|user| user.split([':', '@']).nth(1).unwrap().to_owned()).collect()
    }

    /// Each `<affiliation>` of a NOTIFY, as its group or client, and its status if it has one.
    pub(crate) fn listed(notify: &Message) -> Vec<String> {
        let view = |it: &mcx_wire::xml::Element| {
            ["group", "client", "status"]
                .map(|name| it.attribute(name))
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(" ")
        };
        notify.elements("affiliation").iter().map(view).collect()
    }

    /// What the participating function holds of a client's user, by a SUBSCRIBE that fetches it once.
    pub(crate) fn status_of(lab: &mut Lab, device: &Device) -> Vec<String> {
        lab.take();
        lab.accepted(device.subscribe(&device.user).with("Expires", "0"));
        listed(&lab.take().single())
    }

    pub(crate) fn report(lab: &mut Lab, user: &str, change: Change) -> Result<(), String> {
        let change = AffiliationChange { service: None, user: id(user), client: None, change };
        lab.host.change_affiliation(&change).unwrap().map(|actions| lab.carry_out(actions))
    }

    /// A second device of the same user. A site needs [`with_tablet`] or a token to know it.
    pub(crate) fn tablet_of(device: &Device) -> Device {
        Device { identity: id("tablet@ims.mc.example"), client: "urn:client:tablet".into(), ..device.clone() }
    }

    pub(crate) fn with_tablet(site: Site, user: &str) -> Site {
        site.settings(&format!("[[binding]]\nuser = \"{}\"\nidentity = \"sip:tablet@ims.mc.example\"", id(user)))
    }

    /// The values of an indicator in what a device was sent, in order. Receipts do not count.
    pub(crate) fn heard(sent: &Traffic, device: &Device, indicator: &str) -> Vec<bool> {
        let to_device = sent.to(&device.identity);
        to_device.iter().filter(|it| it.flag("alert-ind-rcvd").is_none()).filter_map(|it| it.flag(indicator)).collect()
    }

    /// Answers all that has been sent with this status.
    pub(crate) fn fail_all(lab: &mut Lab, status: u16) {
        for sent in lab.take().iter() {
            lab.answer(sent, status);
        }
    }

    pub(crate) fn reload(lab: &mut Lab) {
        lab.host.reload().unwrap();
        lab.advance(0);
    }

    pub(crate) fn forbid(permission: Permission) -> impl Fn(&mut Profile) {
        move |profile| profile.permissions.retain(|granted| *granted != permission)
    }

    pub(crate) fn uri(name: &str) -> mcx_syntax::Uri {
        id(name).parse().unwrap()
    }

    /// The next request in the dialog that `response` made.
    pub(crate) fn in_dialog(request: Message, response: &Message, sequence: u32) -> Message {
        let sequence = format!("{sequence} {}", request.method().unwrap());
        let copy = |request: Message, name| request.with(name, &response.header(name).unwrap());
        ["From", "To", "Call-ID"].into_iter().fold(request, copy).with("CSeq", &sequence)
    }
}
