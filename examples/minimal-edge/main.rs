//! The least that a host on `mcx-host` can be: one UDP socket and one thread, for MESSAGE and PUBLISH.
//!
//! It retransmits nothing and absorbs no retransmission. Alerts still arrive, since the component sends again until
//! each member has answered. Run it with `cargo run --example minimal-edge -- mcx.toml`.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mcx_host::sip::{self, Message};
use mcx_host::wit::{Arrival, Outcome};
use mcx_host::{Action, Config, Environment, Event, Host, Runtime, System};
use mcx_syntax::Headers;
use mcx_syntax::uri::SipUri;

fn main() -> Result<()> {
    let config = Config::load(std::env::args().nth(1).context("name the configuration file")?.as_ref())?;
    let (_, address) = *config.sip.listen.first().context("sip.listen is missing")?;
    let mut host = Host::start(&Runtime::new(mcx_builtin::COMPONENT)?, config)?;
    let socket = UdpSocket::bind(address)?;
    socket.set_read_timeout(Some(Duration::from_millis(50)))?;
    println!("ready");

    // Requests that wait for our reply; and ours, by Call-ID, that wait for a response.
    let mut received = HashMap::<String, (Message, SocketAddr)>::new();
    let mut sent = HashMap::<String, (String, u64, Instant)>::new();
    let mut buffer = vec![0; 65_536];
    loop {
        let mut events = Vec::new();
        if let Ok((length, source)) = socket.recv_from(&mut buffer)
            && let Ok(message) = Message::parse(&buffer[..length])
        {
            let call_id = message.headers.value("Call-ID").unwrap_or_default().into_owned();
            if let Some(request) = sip::request(message.clone()) {
                let transaction = System.random().to_string();
                received.insert(transaction.clone(), (message, source));
                events.push(Event::Request(request, Arrival::new(transaction, host.config().sip.origin(source.ip()))));
            } else if let Some(response) = sip::response(message).filter(|response| response.status >= 200)
                && let Some((token, number, _)) = sent.remove(&call_id)
            {
                events.push(Event::Outcomes(vec![Outcome { token, number, response }]));
            }
        }
        for (_, (token, number, _)) in sent.extract_if(|_, (.., since)| since.elapsed() > Duration::from_secs(32)) {
            events.push(Event::Outcomes(vec![Outcome { token, number, response: sip::bare_response(408) }]));
        }

        // Whatever comes back is already on disk.
        for action in [host.process(&events), host.tick()].concat() {
            match action {
                Action::Reply(reply) | Action::Pass(reply) => {
                    if let Some((request, source)) = received.remove(&reply.transaction) {
                        let _ = socket.send_to(&sip::reply_to(&request, reply, "minimal").to_bytes(), source);
                    }
                }
                Action::Send(outgoing) => {
                    for copy in &outgoing.copies {
                        let unique = System.random().to_string();
                        let bytes = sip::render(&outgoing, copy, &format!("SIP/2.0/UDP {address}"), &unique);
                        if let Some(hop) = copy
                            .destination
                            .as_ref()
                            .or(host.config().sip.next_hop.as_ref())
                            .and_then(|hop| SipUri::split(hop))
                        {
                            let _ = socket.send_to(&bytes, (hop.host, hop.port.unwrap_or(5060)));
                        }
                        sent.insert(unique, (outgoing.token.clone(), copy.number, Instant::now()));
                    }
                }
                Action::Media(_) => {}
            }
        }
    }
}
