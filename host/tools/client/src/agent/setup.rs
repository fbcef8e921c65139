//! A client's identity and addresses, from the site's configuration.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result};
use mcx_host::Config;
use mcx_host::config::Sip;
use mcx_host::config::Table;
use mcx_syntax::Uri;
use mcx_syntax::uri::SipUri;
use mcx_wire::Service;
use mcx_wire::documents::{Document, Profile};
use sha2::{Digest, Sha256};

use crate::{Client, Identity};

fn resolve(uri: &str) -> Option<SocketAddr> {
    let uri = SipUri::split(uri)?;
    (uri.host.trim_matches(['[', ']']), uri.port.unwrap_or(5060)).to_socket_addrs().ok()?.next()
}

/// The client, and the address at which its binding says that it is reached.
pub fn client(
    config: &Config,
    service: Service,
    user: &str,
    public: Option<&Uri>,
) -> Result<(Client, Option<SocketAddr>)> {
    let user = Uri::named(user, mcx_site::domain(config).as_deref())?;
    let uri = |table: &Table, key| Uri::parse(table.text(key)?).ok();
    let is_theirs = |table: &&Table| {
        uri(table, "user").as_ref() == Some(&user) && (public.is_none() || uri(table, "identity").as_ref() == public)
    };
    let bindings = config.bindings();
    let binding = bindings.iter().find(is_theirs);
    let public = public.cloned().or(binding.and_then(|table| uri(table, "identity"))).unwrap_or(user.clone());
    let server = mcx_site::tables(config, service.names().name).find_map(|table| uri(table, "participating"));
    let server = server.with_context(|| format!("the configuration has no {service}.participating"))?;
    // Each run is the same client, so that affiliations made by one hold for the next.
    let hash = format!("{:x}", Sha256::digest(public.as_str()));
    let client =
        format!("urn:uuid:{}-{}-8{}-8{}-{}", &hash[..8], &hash[8..12], &hash[12..15], &hash[15..18], &hash[18..30]);
    let profile = profile(config, service, &user);
    let contact = binding.and_then(|table| resolve(table.text("contact")?));
    Ok((Client::new(Identity { service, user, public, client, server }, profile), contact))
}

/// The profile that the server would choose.
fn profile(config: &Config, service: Service, user: &Uri) -> Option<Profile> {
    let read = |root| match Document::read(&root, &mut Vec::new()) {
        Ok(Document::Profile(profile)) if profile.service == service && profile.user == *user => Some(*profile),
        _ => None,
    };
    mcx_site::documents(config).filter_map(read).min_by_key(|profile| (!profile.preselected, profile.index))
}

/// How to reach the server, and an address of ours from which it can be reached.
pub fn route(config: &Config, server: Option<String>) -> Result<(Sip, SocketAddr)> {
    let mut own = config.sip.clone();
    for (_, address) in &mut own.listen {
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
    }
    let is_known = own.contact.is_some() || !own.listen.is_empty();
    let server =
        server.or(is_known.then(|| own.contact())).context("the configuration has no sip.listen; give --server")?;
    let address = resolve(&server).with_context(|| format!("{server:?} is not the SIP URI of a known host"))?;
    // To connect a UDP socket sends nothing, and has the kernel choose our address.
    let socket = std::net::UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    socket.connect(address)?;
    Ok((Sip { next_hop: Some(server), ..own }, SocketAddr::new(socket.local_addr()?.ip(), 0)))
}
