//! Two systems, each with its own store: TS 24.282 8.3.2.6 and 8.3.2.7, and alerts across the border.

use crate::prelude::*;

/// Ours, and the partner's, which owns `police`.
pub(crate) struct Border {
    pub(crate) labs: [Lab; 2],
    /// Requests that have crossed and wait for their final response: the sender, the request, its transaction,
    /// and how many responses have gone back.
    crossing: Vec<(usize, Sent, usize, usize)>,
}

impl Border {
    pub(crate) fn new(ours: Site) -> Self {
        let theirs =
            Site::of_domain("partner.example").partner("mc.example").user(PAT).user(QUINN).profiles("alice", |_| {});
        let theirs = theirs
            .profiles("bob", |_| {})
            .priorities("partner", [2, 4, 6])
            .group(POLICE, &["alice", "bob", PAT, QUINN]);
        let contact =
            |site: Site, domain| Lab::of(&site.settings(&format!("[sip]\ncontact = \"sip:server.{domain}\"")));
        Self { labs: [contact(ours, "mc.example"), contact(theirs, "partner.example")], crossing: Vec::new() }
    }

    /// Carries requests and responses between the servers until none is left. Gives what they sent to clients.
    pub(crate) fn carry(&mut self) -> Vec<(usize, Sent)> {
        let mut to_clients = Vec::new();
        loop {
            let mut is_quiet = true;
            for side in 0..2 {
                for sent in self.labs[side].take().0 {
                    is_quiet = false;
                    if sent.uri().unwrap().contains("@ims.") {
                        to_clients.push((side, sent));
                    } else {
                        let transaction = self.labs[1 - side].begin(sent.message.clone());
                        self.crossing.push((side, sent, transaction, 0));
                    }
                }
            }
            for (side, sent, transaction, returned) in &mut self.crossing {
                while let Some(response) = self.labs[1 - *side].responses(*transaction).get(*returned).cloned() {
                    (*returned, is_quiet) = (*returned + 1, false);
                    if sent.method() == Some("INVITE") && response.code() == 200 {
                        let sequence = sent.header("CSeq").unwrap().split(' ').next().unwrap().parse().unwrap();
                        self.labs[1 - *side].begin(in_dialog(
                            Message::request("ACK", "sip:server"),
                            &response,
                            sequence,
                        ));
                    }
                    if sent.method() != Some("CANCEL") {
                        self.labs[*side].answer_with(sent, response);
                    }
                }
            }
            if is_quiet {
                return to_clients;
            }
        }
    }

    /// The same, with clients that answer 200.
    pub(crate) fn deliver(&mut self) -> Traffic {
        let mut all = Vec::new();
        while let sent @ [_, ..] = &self.carry()[..] {
            for (side, sent) in sent.iter() {
                self.labs[*side].answer(sent, 200);
            }
            all.extend(sent.iter().map(|(_, sent)| sent.clone()));
        }
        Traffic(all)
    }
}

#[test]
fn our_publish_to_the_owner_is_as_8_3_2_6_says() {
    let mut lab = Lab::of(&site());
    let alice = Device::named(Mcdata, "alice");
    lab.accepted(alice.affiliate(&[POLICE]));
    let publish = lab.take().single();
    assert_eq!((publish.method(), publish.uri()), (Some("PUBLISH"), Some("sip:mcdata-cf@partner.example")));
    let headers = ["P-Asserted-Identity", "Event", "Expires"].map(|name| publish.header(name).unwrap());
    assert_eq!(headers, ["<sip:mcdata-pf@mc.example>", "presence", "4294967295"]);
    assert_eq!([publish.text("request-uri"), publish.text("calling-user-id")], [Some(id(POLICE)), Some(id("alice"))]);
    assert_eq!(listed(&publish), ["urn:client:alice"]);
    lab.answer(&publish, 403);
    assert!(status_of(&mut lab, &alice).is_empty());
}

#[test]
fn two_systems_affiliate_alert_and_cancel() {
    for service in Service::ALL {
        let mut border = Border::new(site());
        let [alice, bob, pat] = devices(service, ["alice", "bob", PAT]);
        let statuses =
            |sent: Traffic| sent.of("NOTIFY").iter().map(|notify| listed(notify).concat()).collect::<Vec<_>>();
        border.labs[0].accepted(bob.subscribe("bob"));
        border.labs[0].accepted(bob.affiliate(&[POLICE]));
        border.labs[1].accepted(pat.affiliate(&[POLICE]));
        assert_eq!(
            statuses(border.deliver()),
            ["", "sip:police@partner.example affiliating", "sip:police@partner.example affiliated"]
        );

        let alert = border.labs[0].begin(alice.alert(POLICE));
        let sent = border.deliver();
        assert_eq!((border.labs[0].response(alert).code(), sent.names()), (200, vec!["alice", "bob", "pat"]));
        assert_eq!(sent.only(&bob).part("location"), Some(location(service).1));
        assert_eq!(sent.only(&alice).flag("alert-ind-rcvd"), Some(true));

        border.labs[1].accepted(pat.cancel_for(POLICE, "alice"));
        let sent = border.deliver();
        assert_eq!(
            [sent.only(&alice).text("originated-by"), sent.only(&bob).text("originated-by")],
            [Some(id("alice")), Some(id("alice"))]
        );

        border.labs[0].accepted(bob.affiliate(&[]));
        assert_eq!(statuses(border.deliver()), ["sip:police@partner.example deaffiliating", ""]);
        assert_eq!(affiliated(&mut border.labs[1], POLICE), ["alice", "pat"]);
    }
}

#[test]
fn a_partner_with_one_role_splits_a_system() {
    let own = |role: &str, other: &str| {
        let settings = format!(
            "[mcptt]\n{role} = \"sip:mcptt-{}f@mc.example\"\n[[partner]]\ndomain = \"mc.example\"\nasserted = [\"mc.example\", \"ims.mc.example\"]\n\
             mcptt = {{ {other} = \"sip:mcptt-{}f@mc.example\" }}",
            &role[..1],
            &other[..1]
        );
        Site::new().file("mcx.toml", settings)
    };
    let users = own("participating", "controlling").user("alice").user("bob");
    let groups = own("controlling", "participating").profiles("alice", |_| {}).group("fire", &["alice", "bob"]);
    let mut border = Border { labs: [Lab::of(&users), Lab::of(&groups)], crossing: Vec::new() };
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    border.labs[0].accepted(bob.affiliate(&["fire"]));
    border.deliver();
    border.labs[0].begin(alice.alert("fire"));
    assert_eq!(border.deliver().names(), ["alice", "bob"]);
}
