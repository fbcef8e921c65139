//! The network as the stack under `mcx-sip`'s client transactions.

use std::net::SocketAddr;
use std::sync::Arc;

use mcx_sip::flow::Flow;
use mcx_sip::{Request, Sent, Stack, Transport};
use mcx_syntax::uri::SipUri;

use crate::locate::{Hop, Target};
use crate::network::Network;
use crate::signal::Peer;

impl Stack for Network {
    type Address = SocketAddr;
    type Link = Peer;
    const ADDED_BYTES: usize = "SIP/2.0/UDP [2001:db8:1234:5678::1234]:5060".len();

    fn locate(&mut self, hop: &str) -> Option<Arc<[Target]>> {
        match Hop::of(hop) {
            Some(hop) => self.targets(&hop),
            None => Some([].into()),
        }
    }

    fn find_flow(&mut self, flow: Flow) -> Option<(SocketAddr, Peer)> {
        self.peer_on(flow).map(|peer| (peer.address, peer))
    }

    fn connect(&mut self, hop: &str, target: &Target) -> Option<Peer> {
        let domain = SipUri::split(hop)?.host.trim_matches(['[', ']']);
        self.reach(*target, domain)
            .inspect_err(|error| tracing::warn!("cannot reach {}: {error:#}", target.address))
            .ok()
    }

    fn send(&mut self, peer: Peer, request: &Request<SocketAddr>) -> Sent {
        let mut bytes = Vec::with_capacity(768 + request.outgoing.body.len() + request.copy.insert.len());
        request.write(&mut bytes, &self.via(peer.transport, peer.address), &[]);
        if self.write(peer, bytes) { Sent::Written } else { Sent::Failed }
    }

    fn may_give_up(&self, peer: Peer) -> bool {
        peer.transport == Transport::Udp || !self.is_accepted(peer)
    }

    fn give_up(&mut self, peer: Peer) {
        self.retire(peer);
    }

    fn contact(&self) -> String {
        self.sip.contact()
    }
}
