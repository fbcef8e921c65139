//! What stands before each row of the table: alerts, group states, calls and subscriptions that a forger could harm.

use std::collections::BTreeMap;

use crate::prelude::*;
use crate::tokens;

const TOM: &str = "tom@third.example";
const RADIO: &str = "7001@lmr.example";
const PATROL: &str = "patrol@lmr.example";
const GROUPS: [&str; 5] = ["fire", "medics", "engine", "ladder", PATROL];

/// Alice has raised an alert in `fire`, one in the partner's `police` and one for Bob; and Pat one in `police`.
/// `engine` is in emergency, and `ladder` in imminent peril. Dave has done nothing, so a request that names him as its
/// caller is forged. Eve and Quinn belong to no group. Frank is bound by a token, and Newcomer not yet.
pub(super) struct Scene {
    pub(super) lab: Lab,
    pub(super) service: Service,
    /// Each from the side of the party that its name begins with.
    pub(super) dialogs: BTreeMap<&'static str, Dialog>,
    /// INVITEs that have had no final response.
    pub(super) ringing: BTreeMap<&'static str, Message>,
}

fn cast() -> Site {
    let site =
        ["alice", "bob", "carol", "dave", "eve", "disabled", "removed"].into_iter().fold(Site::new(), Site::user);
    let unbound = ["frank", "newcomer", "disabled-by-token", PAT, QUINN, TOM, RADIO];
    let site = unbound.into_iter().fold(site, |site, name| site.profiles(name, |_| {}));
    let members = ["alice", "bob", "carol", "dave", "frank", "newcomer", "disabled", "disabled-by-token", "removed"];
    let members = [&members[..], &[PAT, TOM, RADIO]].concat();
    let site = GROUPS.into_iter().fold(site, |site, group| site.group(group, &members));
    tokens::trusting(
        site.partner("partner.example").partner("third.example").settings("[iwf]\ndomain = \"lmr.example\""),
    )
}

impl Scene {
    pub(super) fn new(service: Service) -> Self {
        let site = cast();
        let mut scene = Self { lab: Lab::of(&site), service, dialogs: BTreeMap::new(), ringing: BTreeMap::new() };
        scene.affiliate();
        scene.call();
        scene.raise();
        scene.dismiss(site);
        scene
    }

    /// Accepts all that is sent, until nothing more is, and gives it all.
    pub(super) fn settle(&mut self) -> Traffic {
        let mut all = Vec::new();
        while let batch @ [_, ..] = &self.lab.take()[..] {
            for sent in batch {
                match sent.method() {
                    Some("INVITE") => self.lab.answer_with(sent, answer(sent, 2000)),
                    _ => self.lab.answer(sent, 200),
                }
            }
            all.extend_from_slice(batch);
        }
        Traffic(all)
    }

    /// A request that must succeed. Gives its response, and what followed.
    fn play(&mut self, request: Message) -> (Message, Traffic) {
        let transaction = self.lab.begin(request);
        let sent = self.settle();
        let response = self.lab.response(transaction);
        assert_eq!(response.code(), 200, "{}", response.warning());
        (response, sent)
    }

    fn connect(&mut self, name: &'static str, invite: Message) -> Traffic {
        let (response, sent) = self.play(invite);
        let mut dialog = Dialog::of_caller(&response);
        if !name.ends_with("unacknowledged") {
            self.lab.begin(dialog.request("ACK"));
        }
        self.dialogs.insert(name, dialog);
        sent
    }

    /// Keeps the partner's side of the dialog that our one request of this method began.
    fn keep_partners_side(&mut self, name: &'static str, method: &str, sent: &Traffic) {
        let sent = sent.of(method);
        let to_partner = sent.iter().filter(|sent| sent.uri().unwrap().contains("partner.example"));
        self.dialogs.insert(name, Dialog::of_callee(&Traffic(to_partner.cloned().collect()).single(), 2000));
    }

    /// The partner's controlling function, as it addresses our participating function.
    fn owner(&self) -> Device {
        let identity = format!("sip:{}-cf@partner.example", self.service);
        Device { identity, ..Device::named(self.service, "alice") }
    }

    fn affiliate(&mut self) {
        let [alice, bob, carol] = devices(self.service, ["alice", "bob", "carol"]);
        let pat = remote(self.service, PAT);
        for device in devices(self.service, ["frank", "disabled-by-token"]) {
            self.play(tokens::register(&device));
        }
        for device in devices(self.service, ["dave", "frank", "disabled", "disabled-by-token", "removed"]) {
            self.play(device.affiliate(&["fire"]));
        }
        let with_police = [&GROUPS[..], &[POLICE]].concat();
        self.play(alice.affiliate(&with_police));
        self.play(carol.affiliate(&GROUPS));
        let (_, sent) = self.play(bob.affiliate(&with_police));
        self.keep_partners_side("police-watched", "SUBSCRIBE", &sent);
        self.play(pat.affiliate_at_owner("medics", &[&pat.client]));
        for (name, request) in [("alice-watching", alice.subscribe("alice")), ("pat-watching", pat.subscribe("medics"))]
        {
            let (response, _) = self.play(request);
            self.dialogs.insert(name, Dialog::of_caller(&response));
        }
    }

    fn call(&mut self) {
        let service = self.service;
        let owner = self.owner();
        let [alice, disabled] = devices(self.service, ["alice", "disabled"]);
        let from_partner = |user: &str, group: Option<&str>| {
            let user = id(user);
            let pat = id(PAT);
            let group = group.map(id);
            let values = [owner.kind(group.is_some()), ("request-uri", &user), ("calling-user-id", &pat)];
            let values: Vec<_> =
                values.into_iter().chain(group.as_deref().map(|it| ("calling-group-id", it))).collect();
            owner.invite(&[info(service, &values)])
        };
        let session = [info(service, &[("pre-established-session-ind", "true")])];
        for (name, invite) in [
            ("alice-to-bob", alice.call("bob", &[])),
            ("alice-unacknowledged", alice.call("bob", &[])),
            ("alice-session", alice.invite(&session[..usize::from(service == Mcdata)])),
            ("pat-to-bob", from_partner("bob", None)),
            ("pat-unacknowledged", from_partner("bob", None)),
            ("police-to-bob", from_partner("bob", Some(POLICE))),
            ("disabled-in-police", disabled.call_group(POLICE, &[])),
        ] {
            self.connect(name, invite);
        }
        for (ours, theirs, invite) in [
            ("alice-in-medics", "pat-in-medics", alice.call_group("medics", &[])),
            ("alice-in-police", "police-to-alice", alice.call_group(POLICE, &[])),
            ("alice-to-pat", "pat-called", alice.call(PAT, &[])),
        ] {
            let sent = self.connect(ours, invite);
            self.keep_partners_side(theirs, "INVITE", &sent);
        }
        for (name, invite) in [("alice-ringing", alice.call("dave", &[])), ("pat-ringing", from_partner("dave", None))]
        {
            self.lab.begin(invite.clone());
            let offered = self.lab.take().single();
            self.lab.answer(&offered, 180);
            self.ringing.insert(name, invite);
        }
    }

    fn raise(&mut self) {
        let alice = Device::named(self.service, "alice");
        for target in ["fire", "bob", POLICE] {
            self.play(alice.alert(target));
        }
        self.play(crate::terminating::from_owner(self.service, "bob", &[("alert-ind", "true")]));
        self.connect(
            "alice-in-engine",
            alice.call_group("engine", &[("emergency-ind", "true"), ("alert-ind", "false")]),
        );
        self.connect("alice-in-ladder", alice.call_group("ladder", &[("imminentperil-ind", "true")]));
    }

    /// Two users are disabled and one is removed, each while bound and affiliated.
    fn dismiss(&mut self, site: Site) {
        let disable = |site: Site, name| site.profiles(name, |profile| profile.enabled = false);
        let site = ["disabled", "disabled-by-token"].into_iter().fold(site, disable);
        let Device { user, identity, .. } = Device::named(self.service, "removed");
        site.edit("mcx.toml", &format!("[[binding]]\nuser = \"{user}\"\nidentity = \"{identity}\""), "");
        for service in Service::ALL {
            std::fs::remove_file(site.path(format!("documents/removed-{service}-1.xml"))).unwrap();
        }
        self.lab.host.reload().unwrap();
        self.lab.advance(0);
        self.settle();
    }
}
