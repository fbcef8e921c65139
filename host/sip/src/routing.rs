//! What a request of the component's needs from the site's hops, whichever SIP stack then sends it.

use mcx_syntax::header::{Headers, header};
use mcx_syntax::uri::SipUri;

use mcx_bindings::wit::{Outgoing, RequestCopy};

/// RFC 3261, 8.1.2. An S-CSCF serves our request for its originator only if Route has `orig` (TS 24.229, 5.7.3).
fn preloaded_route(hop: &str) -> Option<String> {
    let uri = hop.contains(';').then(|| SipUri::split(hop))??;
    match (uri.parameter("lr"), uri.parameter("orig")) {
        (None, None) => None,
        (None, Some(_)) => Some(format!("<{hop};lr>")),
        (Some(_), _) => Some(format!("<{hop}>")),
    }
}

/// The same copies, in one `Outgoing` for each Route that they need.
pub fn route(mut outgoing: Outgoing, next_hop: Option<&str>) -> Vec<Outgoing> {
    if outgoing.dialog.as_ref().is_some_and(|dialog| dialog.to_tag.is_some()) {
        return vec![outgoing];
    }
    let default = next_hop.and_then(preloaded_route);
    let route_of = |copy: &RequestCopy| copy.destination.as_deref().map_or_else(|| default.clone(), preloaded_route);
    if outgoing.copies.iter().all(|copy| route_of(copy).is_none()) || outgoing.headers.value("Route").is_some() {
        return vec![outgoing];
    }
    let mut groups: Vec<(Option<String>, Outgoing)> = Vec::new();
    for copy in std::mem::take(&mut outgoing.copies) {
        let route = route_of(&copy);
        let index = groups.iter().position(|(known, _)| *known == route).unwrap_or_else(|| {
            let mut routed = outgoing.clone();
            routed.headers.splice(..0, route.iter().map(|route| header("Route", route)));
            groups.push((route, routed));
            groups.len() - 1
        });
        groups[index].1.copies.push(copy);
    }
    groups.into_iter().map(|(_, routed)| routed).collect()
}
