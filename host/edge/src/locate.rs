//! Where a SIP URI leads (RFC 3263, 4): by NAPTR, SRV and address records.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{RData, RecordType};
use mcx_host::config::Transport;
use mcx_host::{Environment, System};
use mcx_syntax::uri::SipUri;
use tokio::task::JoinSet;
use tokio::time::timeout;

/// Each transport's NAPTR service and SRV prefix, in the order in which we ask where there is no NAPTR record.
const SERVICES: [(Transport, &str, &str); 3] = [
    (Transport::Udp, "SIP+D2U", "_sip._udp"),
    (Transport::Tcp, "SIP+D2T", "_sip._tcp"),
    (Transport::Tls, "SIPS+D2T", "_sips._tcp"),
];

/// What of a URI says where it leads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Hop {
    /// `maddr`, else the host.
    pub(crate) name: String,
    port: Option<u16>,
    transport: Option<Transport>,
}

pub(crate) type Target = mcx_sip::Target<SocketAddr>;

pub(crate) fn default_port(transport: Transport) -> u16 {
    if transport == Transport::Tls { 5061 } else { 5060 }
}

impl Hop {
    /// None for another scheme, or a transport that we lack.
    pub(crate) fn of(uri: &str) -> Option<Self> {
        let uri = SipUri::split(uri)?;
        let named = uri.parameter("transport").map_or(Some(None), |name| Transport::named(name).map(Some))?;
        let name = uri.parameter("maddr").unwrap_or(uri.host).trim_matches(['[', ']']).to_ascii_lowercase();
        Some(Self { name, port: uri.port, transport: if uri.secure { Some(Transport::Tls) } else { named } })
    }

    /// Where it leads if its name has this address, and no SRV record.
    pub(crate) fn at(&self, ip: IpAddr) -> Target {
        let transport = self.transport.unwrap_or(Transport::Udp);
        Target { transport, address: SocketAddr::new(ip, self.port.unwrap_or(default_port(transport))) }
    }
}

/// The result of a look-up.
pub(crate) struct Located {
    /// In the order in which to try them. There is at least one.
    pub(crate) targets: Vec<Target>,
    /// When the first of the NAPTR and SRV records behind them expires.
    pub(crate) valid_until: Option<Instant>,
    /// DNS has not said whether there are such records, so what an earlier look-up found is the better guess.
    pub(crate) is_guess: bool,
}

/// What [`Located`] says of the NAPTR and SRV queries, so far.
struct Search {
    valid_until: Option<Instant>,
    is_guess: bool,
}

#[derive(Clone)]
pub(crate) struct Locator {
    /// In place of the system's.
    pub(crate) servers: Vec<SocketAddr>,
    pub(crate) timeout: Duration,
    pub(crate) prefers_ipv4: bool,
}

impl Locator {
    /// A new one for each look-up, so that a change of `resolv.conf` counts.
    fn resolver(&self) -> Result<TokioResolver> {
        let server = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            for connection in &mut server.connections {
                connection.port = address.port();
            }
            server
        };
        let mut builder = if self.servers.is_empty() {
            TokioResolver::builder_tokio()?
        } else {
            let config = ResolverConfig::from_name_servers(self.servers.iter().map(server).collect());
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        };
        let options = builder.options_mut();
        options.timeout = self.timeout / 2;
        options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        Ok(builder.build()?)
    }

    pub(crate) async fn locate(&self, hop: &Hop) -> Result<Located> {
        let own = async |is_guess| {
            let targets = self.addresses(&hop.name).await?.into_iter().map(|ip| hop.at(ip)).collect();
            Ok(Located { targets, valid_until: None, is_guess })
        };
        if hop.port.is_some() || hop.name.parse::<IpAddr>().is_ok() {
            return own(false).await;
        }
        let mut search = Search { valid_until: None, is_guess: false };
        let servers = self.servers_of(hop, &mut search).await.unwrap_or_default();
        if servers.is_empty() {
            return own(search.is_guess).await;
        }
        let mut lookups = JoinSet::new();
        // A target of "." says that there is no such service.
        for (rank, (transport, record)) in servers.into_iter().filter(|(_, it)| !it.target.is_root()).enumerate() {
            let locator = self.clone();
            lookups.spawn(async move {
                let name = record.target.to_ascii();
                let addresses = locator.addresses(name.trim_end_matches('.')).await.unwrap_or_default().into_iter();
                (rank, addresses.map(|ip| Target { transport, address: (ip, record.port).into() }).collect::<Vec<_>>())
            });
        }
        let mut found = lookups.join_all().await;
        found.sort_by_key(|(rank, _)| *rank);
        let targets: Vec<_> = found.into_iter().flat_map(|(_, targets)| targets).collect();
        ensure!(!targets.is_empty(), "none of its SRV records leads to an address");
        Ok(Located { targets, valid_until: search.valid_until, is_guess: search.is_guess })
    }

    /// 4.1 and 4.2: the SRV records of the transports that the URI or the NAPTR records choose.
    async fn servers_of(&self, hop: &Hop, search: &mut Search) -> Option<Vec<(Transport, SRV)>> {
        let resolver = self.resolver().ok()?;
        let domain = format!("{}.", hop.name.trim_end_matches('.'));
        // Some servers and firewalls drop one kind of query, so a failure ends the search only for that kind.
        let mut records = async |name: &str, kind| match timeout(self.timeout, resolver.lookup(name, kind)).await {
            Ok(Ok(found)) => {
                search.valid_until = search.valid_until.into_iter().chain([found.valid_until()]).min();
                Some(found.answers().iter().map(|record| record.data.clone()).collect())
            }
            Ok(Err(error)) if error.is_no_records_found() => Some(Vec::new()),
            _ => {
                search.is_guess = true;
                None
            }
        };
        let mut pointers = Vec::new();
        if hop.transport.is_none() {
            for record in records(&domain, RecordType::NAPTR).await.unwrap_or_default() {
                if let RData::NAPTR(it) = record
                    && it.flags.eq_ignore_ascii_case(b"s")
                    && let Some((transport, ..)) =
                        SERVICES.iter().find(|known| it.services.eq_ignore_ascii_case(known.1.as_bytes()))
                {
                    pointers.push(((it.order, it.preference), *transport, it.replacement.to_ascii()));
                }
            }
        }
        pointers.sort_by_key(|(rank, ..)| *rank);
        if pointers.is_empty() {
            let allowed =
                SERVICES.iter().filter(|(transport, ..)| hop.transport.is_none_or(|named| named == *transport));
            pointers.extend(allowed.map(|(transport, _, prefix)| ((0, 0), *transport, format!("{prefix}.{domain}"))));
        }
        for (_, transport, name) in pointers {
            let found = records(&name, RecordType::SRV).await?.into_iter();
            let found: Vec<_> = found.filter_map(|it| if let RData::SRV(it) = it { Some(it) } else { None }).collect();
            if !found.is_empty() {
                return Some(
                    ordered(found, || System.random()).into_iter().map(|record| (transport, record)).collect(),
                );
            }
        }
        None
    }

    /// Unless servers are configured, the system looks these up, with its hosts file and whatever else it has.
    async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>> {
        let look_up = async {
            if self.servers.is_empty() {
                return Ok(tokio::net::lookup_host((name, 0)).await?.map(|address| address.ip()).collect());
            }
            Ok(self.resolver()?.lookup_ip(name).await?.iter().collect())
        };
        let late = || format!("DNS has not answered in {:?} (timeouts.dns-ms)", self.timeout);
        let found: Result<Vec<_>> = timeout(self.timeout, look_up).await.ok().with_context(late)?;
        let mut addresses = found?;
        ensure!(!addresses.is_empty(), "it has no address");
        addresses.sort_by_key(|address| address.is_ipv4() != self.prefers_ipv4);
        Ok(addresses)
    }
}

/// RFC 2782: by priority, and within one by a lot that follows the weights.
fn ordered(mut records: Vec<SRV>, mut random: impl FnMut() -> u64) -> Vec<SRV> {
    records.sort_by_key(|record| (record.priority, record.weight));
    let mut order = Vec::new();
    while let Some(first) = records.first() {
        let equals = records.iter().take_while(|record| record.priority == first.priority);
        let sums: Vec<_> = equals
            .scan(0, |sum, record| {
                *sum += u64::from(record.weight);
                Some(*sum)
            })
            .collect();
        let lot = random() % (sums.last().unwrap_or(&0) + 1);
        order.push(records.remove(sums.partition_point(|sum| *sum < lot)));
    }
    order
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn priority_comes_first_and_weights_share_the_lots() {
        let records = [(20, 99, 3), (10, 30, 2), (10, 9, 1)]
            .map(|(rank, weight, port)| SRV::new(rank, weight, port, Default::default()));
        let ports = |lot| ordered(records.to_vec(), || lot).iter().map(|record| record.port).collect::<Vec<_>>();
        let orders: Vec<_> = (0..=39).map(ports).collect();
        assert_eq!(orders, [vec![vec![1, 2, 3]; 10], vec![vec![2, 1, 3]; 30]].concat());
    }
}
