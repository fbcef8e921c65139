//! TCP relays: one that can forget its connections, as a firewall does, and one that ends TLS.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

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
        let port = free_port();
        let counts = Arc::<Counts>::default();
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let shared = counts.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(("127.0.0.1", target)) else { continue };
                let number = shared.connections.fetch_add(1, SeqCst) + 1;
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    let counts = shared.clone();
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

/// Gives a port that takes TLS with the site's `own.pem`, and passes what it carries to `target`.
pub(crate) fn behind_tls(target: u16, site: &Site) -> u16 {
    let anyone = Arc::new(rustls::server::NoClientAuth);
    let port = free_port();
    let settings = Arc::new(mcx_host::tls::server(anyone, &site.path("own.pem"), &site.path("own.key")).unwrap());
    let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
    std::thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let session = rustls::ServerConnection::new(settings.clone()).unwrap();
            std::thread::spawn(move || end_tls(near, session, TcpStream::connect(("127.0.0.1", target))?));
        }
    });
    port
}

fn end_tls(near: TcpStream, session: rustls::ServerConnection, mut far: TcpStream) -> std::io::Result<()> {
    let secure = Arc::new(Mutex::new(rustls::StreamOwned::new(session, near.try_clone()?)));
    let writer = secure.clone();
    let mut reader = far.try_clone()?;
    let mut chunk = [0; 4096];
    std::thread::spawn(move || {
        while let Ok(count @ 1..) = reader.read(&mut chunk) {
            let _ = writer.lock().unwrap().write_all(&chunk[..count]);
        }
    });
    // It waits without the lock, so that the other direction can write.
    while near.peek(&mut [0])? > 0 {
        let mut clear = Vec::new();
        let mut guard = secure.lock().unwrap();
        let rustls::StreamOwned { conn, sock } = &mut *guard;
        conn.complete_io(sock)?;
        let _ = conn.reader().read_to_end(&mut clear);
        drop(guard);
        far.write_all(&clear)?;
    }
    Ok(())
}

fn pass(mut from: TcpStream, mut to: TcpStream, is_remembered: impl Fn() -> bool) {
    let mut chunk = vec![0; 65_536];
    let _ = to.set_nodelay(true);
    while let Ok(count @ 1..) = from.read(&mut chunk) {
        let _ = is_remembered().then(|| to.write_all(&chunk[..count]));
    }
    let _ = is_remembered().then(|| to.shutdown(Shutdown::Write));
}
