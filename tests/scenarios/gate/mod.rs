//! The trust gate: each method, in and out of a dialog, from each kind of party, about each kind of subject.
//!
//! `table.txt` has the rows and explains them. A run reports every row that fails.

mod request;
mod scene;

use request::{UNCHECKED, Words, element, sent_by};
use scene::Scene;

use crate::prelude::*;

/// What came of one request.
struct Observed {
    response: Option<Message>,
    sent: Traffic,
    /// It changed the store, or sent something.
    has_effect: bool,
}

impl Observed {
    fn of(scene: &mut Scene, party: &str, request: Message) -> Self {
        let before = scene.lab.state_without_refusals();
        let (request, origin) = sent_by(scene.service, party, request);
        scene.lab.origin = origin;
        let transaction = scene.lab.begin(request);
        let sent = scene.settle();
        let response = scene.lab.responses(transaction).iter().find(|response| response.code() >= 200).cloned();
        Self { has_effect: !sent.is_empty() || scene.lab.state_without_refusals() != before, response, sent }
    }

    /// In the table's words.
    fn outcome(&self) -> String {
        match (self.response.as_ref().map(Inspect::code), self.has_effect) {
            (None, true) => "taken".into(),
            (None, false) => "dropped".into(),
            (Some(200), true) => "200".into(),
            (Some(200), false) => "idle".into(),
            (Some(status), true) => format!("{status} that left something behind"),
            (Some(status), false) => status.to_string(),
        }
    }

    /// Whether a request with all of `content` went to a Request-URI that holds `recipient`.
    fn has_sent(&self, recipient: &str, content: &str) -> bool {
        let holds = |sent: &Sent, word: &str| match word.strip_prefix("method=") {
            Some(method) => sent.method() == Some(method),
            None => {
                let (name, text) = element(word).expect(word);
                sent.elements(name).iter().any(|found| found.children.first().unwrap_or(found).text == text)
            }
        };
        let mut theirs = self.sent.iter().filter(|sent| sent.uri().unwrap().contains(recipient));
        theirs.any(|sent| content.split(',').all(|word| holds(sent, word)))
    }

    /// How it differs from what a row expects.
    fn fault(&self, outcomes: &str, passed_on: &[&str]) -> Option<String> {
        let outcome = self.outcome();
        if !outcomes.split('|').any(|allowed| allowed == outcome) {
            let warning = self.response.as_ref().map(Inspect::warning).unwrap_or_default();
            return Some(format!("expected {outcomes}, got {outcome} {warning:?}; sent to {:?}", self.sent.names()));
        }
        if self.sent.iter().any(|sent| String::from_utf8_lossy(&sent.to_bytes()).contains(UNCHECKED)) {
            return Some("an unchecked header, part or token was passed on".into());
        }
        passed_on.iter().filter(|_| outcome == "200").find_map(|check| match check.split_at(1) {
            ("-", content) => self.has_sent("", content).then(|| format!("{content} was passed on")),
            ("+", wanted) => {
                let (recipient, content) = wanted.split_once(':').expect(check);
                (!self.has_sent(recipient, content)).then(|| format!("{recipient} was not sent {content}"))
            }
            _ => panic!("{check} is no check"),
        })
    }
}

struct Run {
    scene: Scene,
    /// The scene is as it began, so the next row can use it.
    is_untouched: bool,
    /// The section's other parties, each with its outcome.
    impostors: Vec<(&'static str, &'static str)>,
    requests: usize,
    faults: Vec<String>,
}

impl Run {
    fn line(&mut self, number: usize, line: &'static str) {
        let words: Vec<_> = line.split_whitespace().collect();
        match words[..] {
            ["##", ..] => self.impostors.clear(),
            [] | ["#", ..] => {}
            ["instead", ref parties @ .., outcome] => self.impostors.extend(parties.iter().map(|it| (*it, outcome))),
            ["then", ref row @ ..] => self.send(number, row, None),
            ["*", ref row @ ..] => {
                for impostor in self.impostors.clone().into_iter().map(Some).chain([None]) {
                    self.reset();
                    self.send(number, row, impostor);
                }
            }
            _ => {
                self.reset();
                self.send(number, &words, None);
            }
        }
    }

    fn reset(&mut self) {
        if !std::mem::replace(&mut self.is_untouched, true) {
            self.scene = Scene::new(self.scene.service);
        }
    }

    fn send(&mut self, number: usize, row: &[&str], impostor: Option<(&str, &str)>) {
        let halves: Vec<_> = row.split(|word| *word == "=>").collect();
        let [[sender, method, target, content @ ..], [outcome, passed_on @ ..]] = halves[..] else {
            panic!("line {number} is no row");
        };
        let (party, outcome) = impostor.unwrap_or((sender, outcome));
        let request = Words { sender, method, target, content }.request(&mut self.scene);
        let observed = Observed::of(&mut self.scene, party, request);
        self.is_untouched &= !observed.has_effect;
        self.requests += 1;
        if let Some(fault) = observed.fault(outcome, passed_on) {
            self.faults.push(format!("table.txt:{number}: {party} {}: {fault}", halves[0][1..].join(" ")));
        }
    }
}

fn every_row_holds(service: Service) {
    let mut run =
        Run { scene: Scene::new(service), is_untouched: true, impostors: Vec::new(), requests: 0, faults: Vec::new() };
    for (line, number) in include_str!("table.txt").lines().zip(1..) {
        run.line(number, line);
    }
    println!("{} requests", run.requests);
    assert!(run.faults.is_empty(), "{} of {} failed:\n{}", run.faults.len(), run.requests, run.faults.join("\n"));
}

#[test]
fn every_row_holds_for_mcptt() {
    every_row_holds(Mcptt);
}

#[test]
fn every_row_holds_for_mcdata() {
    every_row_holds(Mcdata);
}

#[test]
fn every_row_holds_for_mcvideo() {
    every_row_holds(Service::Mcvideo);
}
