//! The SIP core, as a server sees it: it brings requests, and takes all that the server sends.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, Weak};
use std::time::{Duration, Instant};

use crate::prelude::*;

/// The way by which a message came, and by which its response goes.
#[derive(Clone)]
pub(crate) enum Via {
    Udp(Arc<UdpSocket>, SocketAddr),
    Tcp(Arc<TcpStream>),
}

#[derive(Clone)]
pub(crate) struct Arrived {
    pub(crate) message: Message,
    pub(crate) via: Via,
}

impl std::ops::Deref for Arrived {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}

impl Via {
    pub(crate) fn send(&self, bytes: &[u8]) {
        let _ = match self {
            Self::Udp(socket, address) => socket.send_to(bytes, address).map(drop),
            Self::Tcp(stream) => (&**stream).write_all(bytes),
        };
    }

    pub(crate) fn name(&self) -> &str {
        if let Self::Udp(..) = self { "UDP" } else { "TCP" }
    }
}

/// Gives the status with which a request is answered at once, if any.
type Policy = Box<dyn FnMut(&Message) -> Option<u16> + Send>;

struct Shared {
    inbox: Mutex<Vec<Arrived>>,
    changed: Condvar,
    policy: Mutex<Policy>,
    /// The percentage of datagrams that are lost, in each direction.
    loss: AtomicU64,
}

pub(crate) struct Core {
    pub(crate) port: u16,
    socket: Arc<UdpSocket>,
    shared: Arc<Shared>,
}

impl Shared {
    fn loses(&self, via: &Via) -> bool {
        use mcx_host::Environment;
        via.name() == "UDP" && mcx_host::System.random() % 100 < self.loss.load(Relaxed)
    }

    fn take(&self, message: Message, via: Via) {
        if self.loses(&via) {
            return;
        }
        let status = message.method().and_then(|_| self.policy.lock().unwrap()(&message));
        if let Some(status) = status.filter(|_| !self.loses(&via)) {
            via.send(&message.response(status, "Status", "far").to_bytes());
        }
        self.inbox.lock().unwrap().push(Arrived { message, via });
        self.changed.notify_all();
    }
}

fn read_stream(shared: Weak<Shared>, stream: Arc<TcpStream>) {
    let mut buffer = Vec::new();
    let mut chunk = vec![0; 65_536];
    while let (Ok(count @ 1..), Some(shared)) = ((&*stream).read(&mut chunk), shared.upgrade()) {
        buffer.extend_from_slice(&chunk[..count]);
        while let Some((message, length)) = Message::parse_stream(&buffer, 1 << 20).unwrap() {
            buffer.drain(..length);
            shared.take(message, Via::Tcp(stream.clone()));
        }
    }
}

impl Core {
    /// It speaks UDP and TCP, and answers every request but INVITE and ACK with 200.
    pub(crate) fn new() -> Self {
        let core = Self::udp_only();
        let listener = TcpListener::bind(("127.0.0.1", core.port)).unwrap();
        let shared = Arc::downgrade(&core.shared);
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let shared = shared.clone();
                std::thread::spawn(|| read_stream(shared, stream.into()));
            }
        });
        core
    }

    pub(crate) fn udp_only() -> Self {
        let port = free_port();
        let socket = Arc::new(UdpSocket::bind(("127.0.0.1", port)).unwrap());
        let policy: Policy = Box::new(|request| (!matches!(request.method(), Some("INVITE" | "ACK"))).then_some(200));
        let shared = Arc::new(Shared {
            inbox: Mutex::default(),
            changed: Condvar::new(),
            policy: policy.into(),
            loss: 0.into(),
        });
        let reader = socket.clone();
        let weak = Arc::downgrade(&shared);
        std::thread::spawn(move || {
            let mut buffer = vec![0; 65_536];
            while let (Ok((length, from)), Some(shared)) = (reader.recv_from(&mut buffer), weak.upgrade()) {
                shared.take(Message::parse(&buffer[..length]).unwrap(), Via::Udp(reader.clone(), from));
            }
        });
        Self { port, socket, shared }
    }

    pub(crate) fn answer_by(&self, policy: impl FnMut(&Message) -> Option<u16> + Send + 'static) {
        *self.shared.policy.lock().unwrap() = Box::new(policy);
    }

    pub(crate) fn lose(&self, percent: u64) {
        self.shared.loss.store(percent, Relaxed);
    }

    pub(crate) fn udp(&self, port: u16) -> Via {
        Via::Udp(self.socket.clone(), ([127, 0, 0, 1], port).into())
    }

    pub(crate) fn tcp(&self, port: u16) -> Via {
        let stream = Arc::new(TcpStream::connect(("127.0.0.1", port)).unwrap());
        let shared = Arc::downgrade(&self.shared);
        let reader = stream.clone();
        std::thread::spawn(|| read_stream(shared, reader));
        Via::Tcp(stream)
    }

    /// The request with a Via of its own, unless it has one.
    pub(crate) fn stamp(&self, via: &Via, mut request: Message) -> Message {
        static BRANCHES: AtomicU64 = AtomicU64::new(0);
        if request.header("Via").is_none() {
            let value = format!(
                "SIP/2.0/{} 127.0.0.1:{};branch=z9hG4bK{}",
                via.name(),
                self.port,
                BRANCHES.fetch_add(1, Relaxed)
            );
            request.headers.insert(0, mcx_syntax::header("Via", value));
        }
        request
    }

    /// Sends a request once.
    pub(crate) fn send(&self, via: &Via, request: Message) -> Message {
        let request = self.stamp(via, request);
        if !self.shared.loses(via) {
            via.send(&request.to_bytes());
        }
        request
    }

    /// Sends a request, over UDP again and again, until it has a final response or `patience` has passed.
    pub(crate) fn try_request(&self, via: &Via, request: Message, patience: Duration) -> Option<Message> {
        let request = self.send(via, request);
        let start = Instant::now();
        while start.elapsed() < patience {
            match self.wait(Duration::from_millis(500).min(patience), |message| answers(message, &request)) {
                Some(response) => return Some(response.message),
                None if via.name() == "UDP" => drop(self.send(via, request.clone())),
                None => {}
            }
        }
        None
    }

    #[track_caller]
    pub(crate) fn request(&self, via: &Via, request: Message) -> Message {
        self.try_request(via, request, PATIENCE).expect("a response")
    }

    #[track_caller]
    pub(crate) fn response_to(&self, request: &Message) -> Message {
        self.expect(|message| answers(message, request)).message
    }

    fn wait(&self, patience: Duration, wanted: impl Fn(&Message) -> bool) -> Option<Arrived> {
        let inbox = self.shared.inbox.lock().unwrap();
        let mut found = None;
        let lacks_it = |inbox: &mut Vec<Arrived>| {
            found = inbox.iter().position(|arrived| wanted(arrived));
            found.is_none()
        };
        let mut inbox = self.shared.changed.wait_timeout_while(inbox, patience, lacks_it).unwrap().0;
        found.map(|index| inbox.remove(index))
    }

    /// Takes the first message that is wanted.
    #[track_caller]
    pub(crate) fn expect(&self, wanted: impl Fn(&Message) -> bool) -> Arrived {
        let Some(arrived) = self.wait(PATIENCE, wanted) else {
            panic!(
                "the message did not come; these did: {:?}",
                self.drain().iter().take(30).map(|it| &it.start).collect::<Vec<_>>()
            );
        };
        arrived
    }

    #[track_caller]
    pub(crate) fn expect_for(&self, method: &str, device: &Device) -> Arrived {
        self.expect(|message| message.method() == Some(method) && message.uri() == Some(&device.identity))
    }

    /// The notification, and not the receipt, whose alert-ind is `stands`.
    #[track_caller]
    pub(crate) fn told(&self, device: &Device, stands: bool) -> Arrived {
        self.expect(|it| {
            it.uri() == Some(&device.identity)
                && it.flag("alert-ind") == Some(stands)
                && it.flag("alert-ind-rcvd").is_none()
        })
    }

    /// The next message to the device that names this originator.
    #[track_caller]
    pub(crate) fn heard_from(&self, device: &Device, originator: &Device) -> Arrived {
        self.expect(|it| {
            it.uri() == Some(&device.identity) && it.text("calling-user-id").as_ref() == Some(&originator.user)
        })
    }

    /// All that has come and was not taken.
    pub(crate) fn drain(&self) -> Vec<Arrived> {
        std::mem::take(&mut self.shared.inbox.lock().unwrap())
    }
}

fn answers(message: &Message, request: &Message) -> bool {
    message.status().is_some_and(|status| status >= 200)
        && ["Call-ID", "CSeq"].iter().all(|name| message.header(name) == request.header(name))
}
