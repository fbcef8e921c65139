//! Connection URLs, as libpq's manual has them ("Connection Strings").
//!
//! The driver parses them. It lacks libpq's TLS parameters and a few of its spellings, so those are taken out first.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslNegotiation, TargetSessionAttrs};

use super::tls::{Mode, Tls};

/// Where Debian's libpq looks when no host is named.
const SOCKET_FOLDER: &str = "/var/run/postgresql";
const DEFAULTS: [(&str, &str); 3] =
    [("application_name", "mcx"), ("keepalives_idle", "2"), ("keepalives_interval", "1")];

/// One server of a URL.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Server {
    /// A name, an address, or the folder of a Unix socket.
    pub(super) host: String,
    /// `hostaddr`: it spares the look-up of `host`.
    pub(super) address: Option<IpAddr>,
    pub(super) port: u16,
}

impl std::fmt::Display for Server {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} port {}", self.host, self.port)
    }
}

pub(super) struct Settings {
    pub(super) servers: Vec<Server>,
    pub(super) tls: Tls,
    /// The login, and every other parameter.
    pub(super) driver: Config,
}

impl Settings {
    /// No error quotes a value, since a password that is not percent-encoded can end up in any.
    pub(super) fn parse(url: &str) -> Result<Self> {
        let (base, query) = split_query(url);
        let of_base = parse_by_driver(base)?;
        let mut parameters = parameters(query)?;
        let tls = Tls::take_from(&mut parameters)?;
        let has_timeout = parameters.contains_key("connect_timeout");
        let driver = parse_by_driver(&format!("{base}?{}", query_for_driver(parameters)))?;
        ensure!(
            !has_timeout || driver.get_connect_timeout().is_some(),
            "connect_timeout=0 would wait for ever; leave it out"
        );
        ensure!(
            driver.get_target_session_attrs() != TargetSessionAttrs::ReadOnly,
            "target_session_attrs must be any, read-write or primary"
        );
        ensure!(
            driver.get_ssl_negotiation() != SslNegotiation::Direct || tls.local_mode >= Mode::Require,
            "sslnegotiation=direct needs sslmode=require or stricter"
        );
        Ok(Self { servers: servers(&of_base, &driver)?, tls, driver })
    }
}

fn parse_by_driver(url: &str) -> Result<Config> {
    // The error's source names the parameter, and never its value.
    url.parse().map_err(|error: tokio_postgres::Error| anyhow!(error))
}

/// The URL up to its query, and the query. As in libpq, a "?" may stand in the password.
fn split_query(url: &str) -> (&str, &str) {
    let authority = url.split('/').nth(2).unwrap_or_default();
    let hosts = if authority.contains('@') { url.find('@').unwrap_or(0) } else { 0 };
    match url[hosts..].find('?') {
        Some(at) => (&url[..hosts + at], &url[hosts + at + 1..]),
        None => (url, ""),
    }
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn encode(text: &str) -> String {
    percent_encode(text.as_bytes(), NON_ALPHANUMERIC).to_string()
}

/// By the names that the driver knows. As in libpq, an empty value is none.
fn parameters(query: &str) -> Result<BTreeMap<String, String>> {
    let mut parameters = BTreeMap::from(DEFAULTS.map(|(name, value)| (name.to_owned(), value.to_owned())));
    let mut has_name = false;
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = match pair.split_once('=').context("a parameter has no \"=\"")? {
            (_, "") | ("gssencmode", "disable") => continue,
            ("fallback_application_name", _) if has_name => continue,
            ("fallback_application_name", name) => ("application_name", name),
            ("keepalives_count", count) => ("keepalives_retries", count),
            ("target_session_attrs", "primary") => ("target_session_attrs", "read-write"),
            ("ssl", "true") => ("sslmode", "require"),
            pair => pair,
        };
        has_name |= name == "application_name";
        parameters.insert(decode(name), decode(value));
    }
    Ok(parameters)
}

fn query_for_driver(parameters: BTreeMap<String, String>) -> String {
    let mut query = String::new();
    for (name, value) in &parameters {
        // The driver would take a list of hosts for one name.
        for item in value.split(|letter| letter == ',' && name == "host") {
            query += &format!("{}={}&", encode(name), encode(item));
        }
    }
    query
}

/// The driver adds the query's hosts and ports to those before it. In libpq they replace them.
fn replaced<'a, T>(before_query: &[T], all: &'a [T]) -> &'a [T] {
    if all.len() > before_query.len() { &all[before_query.len()..] } else { all }
}

fn servers(of_base: &Config, of_url: &Config) -> Result<Vec<Server>> {
    let hosts = replaced(of_base.get_hosts(), of_url.get_hosts());
    let ports = replaced(of_base.get_ports(), of_url.get_ports());
    let addresses = of_url.get_hostaddrs();
    ensure!(
        hosts.is_empty() || addresses.is_empty() || hosts.len() == addresses.len(),
        "host and hostaddr differ in length"
    );
    let count = hosts.len().max(addresses.len()).max(1);
    ensure!(ports.len() <= 1 || ports.len() == count, "port must be one number, or one for each host");
    let mut servers = Vec::new();
    for index in 0..count {
        let address = addresses.get(index).copied();
        let host = match hosts.get(index) {
            Some(Host::Unix(folder)) => folder.to_string_lossy().into_owned(),
            Some(Host::Tcp(name)) if !name.is_empty() => name.clone(),
            _ => address.map_or(SOCKET_FOLDER.into(), |address| address.to_string()),
        };
        // What stands before that sign is the end of a password, and errors name the host.
        ensure!(!host.contains('@'), "write the @ in a user or a password as %40");
        servers.push(Server { host, address, port: *ports.get(index).or(ports.first()).unwrap_or(&5432) });
    }
    Ok(servers)
}

/// The same URL, with the paths of its files starting at `folder`.
pub(super) fn with_files_in(url: &str, folder: &Path) -> String {
    let (base, query) = split_query(url);
    let resolve = |pair: &str| match pair.split_once('=') {
        Some((name @ ("sslrootcert" | "sslcert" | "sslkey"), file)) if !["", "system"].contains(&file) => {
            format!("{name}={}", encode(&folder.join(decode(file)).to_string_lossy()))
        }
        _ => pair.to_owned(),
    };
    let pairs: Vec<_> = query.split('&').map(resolve).collect();
    if query.is_empty() { url.to_owned() } else { format!("{base}?{}", pairs.join("&")) }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn servers(url: &str) -> Vec<String> {
        Settings::parse(url).unwrap().servers.iter().map(Server::to_string).collect()
    }

    /// The examples of "Connection URIs", and parameters that replace a part of the authority.
    #[test]
    fn servers_are_read_as_libpq_reads_them() {
        assert_eq!(servers("postgresql://"), ["/var/run/postgresql port 5432"]);
        assert_eq!(servers("postgresql://host1:123,host2/db"), ["host1 port 123", "host2 port 5432"]);
        assert_eq!(servers("postgresql://[2001:db8::1234]:7/database"), ["2001:db8::1234 port 7"]);
        assert_eq!(servers("postgresql://ignored/mydb?host=a,b&port=5433"), ["a port 5433", "b port 5433"]);
        assert_eq!(servers("postgresql://%2Fvar%2Flib%2Fpostgresql/dbname"), ["/var/lib/postgresql port 5432"]);
        assert_eq!(servers("postgresql://db/mydb?port=5433&user=me@example"), ["db port 5433"]);
        assert_eq!(servers("postgresql://:5433/mydb?host=/tmp"), ["/tmp port 5433"]);
        assert_eq!(servers("postgresql:///mydb?hostaddr=::1"), ["::1 port 5432"]);
    }

    #[test]
    fn values_have_libpqs_units_and_spellings() {
        let query = "tcp_user_timeout=1500&connect_timeout=7&application_name=north&fallback_application_name=south\
                     &keepalives_count=4&target_session_attrs=primary&gssencmode=disable&options=-c%20a%3Db";
        let driver = Settings::parse(&format!("postgres://me:a?b%40@db/site?{query}")).unwrap().driver;
        assert_eq!(driver.get_tcp_user_timeout(), Some(&Duration::from_millis(1500)));
        assert_eq!(driver.get_connect_timeout(), Some(&Duration::from_secs(7)));
        assert_eq!(driver.get_password(), Some(&b"a?b@"[..]));
        assert_eq!(driver.get_application_name(), Some("north"));
        assert_eq!(driver.get_keepalives_retries(), Some(4));
        assert_eq!(driver.get_target_session_attrs(), TargetSessionAttrs::ReadWrite);
        assert_eq!(driver.get_options(), Some("-c a=b"));
    }

    #[test]
    fn what_is_not_honoured_is_refused_by_name_and_no_value_is_quoted() {
        for pair in [
            "passfile=secret",
            "sslcrl=secret",
            "service=secret",
            "sslmode=secret",
            "gssencmode=require",
            "connect_timeout=0",
            "target_session_attrs=standby",
            "target_session_attrs=read-only",
            "sslcert=secret",
            "sslnegotiation=direct",
            "sslrootcert=secret&sslmode=disable",
            "sslrootcert=system&sslmode=require",
            "port=secret",
        ] {
            let error =
                format!("{:#}", Settings::parse(&format!("postgres://me:secret@db/site?{pair}")).err().unwrap());
            assert!(error.contains(pair.split('=').next().unwrap()) && !error.contains("secret"), "{pair}: {error}");
        }
    }

    #[test]
    fn a_password_that_lacks_its_escapes_is_refused_and_not_quoted() {
        for password in ["p@secret", "secret/a?secret=secret", "p@secret:secret"] {
            let error = Settings::parse(&format!("postgres://me:{password}@db/site")).err().unwrap();
            assert!(!format!("{error:#}").contains("secret"), "{error:#}");
        }
    }

    #[test]
    fn files_start_at_the_configuration() {
        let url = "postgres://db/site?sslrootcert=ca.pem&sslcert=/own.pem&sslkey=own%20key";
        let tls = Settings::parse(&with_files_in(url, "/R&D".as_ref())).unwrap().tls;
        assert_eq!(tls.root, Some("/R&D/ca.pem".into()));
        assert_eq!(tls.identity, Some(("/own.pem".into(), "/R&D/own key".into())));
    }
}
