//! Where the edge's responses go, and come from (RFC 3261, 18; RFC 3581).

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};

use crate::prelude::*;

fn socket(address: &str) -> UdpSocket {
    let socket = UdpSocket::bind((address, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn alert(via: &str) -> Vec<u8> {
    Device::named(Mcptt, "alice").alert("fire").with("Via", &format!("SIP/2.0/{via};branch=z9hG4bK1")).to_bytes()
}

fn receive(socket: &UdpSocket) -> (Message, SocketAddr) {
    let mut buffer = vec![0; 65_536];
    let (length, from) = socket.recv_from(&mut buffer).unwrap();
    (Message::parse(&buffer[..length]).unwrap(), from)
}

fn listening_on(listeners: &[&str]) -> Server {
    Server::behind(Core::new().into(), Host::Edge, site(), &format!("listen = {listeners:?}"))
}

/// 18.2.2, and RFC 3581, 4.
#[test]
fn a_response_goes_to_the_port_of_sent_by_unless_rport_asks_for_the_source() {
    let server = Server::start(Host::Edge, site());
    let [source, named, far] = ["127.0.0.1", "127.0.0.1", "127.0.0.2"].map(socket);
    let [source_port, port, far_port] = [&source, &named, &far].map(|socket| socket.local_addr().unwrap().port());
    for (via, expected, noted) in [
        (format!("127.0.0.1:{port}"), &named, String::new()),
        (format!("handset.invalid:{port}"), &named, ";received=127.0.0.1".into()),
        (format!("127.0.0.9:{port};Received=127.0.0.8"), &named, ";received=127.0.0.1".into()),
        (format!("127.0.0.1:{port};RPORT"), &source, format!(";received=127.0.0.1;rport={source_port}")),
        (format!("127.0.0.1:{far_port};maddr=127.0.0.2"), &far, String::new()),
    ] {
        source.send_to(&alert(&format!("UDP {via}")), ("127.0.0.1", server.port)).unwrap();
        let answered = receive(expected).0.header("Via").unwrap();
        assert!(answered.ends_with(&format!("z9hG4bK1{noted}")) && !answered.contains("127.0.0.8"), "{answered}");
    }
}

#[test]
fn a_stranger_cannot_aim_a_response_at_another_address() {
    let server = Server::behind(Core::new().into(), Host::Edge, site(), "trusted = []");
    let stranger = socket("127.0.0.1");
    let via = format!("UDP {};maddr=127.0.0.2", stranger.local_addr().unwrap());
    stranger.send_to(&alert(&via), ("127.0.0.1", server.port)).unwrap();
    assert_eq!(receive(&stranger).0.code(), 403);
}

/// RFC 3581, 4. PUBLISH comes in on a socket of its own.
#[test]
fn a_response_comes_from_the_address_that_was_asked() {
    for wildcard in ["udp:0.0.0.0:PORT", "udp:[::]:PORT"] {
        let server = listening_on(&[wildcard]);
        let peer = socket("127.0.0.1");
        let publish = Device::named(Mcptt, "bob").affiliate(&[]).with("Via", "SIP/2.0/UDP a;rport;branch=z9hG4bK2");
        for (request, last) in [(alert("UDP a;rport"), 2), (publish.to_bytes(), 3)] {
            let asked = SocketAddr::from(([127, 0, 0, last], server.port));
            peer.send_to(&request, asked).unwrap();
            assert_eq!(receive(&peer).1, asked, "{wildcard}");
        }
    }
}

#[test]
fn both_wildcards_serve_at_once_and_each_family_gets_a_via_that_it_can_reach() {
    let core = socket("::1");
    let listeners = ["udp:0.0.0.0:PORT", "udp:[::]:PORT", "tcp:[::]:PORT", "tcp:0.0.0.0:PORT"];
    let settings = format!(
        "listen = {listeners:?}\ncontact = \"sip:127.0.0.1:PORT\"\nnext-hop = \"sip:{}\"",
        core.local_addr().unwrap()
    );
    let server = Server::behind(Core::new().into(), Host::Edge, site(), &settings);
    for address in ["127.0.0.1", "::1"] {
        let peer = socket(address);
        let mut stream = TcpStream::connect((address, server.port)).unwrap();
        peer.send_to(&alert("UDP a;rport"), (address, server.port)).unwrap();
        let mut start = [0; 11];
        stream.write_all(&alert("TCP a")).and(stream.read_exact(&mut start)).unwrap();
        assert_eq!((receive(&peer).0.code(), &start), (200, b"SIP/2.0 200"));
    }
    let via = receive(&core).0.header("Via").unwrap();
    assert!(via.starts_with(&format!("SIP/2.0/UDP [::1]:{};", server.port)), "{via}");
}

/// 18.2.2.
#[test]
fn a_response_whose_connection_has_gone_opens_one_to_sent_by() {
    let server = Server::start(Host::Edge, site());
    let own = TcpListener::bind("127.0.0.1:0").unwrap();
    server.core.answer_by(|_| None);
    let via = format!("SIP/2.0/TCP handset.invalid:{};branch=z9hG4bK1", own.local_addr().unwrap().port());
    let mut stream = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    stream
        .write_all(&Device::named(Mcptt, "alice").alert("police@partner.example").with("Via", &via).to_bytes())
        .unwrap();
    drop(stream);
    // A request that is sent after the close, and has its response, shows that the edge has seen it.
    server.core.request(&server.core.tcp(server.port), Device::named(Mcptt, "bob").affiliate(&[]));
    let forwarded = server.core.expect(|request| request.method() == Some("MESSAGE"));
    forwarded.via.send(&forwarded.response(200, "OK", "far").to_bytes());
    own.set_nonblocking(true).unwrap();
    let mut opened = eventually("a connection", || own.accept().ok()).0;
    let mut start = [0; 11];
    opened.read_exact(&mut start).unwrap();
    assert_eq!(&start, b"SIP/2.0 200");
}
