//! Whatever the headers, parts and identities: nothing unsigned changes the state of a party that has a key, and
//! nothing sensitive goes to one in clear. The cases are drawn from a fixed seed.

use std::cell::{Cell, RefCell};

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::partners::{end, sharing};
use super::spellings::*;
use super::*;
use crate::places::{Roaming, SCENE};
use crate::terminating::from_owner;

/// None of these has any rights: a disabled user, a stranger, a host, and a partner that has no users and no key.
const BYSTANDERS: [&str; 5] = [
    "sip:eve@ims.mc.example",
    "tel:+15550100",
    "sip:scscf.mc.example",
    "sip:mcptt-pf@other.example",
    "sip:other.example",
];

/// How a request is written.
#[derive(Debug)]
struct Form {
    /// For each part in turn: its Content-Type, and its encoding.
    spellings: Vec<(&'static str, &'static str)>,
    dropped: Option<Index>,
    added: Vec<Index>,
    notes: usize,
    nesting: usize,
    is_compact: bool,
    /// Asserted before the sender's own identity, and after it.
    others: [Vec<&'static str>; 2],
}

fn forms() -> impl Strategy<Value = Form> {
    let spellings = prop::collection::vec((select(&TYPES[..]), select(&ENCODINGS[..])), 4);
    let added = prop::collection::vec(any::<Index>(), 0..3);
    let others = || prop::collection::vec(select(&BYSTANDERS[..]), 0..3);
    let notes = prop_oneof![3 => 0..2_usize, 1 => 26..32_usize];
    (
        spellings,
        prop::option::weighted(0.25, any::<Index>()),
        added,
        notes,
        0..4_usize,
        any::<bool>(),
        [others(), others()],
    )
        .prop_map(|(spellings, dropped, added, notes, nesting, is_compact, others)| Form {
            spellings,
            dropped,
            added,
            notes,
            nesting,
            is_compact,
            others,
        })
}

impl Form {
    /// It adds some of the `extras`.
    fn apply(&self, request: Message, extras: &[(String, String)]) -> Message {
        let mut parts = parts_of(&request);
        if let Some(dropped) = self.dropped.filter(|_| !parts.is_empty()) {
            parts.remove(dropped.index(parts.len()));
        }
        parts.extend(self.added.iter().map(|index| index.get(extras).clone()));
        parts.extend(vec![("text/plain".into(), "note".into()); self.notes]);
        let spell = |(part, (spelling, encoding)): (_, &(&str, &str))| write(part, spelling, encoding);
        let mut written: Vec<_> = parts.iter().zip(self.spellings.iter().cycle()).map(spell).collect();
        for depth in 0..self.nesting.max(usize::from(written.len() > 1)) {
            written = vec![multipart(&format!("cut{depth}"), &written)];
        }
        let own = request.header("P-Asserted-Identity").unwrap();
        let [before, after] = self.others.each_ref().map(|all| all.iter().map(|identity| format!("<{identity}>")));
        let identities: Vec<_> = before.chain([own]).chain(after).collect();
        let request = request.with("P-Asserted-Identity", &identities.join(", "));
        let mut request = carrying(request, written.pop().unwrap_or_default());
        for (name, _) in request.headers.iter_mut().filter(|(name, _)| self.is_compact && name == "Content-Type") {
            *name = "c".into();
        }
        request
    }
}

/// Alice, Bob and the partner have keys. Alice and Pat have alerts standing, and Bob and Pat are affiliated.
fn scene(service: Service, policy: &str) -> (Lab, [Handset; 2]) {
    let site = sharing().partner("other.example").profiles("eve", |profile| profile.enabled = false);
    let mut lab = Lab::of(&site.settings("[location]").settings(policy));
    let [alice, bob] = join(&mut lab, service, ["alice", "bob"]);
    let pat = remote(service, PAT);
    let partner = end(1, &format!("sip:{service}-pf@partner.example"));
    lab.accepted(alice.seal(alice.alert("fire")));
    lab.accepted(partner.seal(pat.affiliate_at_owner("fire", &["one"])));
    lab.accepted(partner.seal(pat.alert("fire")));
    lab.deliver();
    (lab, [alice, bob])
}

/// All that a client may ask outside a dialog.
fn requests_of(device: &Device) -> Vec<Message> {
    let emergency = [("emergency-ind", "true"), ("alert-ind", "true")];
    let sign_out = settings(device, ("request-uri", &device.user)).with("Expires", "0");
    let register = tokens::register(device).with("P-Asserted-Identity", &format!("<{}>", device.identity));
    vec![
        device.alert("fire"),
        device.alert("fire").to(&id("fire")),
        device.cancel("fire"),
        device.report(SCENE),
        device.raise("near:500", Some(SCENE)),
        device.affiliate(&["medics"]),
        device.activate(&[]),
        device.publish(&[]).with("Expires", "0"),
        device.subscribe(&device.user),
        device.call("dave", &emergency),
        device.call_group("fire", &emergency),
        device.invite(&[]),
        sign_out.clone().with_parts(&[]),
        sign_out.clone().with("Expires", "1"),
        sign_out,
        register.clone().with_parts(&[]).with("Expires", "0"),
        register,
    ]
}

fn run<T: std::fmt::Debug>(seed: u64, cases: u32, strategy: impl Strategy<Value = T>, check: impl Fn(T)) {
    // Each case runs in the lab that the one before has left, so a smaller one would prove nothing.
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&strategy, |case| {
        check(case);
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn nothing_unsigned_changes_the_state_of_a_party_that_has_a_key() {
    for (seed, service) in (0..).zip(Service::ALL) {
        for policy in ["", REQUIRED] {
            let (lab, [alice, _]) = scene(service, policy);
            let pat = remote(service, PAT);
            let mut requests = requests_of(&alice);
            requests.extend([pat.cancel("fire"), pat.affiliate_at_owner("fire", &[]), pat.call_group("fire", &[])]);
            requests.extend([pat.subscribe("fire"), from_owner(service, "bob", &[("alert-ind", "true")])]);
            let other_service = Service::ALL.into_iter().find(|other| *other != service).unwrap();
            let copied = Handset::new(&Device::named(other_service, "alice"), lab.now()).protection.upload;
            let signatures = alice.seal(alice.alert("fire")).part("-signed+xml").unwrap();
            let extras = [
                location(service),
                ("application/mikey".into(), copied),
                ("application/mikey".into(), alice.protection.upload.clone()),
                (mcx_protection::SIGNATURES_TYPE.into(), signatures),
            ];
            let before = lab.state_without_refusals();
            let lab = RefCell::new(lab);
            let judged = Cell::new(0);
            run(seed, 600, (select(requests), forms()), |(request, form)| {
                let lab = &mut *lab.borrow_mut();
                let transaction = lab.begin(form.apply(request, &extras));
                assert!(lab.take().is_empty() && lab.state_without_refusals() == before);
                let refusals = lab.responses(transaction).iter().map(Inspect::warning);
                judged.set(
                    judged.get() + refusals.filter(|text| [INTEGRITY, DECRYPTION].contains(&text.as_str())).count(),
                );
            });
            assert!(
                judged.get() > 300,
                "only {} cases were sound enough to be judged by their protection",
                judged.get()
            );
        }
    }
}

#[test]
fn nothing_sensitive_goes_in_clear_to_a_party_that_has_a_key() {
    for (seed, service) in (0..).zip(Service::ALL) {
        let (lab, [alice, bob]) = scene(service, "");
        let carol = Device::named(service, "carol");
        let emergency = [("emergency-ind", "true"), ("alert-ind", "true")];
        let requests = vec![
            carol.alert("fire"),
            carol.alert("bob"),
            carol.alert(POLICE),
            carol.cancel("fire"),
            carol.call("bob", &emergency),
            carol.call_group("fire", &emergency),
            carol.call_group(POLICE, &emergency),
        ];
        let extras = [location(service), ("application/note+xml".into(), location(Mcptt).1)];
        let lab = RefCell::new(lab);
        let protected = Cell::new(0);
        run(seed, 120, (select(requests), forms()), |(request, form)| {
            let lab = &mut *lab.borrow_mut();
            let transaction = lab.begin(form.apply(request, &extras));
            let mut sent = lab.take().0;
            // A call that is declined leaves its news to MESSAGEs.
            for request in sent.clone().iter().filter(|it| it.method() == Some("INVITE")) {
                lab.answer(request, 486);
            }
            sent.extend(lab.deliver().0);
            if lab.responses(transaction).iter().any(|it| it.code() == 200 && it.header("Contact").is_some()) {
                lab.accepted(Dialog::of_caller(&lab.response(transaction)).request("BYE"));
            }
            for message in sent.iter().filter(|it| it.uri() != Some(&carol.identity) && !it.body.is_empty()) {
                // The parts as a reader would decode them.
                let shown = parts_of(message).into_iter().map(|(_, text)| text).collect::<String>();
                assert!([carol.user.as_str(), "4194304"].iter().all(|secret| !shown.contains(secret)), "{shown}");
                for member in [&alice, &bob].into_iter().filter(|it| message.uri() == Some(&it.identity)) {
                    assert!(member.read(message).text("calling-user-id").is_some());
                }
                protected.set(protected.get() + 1);
            }
        });
        assert!(protected.get() > 100, "only {} messages went to parties that have keys", protected.get());
    }
}
