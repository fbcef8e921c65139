//! The load generator and the sink, in one thread that parses no more than it must.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use mcx_testkit::{Device, Edit, Message, Service};

use crate::Sample;
use crate::keys::Handset;
use crate::process::{eventually, free_port};
use crate::radios::{Notification, Radios};
use crate::servers::{Shape, groups};

/// With nothing heard for this long, something was lost, and the run is void.
pub(crate) const SILENCE: Duration = Duration::from_secs(10);
const T1: Duration = Duration::from_millis(500);
const PACE: Duration = Duration::from_millis(10);
const UNIQUE: &str = "################";

pub(crate) struct Run {
    /// Of notifications, with the originator's receipt; or of relayed requests.
    pub(crate) count: usize,
    pub(crate) seconds: f64,
    /// From each alert to its last member.
    pub(crate) milliseconds: Sample,
}

/// A request, and where its Call-ID and its branch must be made new.
struct Template(Vec<u8>, Vec<usize>);

impl Template {
    fn new(request: Message, port: u16) -> Self {
        let via = format!("SIP/2.0/UDP 127.0.0.1:{port};branch=z9hG4bK{UNIQUE}");
        let bytes = request.with("Call-ID", UNIQUE).with("Via", &via).to_bytes();
        let places = memchr::memmem::find_iter(&bytes, UNIQUE).collect();
        Self(bytes, places)
    }

    fn renew(&mut self) -> &[u8] {
        static SENT: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        let number = SENT.fetch_add(1, Relaxed);
        for &at in self.1.iter() {
            let _ = write!(&mut self.0[at..], "{number:016x}");
        }
        &self.0
    }
}

pub(crate) fn user(number: usize) -> Device {
    Device::named(Service::Mcptt, &format!("u{number}"))
}

fn affiliations(shapes: &[Shape]) -> impl Iterator<Item = Message> {
    let of_group = |(index, members): (usize, std::ops::Range<usize>)| {
        members.map(move |number| user(number).affiliate(&[&format!("g{index}")]))
    };
    groups(shapes).enumerate().flat_map(of_group)
}

pub(crate) enum Heard<'a> {
    Request(Notification<'a>),
    Response { is_ok: bool },
}

pub(crate) struct Load {
    port: u16,
    socket: UdpSocket,
    listener: TcpListener,
    /// Each with its number, and what it has given of a request.
    streams: Vec<(usize, TcpStream, Vec<u8>)>,
    accepted: usize,
    pub(crate) radios: Radios,
    chunk: Vec<u8>,
    /// The first notification of a cancellation, and the first of an alert.
    specimens: [Vec<u8>; 2],
    /// The latest.
    response: Vec<u8>,
    /// By user. While there are any, alerts are protected.
    pub(crate) handsets: Vec<Handset>,
}

/// Requests that went all at once, from a socket of their own.
pub(crate) struct Burst(UdpSocket, usize);

impl Burst {
    /// Waits for the final response to each.
    pub(crate) fn refusals(self) -> usize {
        let mut response = [0; 4000];
        self.0.set_read_timeout(Some(SILENCE)).unwrap();
        let statuses = std::iter::repeat_with(|| self.0.recv(&mut response).map(|_| response[8]).expect("a response"));
        statuses.filter(|class| *class != b'1').take(self.1).filter(|class| *class != b'2').count()
    }
}

impl Load {
    pub(crate) fn new() -> Self {
        let port = free_port();
        let socket = UdpSocket::bind(("127.0.0.1", port)).unwrap();
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        socket.set_nonblocking(true).unwrap();
        Self {
            port,
            socket,
            listener,
            streams: Vec::new(),
            chunk: vec![0; 1 << 18],
            specimens: Default::default(),
            accepted: 0,
            radios: Radios::default(),
            response: Vec::new(),
            handsets: Vec::new(),
        }
    }

    pub(crate) fn hop(&self) -> String {
        format!("sip:127.0.0.1:{};transport=tcp", self.port)
    }

    /// The headers of a notification that its sender's SIP stack did not add, and the length of its body.
    pub(crate) fn specimen(&self, stands: bool) -> (String, usize) {
        let message = Message::parse(&self.specimens[usize::from(stands)]).unwrap();
        let own = message
            .headers
            .iter()
            .filter(|(name, _)| ["P-", "Accept-", "Content-Type"].iter().any(|start| name.starts_with(start)));
        (
            own.map(|(name, value)| format!("{name}: {}\r\n", String::from_utf8_lossy(value))).collect(),
            message.body.len(),
        )
    }

    pub(crate) fn await_server(&self, port: u16) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mut options = Template::new(user(0).request("OPTIONS", &[]), socket.local_addr().unwrap().port());
        socket.set_read_timeout(Some(Duration::from_millis(5))).unwrap();
        eventually("the server to start", || {
            socket.send_to(options.renew(), ("127.0.0.1", port)).and_then(|_| socket.recv(&mut [0; 2000])).ok()
        });
    }

    fn send(&self, template: &mut Template, port: u16) {
        self.socket.send_to(template.renew(), ("127.0.0.1", port)).unwrap();
    }

    pub(crate) fn send_once(&self, request: Message, port: u16) {
        self.send(&mut Template::new(request, self.port), port);
    }

    pub(crate) fn burst(&self, port: u16, requests: impl Iterator<Item = Message>) -> Burst {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mut all: Vec<_> = requests.map(|it| Template::new(it, socket.local_addr().unwrap().port())).collect();
        for request in all.iter_mut() {
            let _ = socket.send_to(request.renew(), ("127.0.0.1", port)).unwrap();
        }
        Burst(socket, all.len())
    }

    /// Takes what arrives within `timeout`. False if nothing did.
    pub(crate) fn poll(&mut self, timeout: Duration, mut hear: impl FnMut(Heard)) -> bool {
        let descriptors = [self.socket.as_raw_fd(), self.listener.as_raw_fd()]
            .into_iter()
            .chain(self.streams.iter().map(|(_, stream, _)| stream.as_raw_fd()));
        let mut watched: Vec<_> = descriptors.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }).collect();
        // SAFETY: the pointer and the length are the vector's.
        let ready = unsafe { libc::poll(watched.as_mut_ptr(), watched.len() as _, timeout.as_millis() as _) };
        let mut is_ready = watched.iter().map(|watched| watched.revents != 0);
        let mut out = Vec::new();
        let has_datagrams = is_ready.next() == Some(true);
        let has_caller = is_ready.next() == Some(true);
        while has_datagrams && let Ok((length, from)) = self.socket.recv_from(&mut self.chunk) {
            if self.chunk.starts_with(b"SIP/2.0") {
                self.chunk[..length].clone_into(&mut self.response);
                hear(Heard::Response { is_ok: self.chunk[8] == b'2' });
            } else if Notification::read(&self.chunk[..length], &mut out).is_some() {
                self.socket.send_to(&std::mem::take(&mut out), from).unwrap();
            }
        }
        self.streams.retain_mut(|(number, stream, buffer)| {
            let count =
                if is_ready.next() == Some(true) { stream.read(&mut self.chunk).unwrap_or(0) } else { return true };
            buffer.extend_from_slice(&self.chunk[..count]);
            let mut taken = 0;
            while let Some(notification) = self.radios.take(&buffer[taken..], *number, &mut out) {
                if self.specimens.iter().any(Vec::is_empty) && notification.originator().is_some() {
                    notification.bytes.clone_into(&mut self.specimens[usize::from(notification.stands())]);
                }
                hear(Heard::Request(notification));
                taken += notification.bytes.len();
            }
            buffer.drain(..taken);
            stream.write_all(&std::mem::take(&mut out)).is_ok() && count > 0
        });
        if has_caller {
            let (stream, _) = self.listener.accept().unwrap();
            stream.set_nodelay(true).unwrap();
            self.accepted += 1;
            self.streams.push((self.accepted, stream, Vec::new()));
        }
        let now = Instant::now();
        let due: Vec<_> = std::iter::from_fn(|| self.radios.due(now)).collect();
        for (number, stream, _) in &mut self.streams {
            for (_, response) in due.iter().filter(|(own, _)| own == number) {
                out.extend_from_slice(response);
            }
            let _ = stream.write_all(&std::mem::take(&mut out));
        }
        ready > 0
    }

    /// Passes the user of each request to `overhear`.
    pub(crate) fn listen_while(&mut self, goes_on: impl Fn() -> bool, mut overhear: impl FnMut(usize)) {
        while goes_on() {
            let hear = |heard: Heard| {
                if let Heard::Request(it) = heard {
                    overhear(it.user)
                }
            };
            assert!(self.poll(SILENCE, hear), "void: a notification was lost");
        }
    }

    /// Keeps 32 requests in flight, for as long as `next` gives any. All must get a 200.
    fn exchange(&mut self, port: u16, mut next: impl FnMut() -> Option<Vec<u8>>) -> Run {
        let start = Instant::now();
        let mut sent = 0;
        let mut count = 0;
        loop {
            while sent < count + 32
                && let Some(request) = next()
            {
                self.socket.send_to(&request, ("127.0.0.1", port)).unwrap();
                sent += 1;
            }
            if count == sent {
                return Run { count, seconds: start.elapsed().as_secs_f64(), milliseconds: Sample::default() };
            }
            assert!(
                self.poll(SILENCE, |heard| count += usize::from(matches!(heard, Heard::Response { is_ok: true }))),
                "void: a request was lost or refused"
            );
        }
    }

    /// Affiliates every user, and gives how many that was a second.
    pub(crate) fn affiliate(&mut self, port: u16, shapes: &[Shape]) -> f64 {
        let run = self.requests(port, affiliations(shapes));
        run.count as f64 / run.seconds
    }

    /// Sends one alert, and waits until all of its group of this size have been told.
    pub(crate) fn alert_once(&mut self, port: u16, originator: usize, shape: Shape) {
        self.tell(port, user(originator).alert(&format!("g{}", originator / shape.size)), shape.size);
    }

    /// Sends one request, and waits for its 200 and until this many users have been told.
    pub(crate) fn tell(&mut self, port: u16, request: Message, count: usize) -> Message {
        self.send_once(request, port);
        let mut told = std::collections::HashSet::new();
        let mut is_accepted = false;
        while told.len() < count || !is_accepted {
            let has_arrived = self.poll(SILENCE, |heard| match heard {
                Heard::Request(notification) => _ = told.insert(notification.user),
                Heard::Response { is_ok } => is_accepted |= is_ok,
            });
            assert!(has_arrived, "void: an alert was lost or refused");
        }
        Message::parse(&self.response).unwrap()
    }

    /// Answers whatever is still on its way.
    pub(crate) fn drain(&mut self) {
        while self.poll(T1, |_| {}) {}
    }

    /// Sends one request, and waits for its 200.
    pub(crate) fn request(&mut self, port: u16, request: Message) {
        self.requests(port, [request].into_iter());
    }

    /// Likewise for many.
    pub(crate) fn requests(&mut self, port: u16, mut requests: impl Iterator<Item = Message>) -> Run {
        let own = self.port;
        self.exchange(port, || requests.next().map(|request| Template::new(request, own).renew().to_vec()))
    }

    /// MESSAGEs that are not mcx's, which the server relays back here.
    pub(crate) fn others(&mut self, port: u16, length: Duration) -> Run {
        let message = user(0)
            .request("MESSAGE", &[("text/plain".into(), "x".repeat(200))])
            .to(&format!("sip:u0@127.0.0.1:{}", self.port));
        let mut template = Template::new(message, self.port);
        let start = Instant::now();
        self.exchange(port, || (start.elapsed() < length).then(|| template.renew().to_vec()))
    }

    /// Each group's first user alerts in turn, `at_once` at a time, for `length` and at least once in each group.
    pub(crate) fn alerts(&mut self, ports: &[u16], shape: Shape, at_once: usize, length: Duration) -> Run {
        let start = Instant::now();
        let goes_on = |sent| sent < shape.groups || start.elapsed() < length;
        self.alerts_apart(ports, shape, (at_once, Duration::ZERO), goes_on, |_| {})
    }

    /// The times of alerts that go one at a time, at most 100 a second.
    pub(crate) fn paced(&mut self, port: u16, shape: Shape, length: Duration) -> Sample {
        let start = Instant::now();
        let goes_on = |sent| sent < shape.groups || start.elapsed() < length;
        self.alerts_apart(&[port], shape, (1, PACE), goes_on, |_| {}).milliseconds
    }

    /// The same, and the user of each request that is none of theirs goes to `overhear`.
    pub(crate) fn paced_while(
        &mut self,
        port: u16,
        shape: Shape,
        goes_on: impl Fn() -> bool,
        overhear: impl FnMut(usize),
    ) -> Sample {
        let start = Instant::now();
        let goes_on = |_| {
            assert!(start.elapsed() < 3 * SILENCE, "void: a notification was lost");
            goes_on()
        };
        self.alerts_apart(&[port], shape, (1, PACE), goes_on, overhear).milliseconds
    }

    fn alerts_apart(
        &mut self,
        ports: &[u16],
        shape: Shape,
        (at_once, gap): (usize, Duration),
        goes_on: impl Fn(usize) -> bool,
        mut overhear: impl FnMut(usize),
    ) -> Run {
        let alert = |group: usize| {
            let alert = user(group * shape.size).alert(&format!("g{group}"));
            Template::new(self.handsets.get(group * shape.size).iter().fold(alert, |it, by| by.seal(it)), self.port)
        };
        let mut templates: Vec<_> = (0..shape.groups).map(alert).collect();
        // For each group, when its alert went and how many have yet to hear; for each user, whether they have.
        let mut flights = vec![(Instant::now(), 0); shape.groups];
        let mut has_heard = vec![true; shape.users()];
        let start = Instant::now();
        let mut sent = 0;
        let mut accepted = 0;
        let mut milliseconds = Vec::new();
        let mut last_sent = start - gap;
        let mut last_heard = start;
        loop {
            while goes_on(sent)
                && sent < milliseconds.len() + at_once
                && flights[sent % shape.groups].1 == 0
                && last_sent.elapsed() >= gap
            {
                let group = sent % shape.groups;
                has_heard[group * shape.size..][..shape.size].fill(false);
                last_sent = Instant::now();
                flights[group] = (last_sent, shape.size);
                self.send(&mut templates[group], ports[group % ports.len()]);
                sent += 1;
            }
            // As a client would, since the kernel drops what a flooded server has not read.
            if at_once == 1 && accepted < sent && last_sent.elapsed() > T1 {
                let group = (sent - 1) % shape.groups;
                self.socket.send_to(&templates[group].0, ("127.0.0.1", ports[group % ports.len()])).unwrap();
                last_sent = Instant::now();
            }
            if !goes_on(sent) && milliseconds.len() == sent && accepted >= sent {
                return Run {
                    count: sent * shape.size,
                    seconds: start.elapsed().as_secs_f64(),
                    milliseconds: Sample(milliseconds),
                };
            }
            let has_arrived =
                self.poll(Duration::from_millis(if gap.is_zero() { 100 } else { 1 }), |heard| match heard {
                    Heard::Response { is_ok } => accepted += usize::from(is_ok),
                    Heard::Request(Notification { user, .. }) if user >= shape.users() => overhear(user),
                    Heard::Request(Notification { user, .. }) if !std::mem::replace(&mut has_heard[user], true) => {
                        let (since, waiting) = &mut flights[user / shape.size];
                        *waiting -= 1;
                        if *waiting == 0 {
                            milliseconds.push(since.elapsed().as_secs_f64() * 1000.0);
                        }
                    }
                    Heard::Request(_) => {}
                });
            last_heard = if has_arrived { Instant::now() } else { last_heard };
            assert!(
                last_heard.elapsed() < SILENCE,
                "void: of {sent} alerts, {accepted} were accepted and {} reached all",
                milliseconds.len()
            );
        }
    }
}

/// Runs `work` while another thread repeats `chore`. The thread stops even if `work` panics.
pub(crate) fn beside<T>(mut chore: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                chore();
            }
        });
        let result = catch_unwind(AssertUnwindSafe(work));
        is_done.store(true, Relaxed);
        result.unwrap_or_else(|panic| resume_unwind(panic))
    })
}

/// Sends affiliations at up to `rate` a second while `work` lasts, and gives the rate that it reached.
pub(crate) fn while_flooding<T>(port: u16, shape: Shape, rate: f64, work: impl FnOnce() -> T) -> (T, f64) {
    while_sending(port, affiliations(&[shape]), rate, work)
}

/// The same, with these requests in turn.
pub(crate) fn while_sending<T>(
    port: u16,
    requests: impl Iterator<Item = Message>,
    rate: f64,
    work: impl FnOnce() -> T,
) -> (T, f64) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut templates: Vec<_> = requests.map(|it| Template::new(it, socket.local_addr().unwrap().port())).collect();
    let count = templates.len();
    let start = Instant::now();
    let mut sent = 0;
    let flood = || {
        if (sent as f64) < rate * start.elapsed().as_secs_f64() {
            socket.send_to(templates[sent % count].renew(), ("127.0.0.1", port)).unwrap();
            sent += 1;
        } else {
            std::thread::sleep(Duration::from_micros(200));
        }
    };
    let result = beside(flood, || {
        std::thread::sleep(Duration::from_secs(1));
        work()
    });
    (result, sent as f64 / start.elapsed().as_secs_f64())
}
