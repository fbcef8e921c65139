//! A request's top Via: what a server notes in it, and where it says that responses go (RFC 3261, 18.2; RFC 3581).

use std::net::{IpAddr, SocketAddr};

use mcx_host::sip::Message;
use mcx_syntax::header::{self, bare, is_named, parameter, split};
use mcx_syntax::uri::host_and_port;

pub(crate) struct Via {
    /// With `sent-by`, it tells one transaction from another.
    pub(crate) branch: String,
    pub(crate) host: String,
    pub(crate) port: Option<u16>,
    pub(crate) maddr: Option<IpAddr>,
    pub(crate) wants_rport: bool,
}

/// Notes the source in the top Via, and reads that.
pub(crate) fn stamp(request: &mut Message, source: SocketAddr) -> Option<Via> {
    let (_, value) = request.headers.iter_mut().find(|(name, _)| is_named(name, "Via"))?;
    let text = header::unfold(value).into_owned();
    let mut vias: Vec<String> = split(&text, ',').map(str::to_owned).collect();
    let top = vias.first()?.clone();
    let sent_by = bare(&top).rsplit_once('/')?.1.trim_start().split_once([' ', '\t'])?.1.trim();
    let (host, port) = host_and_port(sent_by)?;
    let host = host.trim_matches(['[', ']']);
    let ip = source.ip().to_canonical();
    let wants_rport = parameter(&top, "rport").is_some();
    if wants_rport || host.parse() != Ok(ip) || parameter(&top, "received").is_some() {
        let is_ours = |piece: &str| {
            let name = piece.split('=').next().unwrap_or_default().trim();
            name.eq_ignore_ascii_case("rport") || name.eq_ignore_ascii_case("received")
        };
        let kept: Vec<_> = split(&top, ';').filter(|piece| !is_ours(piece)).collect();
        let rport = if wants_rport { format!(";rport={}", source.port()) } else { String::new() };
        vias[0] = format!("{};received={ip}{rport}", kept.join(";"));
        *value = vias.join(", ").into_bytes();
    }
    Some(Via {
        branch: format!("{} {sent_by}", parameter(&top, "branch").unwrap_or_default()),
        host: host.to_owned(),
        port,
        maddr: parameter(&top, "maddr").and_then(|address| address.trim_matches(['[', ']']).parse().ok()),
        wants_rport,
    })
}
