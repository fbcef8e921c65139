//! A DNS server of the test's own.

use std::net::UdpSocket;
use std::sync::{Arc, Mutex};

use hickory_resolver::proto::op::{Message, OpCode};
use hickory_resolver::proto::rr::rdata::{A, NAPTR, SRV};
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};

use crate::prelude::free_port;

/// A NAPTR query for this name gets no response.
pub(crate) const DEAF_TO_NAPTR: &str = "deaf.test";

pub(crate) struct Dns {
    port: u16,
    /// With none, it is silent.
    zone: Arc<Mutex<Option<Vec<Record>>>>,
}

fn name(text: &str) -> Name {
    Name::from_ascii(format!("{text}.")).unwrap()
}

/// For 127.0.0.`last`.
pub(crate) fn address(owner: &str, last: u8) -> Record {
    Record::from_rdata(name(owner), 1, RData::A(A::new(127, 0, 0, last)))
}

pub(crate) fn service(owner: &str, priority: u16, target: &str, port: u16) -> Record {
    Record::from_rdata(name(owner), 1, RData::SRV(SRV::new(priority, 0, port, name(target))))
}

pub(crate) fn pointer(owner: &str, order: u16, service: &str, target: &str) -> Record {
    let data = NAPTR::new(order, 0, (*b"s").into(), service.as_bytes().into(), [].into(), name(target));
    Record::from_rdata(name(owner), 1, RData::NAPTR(data))
}

impl Dns {
    pub(crate) fn with(records: Vec<Record>) -> Self {
        let port = free_port();
        let zone = Arc::new(Mutex::new(Some(records)));
        let socket = UdpSocket::bind(("127.0.0.1", port)).unwrap();
        let shared = Arc::downgrade(&zone);
        std::thread::spawn(move || {
            let mut buffer = [0; 1500];
            while let (Ok((length, from)), Some(zone)) = (socket.recv_from(&mut buffer), shared.upgrade()) {
                let Some(records) = zone.lock().unwrap().clone() else { continue };
                let asked = Message::from_vec(&buffer[..length]).unwrap();
                let mut response = Message::response(asked.metadata.id, OpCode::Query);
                let query = &asked.queries[0];
                if query.query_type() == RecordType::NAPTR && *query.name() == name(DEAF_TO_NAPTR) {
                    continue;
                }
                let is_wanted = |it: &Record| it.name == *query.name() && it.record_type() == query.query_type();
                response.add_query(query.clone()).add_answers(records.into_iter().filter(is_wanted));
                socket.send_to(&response.to_vec().unwrap(), from).unwrap();
            }
        });
        Self { port, zone }
    }

    pub(crate) fn serve(&self, records: Option<Vec<Record>>) {
        *self.zone.lock().unwrap() = records;
    }

    /// The table that points a site at it.
    pub(crate) fn settings(&self) -> String {
        format!("[dns]\nservers = [\"127.0.0.1:{}\"]", self.port)
    }
}
