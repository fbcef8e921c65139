//! New alerts and cancellations from many originators, and radios that come back. Each is followed to every member.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use mcx_testkit::{Edit, Message};

use crate::Sample;
use crate::load::{Heard, Load, Run, SILENCE, user};
use crate::radios::Notification;
use crate::servers::{Shape, groups};

/// The most in a group, and one more in every other, so that some groups raise an alert while others cancel one.
const STANDING: usize = 3;

/// When the next request goes.
#[derive(Clone, Copy)]
pub(crate) enum Pace {
    /// As soon as fewer than so many are on their way.
    AtOnce(usize),
    /// So as to make this many notifications a second.
    Rate(f64),
}

struct Group {
    members: Range<usize>,
    /// The originators of its alerts, oldest first.
    standing: VecDeque<usize>,
    raised: usize,
}

/// An alert or a cancellation that has not reached everyone.
struct Flight {
    since: Instant,
    group: usize,
    has_heard: Vec<bool>,
    waiting: usize,
}

pub(crate) struct Traffic {
    port: u16,
    groups: Vec<Group>,
    /// By originator, and whether it is an alert.
    flights: HashMap<(usize, bool), Flight>,
    /// How many late alerts each radio that has come back is still owed.
    returns: HashMap<usize, usize>,
    unanswered: usize,
    turn: usize,
}

/// Tells the script whom to send to, since it knows no group. mcx takes no notice of this.
fn with_audience(request: Message, first: usize, count: usize, step: usize, stands: bool) -> Message {
    request.with("X-Audience", &format!("{first},{count},{step},{}", u8::from(stands)))
}

impl Traffic {
    pub(crate) fn new(port: u16, shapes: &[Shape]) -> Self {
        let groups = groups(shapes).map(|members| Group { members, standing: VecDeque::new(), raised: 0 }).collect();
        Self { port, groups, flights: HashMap::new(), returns: HashMap::new(), unanswered: 0, turn: 0 }
    }

    /// Until each group has its standing alerts, and has had a cancellation.
    pub(crate) fn warm_up(&mut self, load: &mut Load, pace: Pace) {
        while self.turn < (STANDING + 2) * self.groups.len() {
            self.run(load, pace, Duration::from_millis(100), 0.0);
        }
    }

    /// Sends for `length`, and waits until all have heard. So many silent radios come back each second, and as many
    /// others fall silent.
    pub(crate) fn run(&mut self, load: &mut Load, pace: Pace, length: Duration, return_rate: f64) -> Run {
        let start = Instant::now();
        let mut count = 0;
        let mut returned = 0;
        let mut milliseconds = Vec::new();
        let mut last_heard = start;
        while start.elapsed() < length || !(self.flights.is_empty() && self.returns.is_empty() && self.unanswered == 0)
        {
            while start.elapsed() < length
                && match pace {
                    Pace::AtOnce(most) => self.flights.len() < most,
                    Pace::Rate(rate) => (count as f64) < rate * start.elapsed().as_secs_f64(),
                }
            {
                count += self.send_next(load);
            }
            if start.elapsed() < length && f64::from(returned) < return_rate * start.elapsed().as_secs_f64() {
                count += self.bring_one_back(load);
                returned += 1;
            }
            let has_arrived = load.poll(Duration::from_millis(1), |heard| match heard {
                Heard::Response { is_ok } => {
                    assert!(is_ok, "void: a request was refused");
                    self.unanswered -= 1;
                }
                Heard::Request(notification) => milliseconds.extend(self.hear(notification)),
            });
            last_heard = if has_arrived { Instant::now() } else { last_heard };
            assert!(
                last_heard.elapsed() < SILENCE && start.elapsed() < length + 3 * SILENCE,
                "void: {} requests have not reached everyone",
                self.flights.len() + self.returns.len()
            );
        }
        Run { count, seconds: start.elapsed().as_secs_f64(), milliseconds: Sample(milliseconds) }
    }

    /// The groups take turns, in an order that mixes their sizes. Gives how many are to hear of it.
    fn send_next(&mut self, load: &mut Load) -> usize {
        const STRIDE: usize = 7919;
        let index = self.turn * STRIDE % self.groups.len();
        let group = &mut self.groups[index];
        let name = format!("g{index}");
        let ended = group.standing.front().copied().filter(|_| group.standing.len() >= STANDING + index % 2);
        let originator = ended.unwrap_or(group.members.start + group.raised % group.members.len());
        let request = if ended.is_some() {
            group.standing.pop_front();
            user(originator).cancel(&name)
        } else {
            group.standing.push_back(originator);
            group.raised += 1;
            user(originator).alert(&name)
        };
        let size = group.members.len();
        load.send_once(with_audience(request, group.members.start, size, 1, ended.is_none()), self.port);
        let flight = Flight { since: Instant::now(), group: index, has_heard: vec![false; size], waiting: size };
        assert!(self.flights.insert((originator, ended.is_none()), flight).is_none(), "void: the server is far behind");
        self.turn += 1;
        self.unanswered += 1;
        size
    }

    /// The core reports its REGISTER. Gives how many alerts it is to hear, which one of its own is not.
    fn bring_one_back(&mut self, load: &mut Load) -> usize {
        let silent = &mut load.radios.silent;
        let Some(back) = silent.iter().copied().min() else { return 0 };
        let users = self.groups.last().map_or(0, |group| group.members.end);
        silent.insert((1..).map(|step| (back + users / 2 + step) % users).find(|it| !silent.contains(it)).unwrap());
        silent.remove(&back);
        let group = self.groups.iter().find(|group| group.members.contains(&back)).unwrap();
        let count = group.standing.iter().filter(|originator| **originator != back).count();
        let register = user(back).request("REGISTER", &[]).with("From", "<sip:core@ims.mc.example>;tag=1");
        let register = register.with("To", &format!("<{}>", user(back).identity)).with("Expires", "3600");
        load.send_once(with_audience(register, back, count, 0, true), self.port);
        // One of them may be cancelled before its turn.
        self.returns.extend((count > 1).then_some((back, count - 1)));
        self.unanswered += 1;
        count
    }

    /// The milliseconds since an alert or a cancellation went, if this is its last member.
    fn hear(&mut self, notification: Notification) -> Option<f64> {
        let member = notification.user;
        let stands = notification.stands();
        if let Some(owed) = self.returns.get_mut(&member).filter(|_| stands) {
            *owed -= 1;
            self.returns.retain(|_, owed| *owed > 0);
        }
        let key = (notification.originator().unwrap_or(member), stands);
        let flight = self.flights.get_mut(&key)?;
        let place = member - self.groups[flight.group].members.start;
        flight.waiting -= usize::from(!std::mem::replace(&mut flight.has_heard[place], true));
        (flight.waiting == 0).then(|| self.flights.remove(&key))?.map(|it| it.since.elapsed().as_secs_f64() * 1000.0)
    }
}
