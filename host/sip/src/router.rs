//! Which target and transport a request takes (RFC 3261, 18.1.1; RFC 3263, 4.3), by what has failed lately.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_bindings::wit::RequestCopy;

use crate::flow::Flow;
use crate::stack::Stack;
use crate::transport::{Target, Transport};

/// How long a failure is held against a target.
const MEMORY: Duration = Duration::from_secs(60);

/// The way that a request takes. The copies of a fan-out share one.
pub(crate) struct Route<S: Stack> {
    /// The URI that was located.
    pub(crate) hop: String,
    pub(crate) target: Target<S::Address>,
    pub(crate) link: S::Link,
    /// The hop's targets that have been tried, as they were located, and this one last. Empty along a flow.
    pub(crate) tried: Vec<Target<S::Address>>,
    pub(crate) has_other_target: bool,
    pub(crate) is_tcp_only_for_size: bool,
    /// It is too large for UDP, and takes that for want of TCP.
    pub(crate) is_udp_fallback: bool,
    /// If it goes silent, there is something better to do than to wait.
    pub(crate) may_give_up: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum NoRoute {
    BeingLocated,
    Unreachable,
}

pub(crate) type Routed<S> = Result<Arc<Route<S>>, NoRoute>;

impl<S: Stack> Route<S> {
    fn new(hop: &str, target: Target<S::Address>, link: S::Link) -> Self {
        Self {
            hop: hop.to_owned(),
            target,
            link,
            tried: Vec::new(),
            has_other_target: false,
            is_tcp_only_for_size: false,
            is_udp_fallback: false,
            may_give_up: false,
        }
    }

    pub(crate) fn is_connection(&self) -> bool {
        self.target.transport != Transport::Udp
    }

    /// The same target, on a new connection. A flow cannot be opened from our end.
    pub(crate) fn reopened(&self, stack: &mut S) -> Option<Arc<Self>> {
        self.tried.last()?;
        Some(Arc::new(Self::new(&self.hop, self.target.clone(), stack.connect(&self.hop, &self.target)?)))
    }
}

/// When each last failed.
struct Failures<T>(HashMap<T, Instant>);

impl<T: Eq + Hash> Failures<T> {
    fn latest(&self, what: &T, now: Instant) -> Option<Instant> {
        self.0.get(what).copied().filter(|when| now < *when + MEMORY)
    }

    fn note(&mut self, what: T, now: Instant) {
        self.0.retain(|_, when| now < *when + MEMORY);
        self.0.insert(what, now);
    }
}

pub(crate) struct Router<S: Stack> {
    pub(crate) next_hop: Option<String>,
    /// Large requests go to these over UDP.
    without_tcp: Failures<S::Address>,
    /// These are tried last.
    failed: Failures<Target<S::Address>>,
}

impl<S: Stack> Router<S> {
    pub(crate) fn new(next_hop: Option<String>) -> Self {
        Self { next_hop, without_tcp: Failures(HashMap::new()), failed: Failures(HashMap::new()) }
    }

    /// The URI of the hop that a copy goes to.
    pub(crate) fn hop<'a>(&'a self, copy: &'a RequestCopy) -> &'a str {
        copy.destination.as_ref().or(self.next_hop.as_ref()).unwrap_or(&copy.uri)
    }

    pub(crate) fn note_failed_tcp(&mut self, address: &S::Address, now: Instant) {
        if self.without_tcp.latest(address, now).is_none() {
            tracing::warn!("TCP to {address} failed, so large requests go there over UDP");
            self.without_tcp.note(address.clone(), now);
        }
    }

    pub(crate) fn note_failed_target(&mut self, route: &Route<S>, now: Instant) {
        if let Some(target) = route.tried.last() {
            self.failed.note(target.clone(), now);
        }
    }

    /// The copy's flow while that lasts, or else the best of its hop's targets that is not in `tried`.
    pub(crate) fn route(
        &mut self,
        stack: &mut S,
        copy: &RequestCopy,
        is_large: bool,
        tried: &[Target<S::Address>],
        now: Instant,
    ) -> Routed<S> {
        let hop = self.hop(copy);
        // Even a large request stays on a UDP flow: no connection would pass the NAT.
        if let Some(flow) = Flow::of(copy)
            && let Some((address, link)) = stack.find_flow(flow)
        {
            return Ok(Arc::new(Route::new(hop, Target { transport: flow.transport, address }, link)));
        }
        let targets = stack.locate(hop).ok_or(NoRoute::BeingLocated)?;
        let mut untried: Vec<_> = targets.iter().filter(|target| !tried.contains(target)).collect();
        untried.sort_by_key(|target| self.failed.latest(target, now));
        for (index, &located) in untried.iter().enumerate() {
            let needs_tcp = is_large && located.transport == Transport::Udp;
            let mut target = located.clone();
            let mut link = None;
            if needs_tcp && self.without_tcp.latest(&target.address, now).is_none() {
                link = stack.connect(hop, &Target { transport: Transport::Tcp, ..located.clone() });
            }
            let is_tcp_only_for_size = link.is_some();
            if is_tcp_only_for_size {
                target.transport = Transport::Tcp;
            }
            let Some(link) = link.or_else(|| stack.connect(hop, &target)) else { continue };
            let has_other_target = index + 1 < untried.len();
            return Ok(Arc::new(Route {
                tried: tried.iter().chain(untried[..=index].iter().copied()).cloned().collect(),
                has_other_target,
                is_tcp_only_for_size,
                is_udp_fallback: needs_tcp && !is_tcp_only_for_size,
                may_give_up: (target.transport != Transport::Udp || has_other_target) && stack.may_give_up(link),
                ..Route::new(hop, target, link)
            }));
        }
        Err(NoRoute::Unreachable)
    }
}
