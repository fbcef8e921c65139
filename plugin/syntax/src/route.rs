//! Where a request goes by its route set (RFC 3261, 12.2.1.1).

use crate::header::{Header, address_uri, header};
use crate::uri::SipUri;

/// The addressing of one request.
#[derive(Debug, PartialEq)]
pub struct Routing {
    /// The Request-URI.
    pub uri: String,
    /// The Route headers.
    pub headers: Vec<Header>,
    /// The URI of the hop to send to.
    pub hop: String,
}

impl Routing {
    /// A strict router, which has no `lr`, must find itself in the Request-URI. The target then goes last in Route.
    pub fn of(routes: &[String], target: &str) -> Self {
        let as_headers = |routes: &[String]| routes.iter().map(|route| header("Route", route)).collect::<Vec<_>>();
        let hop = routes.first().map_or(target, |route| address_uri(route));
        match routes {
            [_, rest @ ..] if SipUri::split(hop).is_some_and(|uri| uri.parameter("lr").is_none()) => {
                let uri = as_request_uri(hop);
                let headers = [as_headers(rest), vec![header("Route", format!("<{target}>"))]].concat();
                Self { hop: uri.clone(), uri, headers }
            }
            _ => Self { uri: as_request_uri(target), headers: as_headers(routes), hop: hop.to_owned() },
        }
    }
}

/// 19.1.1: a Request-URI has no headers and no `method`.
fn as_request_uri(uri: &str) -> String {
    let host = uri.find('@').unwrap_or_default();
    let end = uri[host..].find('?').map_or(uri.len(), |length| host + length);
    crate::uri::without_parameter(&uri[..end], "method")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_12_2_1_1() {
        let routes = ["<sip:proxy1>", "<sip:proxy2>", "<sip:proxy3;lr>", "<sip:proxy4>"].map(String::from);
        let strict = Routing::of(&routes, "sip:user@remoteua");
        let listed: Vec<_> = strict.headers.iter().map(|(_, value)| String::from_utf8_lossy(value)).collect();
        assert_eq!(listed, ["<sip:proxy2>", "<sip:proxy3;lr>", "<sip:proxy4>", "<sip:user@remoteua>"]);
        assert_eq!([strict.uri, strict.hop], ["sip:proxy1"; 2]);
        let loose = Routing::of(&routes[2..], "sip:u?@h;method=BYE;ob?x=1");
        assert_eq!((&*loose.uri, &*loose.hop, loose.headers.len()), ("sip:u?@h;ob", "sip:proxy3;lr", 2));
    }
}
