//! A TCP relay that can forget its connections, as a firewall does.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::prelude::*;

#[derive(Default)]
struct Counts {
    connections: AtomicUsize,
    /// The connections up to this one pass nothing more.
    forgotten: AtomicUsize,
}

pub(crate) struct Relay {
    pub(crate) port: u16,
    counts: Arc<Counts>,
}

impl Relay {
    pub(crate) fn to(target: u16) -> Self {
        let (port, counts) = (free_port(), Arc::<Counts>::default());
        let (listener, shared) = (TcpListener::bind(("127.0.0.1", port)).unwrap(), counts.clone());
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(("127.0.0.1", target)) else { continue };
                let number = shared.connections.fetch_add(1, SeqCst) + 1;
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (from, to, counts) = (from.try_clone().unwrap(), to.try_clone().unwrap(), shared.clone());
                    std::thread::spawn(move || pass(from, to, || number > counts.forgotten.load(SeqCst)));
                }
            }
        });
        Self { port, counts }
    }

    /// Neither end hears anything more on the connections that are open, not even their close. New ones work.
    pub(crate) fn forget(&self) {
        self.counts.forgotten.store(self.connections(), SeqCst);
    }

    /// How many it has taken.
    pub(crate) fn connections(&self) -> usize {
        self.counts.connections.load(SeqCst)
    }
}

fn pass(mut from: TcpStream, mut to: TcpStream, is_remembered: impl Fn() -> bool) {
    let (mut chunk, _) = (vec![0; 65_536], to.set_nodelay(true));
    while let Ok(count @ 1..) = from.read(&mut chunk) {
        let _ = is_remembered().then(|| to.write_all(&chunk[..count]));
    }
    let _ = is_remembered().then(|| to.shutdown(Shutdown::Write));
}
