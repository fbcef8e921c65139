//! SIP over TLS.

use std::io::{Read, Write};

use crate::prelude::*;

const SETTINGS: &str =
    "tls = { certificate = \"own.pem\", key = \"own.key\", ca = \"ca.pem\", client-certificates = true }";

fn secure_server(site: Site) -> Server {
    Server::behind(
        Core::new().into(),
        Host::Edge,
        site,
        &format!("listen = [\"udp:127.0.0.1:PORT\", \"tls:127.0.0.1:PORT\"]\n{SETTINGS}"),
    )
}

#[test]
fn a_partner_is_reached_over_tls_only_if_each_side_proves_itself() {
    let (police, [alice, pat]) = ("police@partner.example", devices(Mcptt, ["alice", "pat@partner.example"]));
    let theirs = Site::of_domain("partner.example").partner("mc.example").user(&pat.user).profiles("alice", |_| {});
    let theirs = secure_server(certificates(theirs.group(police, &["alice", &pat.user])));
    theirs.accepted(pat.affiliate(&[police]));
    let hop = format!("next-hop = \"sip:127.0.0.1:{};transport=tls\"\n{SETTINGS}", theirs.port);
    let stranger = Server::behind(Core::new().into(), Host::Edge, certificates(site()), &hop);
    assert_eq!(stranger.request(alice.alert(police)).code(), 503);
    stranger.process.says("TLS to 127.0.0.1");
    let known =
        ["ca.pem", "own.pem", "own.key"].into_iter().fold(site(), |site, name| site.file(name, theirs.site.read(name)));
    Server::behind(Core::new().into(), Host::Edge, known, &hop).accepted(alice.alert(police));
    theirs.core.told(&pat, true);
}

#[test]
fn a_client_without_a_certificate_is_served_only_where_none_is_asked_for() {
    let mut server = secure_server(certificates(site()));
    let exchange = |server: &Server| {
        let settings = mcx_host::tls::client(Some(&server.site.path("ca.pem"))).unwrap().with_no_client_auth();
        let connection = rustls::ClientConnection::new(settings.into(), "127.0.0.1".try_into().unwrap()).unwrap();
        let mut stream =
            rustls::StreamOwned::new(connection, std::net::TcpStream::connect(("127.0.0.1", server.port)).unwrap());
        stream.write_all(
            &Device::named(Mcptt, "alice")
                .alert("fire")
                .with("Via", "SIP/2.0/TLS client.invalid;branch=z9hG4bK1")
                .to_bytes(),
        )?;
        let mut start = [0; 11];
        stream.read_exact(&mut start).map(|()| start)
    };
    assert!(exchange(&server).is_err());
    server.site.edit("mcx.toml", "client-certificates = true", "client-certificates = false");
    server.crash();
    assert_eq!(&exchange(&server).unwrap(), b"SIP/2.0 200");
}
