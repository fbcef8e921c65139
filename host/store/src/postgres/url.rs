//! Connection URLs, as libpq's manual has them ("Connection Strings"). A parameter that is not honoured is refused.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use mcx_syntax::uri::percent_decode;
use socket2::TcpKeepalive;
use tokio_postgres::config::{ChannelBinding, SslNegotiation};

use super::address::is_local;
use super::tls::{Mode, Tls};

const FILE_PARAMETERS: [&str; 3] = ["sslrootcert", "sslcert", "sslkey"];
/// Where Debian's libpq looks when no host is named.
const SOCKET_FOLDER: &str = "/var/run/postgresql";

/// One server of a URL.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Server {
    /// A name, an address, or the folder of a Unix socket.
    pub(super) host: String,
    /// `hostaddr`: it spares the look-up of `host`.
    pub(super) address: Option<IpAddr>,
    pub(super) port: u16,
}

impl Server {
    /// Whether it is on this machine, as far as can be told without a look-up.
    pub(super) fn is_plainly_local(&self) -> bool {
        match self.address.or(self.host.parse().ok()) {
            Some(address) => is_local(address),
            None => self.host.starts_with('/') || self.host.eq_ignore_ascii_case("localhost"),
        }
    }
}

impl std::fmt::Display for Server {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} port {}", self.host, self.port)
    }
}

pub(super) struct Settings {
    pub(super) servers: Vec<Server>,
    pub(super) shuffles: bool,
    /// A standby will do for reading, while no primary answers.
    pub(super) accepts_standby: bool,
    pub(super) connect_timeout: Option<Duration>,
    pub(super) keepalive: Option<TcpKeepalive>,
    pub(super) user_timeout: Option<Duration>,
    pub(super) tls: Tls,
    /// The user, the database and the like.
    pub(super) login: tokio_postgres::Config,
}

/// No error quotes a value, since a password that is not percent-encoded can end up in any.
struct Parameters(BTreeMap<String, String>);

/// The URL up to its query, and the query. As in libpq, a "?" may stand in the password.
fn split_query(url: &str) -> (&str, &str) {
    let start = url.find("://").map_or(0, |at| at + 3);
    let hosts =
        url[start..].find(['@', '/']).filter(|at| url[start + at..].starts_with('@')).map_or(0, |at| start + at);
    url[hosts..].find('?').map_or((url, ""), |at| (&url[..hosts + at], &url[hosts + at + 1..]))
}

impl Parameters {
    fn read(url: &str) -> Result<Self> {
        let (base, query) = split_query(url);
        let rest = base.split_once("://").context("it must begin with postgres://")?.1;
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (login, servers) = authority.split_once('@').unwrap_or(("", authority));
        ensure!(!servers.contains('@'), "write the @ in a user or a password as %40");
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) = servers
            .split(',')
            .map(|server| match server.strip_prefix('[').and_then(|server| server.split_once(']')) {
                Some((host, port)) => (host, port.trim_start_matches(':')),
                None => server.split_once(':').unwrap_or((server, "")),
            })
            .unzip();
        let (hosts, ports) = (hosts.join(","), ports.join(","));
        let mut pairs =
            vec![("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)];
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            pairs.push(match pair.split_once('=').context("a parameter has no \"=\"")? {
                ("ssl", "true") => ("sslmode", "require"),
                ("keepalives_retries", count) => ("keepalives_count", count),
                pair => pair,
            });
        }
        Ok(Self(pairs.into_iter().map(|(name, value)| (percent_decode(name), percent_decode(value))).collect()))
    }

    fn text(&mut self, name: &str) -> Option<String> {
        self.0.remove(name).filter(|value| !value.is_empty())
    }

    fn number(&mut self, name: &str) -> Result<Option<u32>> {
        self.text(name)
            .map(|text| text.trim().parse().ok().with_context(|| format!("{name} must be a number")))
            .transpose()
    }

    fn choice<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let Some(text) = self.text(name) else { return Ok(None) };
        let words = || choices.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ");
        let chosen = choices.iter().find(|(word, _)| *word == text);
        Ok(Some(chosen.with_context(|| format!("{name} must be one of: {}", words()))?.1))
    }

    fn servers(&mut self) -> Result<Vec<Server>> {
        let mut list = |name| self.text(name).map_or(Vec::new(), |text| text.split(',').map(str::to_owned).collect());
        let (hosts, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
        let count = hosts.len().max(addresses.len()).max(1);
        ensure!(
            [&hosts, &addresses].iter().all(|it| [0, count].contains(&it.len())),
            "host and hostaddr differ in length"
        );
        ensure!([0, 1, count].contains(&ports.len()), "port must be one number, or one for each host");
        let server = |index: usize| {
            let [host, address, port] = [hosts.get(index), addresses.get(index), ports.get(index).or(ports.first())]
                .map(|item| item.filter(|text| !text.is_empty()));
            Ok(Server {
                host: host.or(address).map_or(SOCKET_FOLDER.into(), String::clone),
                address: address.map(|text| text.parse().ok().context("hostaddr must be an IP address")).transpose()?,
                port: port.map_or(Some(5432), |text| text.parse().ok()).context("port must be a number up to 65535")?,
            })
        };
        (0..count).map(server).collect()
    }

    fn keepalive(&mut self) -> Result<Option<TcpKeepalive>> {
        // 0 leaves each to the system.
        let mut given = |name, default| anyhow::Ok(Some(self.number(name)?.unwrap_or(default)).filter(|it| *it > 0));
        let seconds = |count: u32| Duration::from_secs(count.into());
        let mut keepalive = TcpKeepalive::new();
        if let Some(idle) = given("keepalives_idle", 2)? {
            keepalive = keepalive.with_time(seconds(idle));
        }
        if let Some(interval) = given("keepalives_interval", 1)? {
            keepalive = keepalive.with_interval(seconds(interval));
        }
        if let Some(count) = given("keepalives_count", 0)? {
            keepalive = keepalive.with_retries(count);
        }
        Ok(given("keepalives", 1)?.map(|_| keepalive))
    }

    fn tls(&mut self) -> Result<Tls> {
        use Mode::*;
        let modes = [
            ("disable", Disable),
            ("allow", Allow),
            ("prefer", Prefer),
            ("require", Require),
            ("verify-ca", VerifyCa),
            ("verify-full", VerifyFull),
        ];
        let (stated, root) = (self.choice("sslmode", &modes)?, self.text("sslrootcert"));
        let mode = match (stated, root.as_deref()) {
            (None | Some(VerifyFull), Some("system")) | (Some(VerifyFull), _) => VerifyFull,
            (_, Some("system")) => bail!("sslrootcert=system needs sslmode=verify-full"),
            (Some(Disable), Some(_)) => bail!("sslrootcert contradicts sslmode=disable"),
            // libpq would go on in plain text if the certificate failed under `prefer` or `allow`.
            (_, Some(_)) => VerifyCa,
            // Anyone can have a certificate from one of the system's authorities, so the name must count.
            (Some(VerifyCa), None) => VerifyFull,
            (mode, None) => mode.unwrap_or(Prefer),
        };
        let (certificate, key) = (self.text("sslcert"), self.text("sslkey"));
        ensure!(certificate.is_some() == key.is_some(), "sslcert and sslkey go together");
        Ok(Tls {
            local_mode: mode,
            // libpq's default is `prefer`, but the store holds keys and positions.
            network_mode: if stated.is_some() { mode } else { VerifyFull },
            root: root.filter(|root| root != "system").map(PathBuf::from),
            identity: certificate.map(PathBuf::from).zip(key.map(PathBuf::from)),
            sends_name: self.choice("sslsni", &[("0", false), ("1", true)])?.unwrap_or(true),
        })
    }

    fn login(&mut self, tls: &Tls) -> Result<tokio_postgres::Config> {
        let mut login = tokio_postgres::Config::new();
        self.text("user").map(|user| login.user(user));
        self.text("password").map(|password| login.password(password));
        self.text("dbname").map(|name| login.dbname(name));
        self.text("options").map(|options| login.options(options));
        let names = ["application_name", "fallback_application_name"].map(|name| self.text(name));
        login.application_name(names.into_iter().flatten().next().unwrap_or("mcx".into()));
        let bindings = [
            ("disable", ChannelBinding::Disable),
            ("prefer", ChannelBinding::Prefer),
            ("require", ChannelBinding::Require),
        ];
        self.choice("channel_binding", &bindings)?.map(|binding| login.channel_binding(binding));
        if self.choice("sslnegotiation", &[("postgres", false), ("direct", true)])? == Some(true) {
            ensure!(tls.local_mode >= Mode::Require, "sslnegotiation=direct needs sslmode=require or stricter");
            login.ssl_negotiation(SslNegotiation::Direct);
        }
        self.choice("gssencmode", &[("disable", ())])?;
        Ok(login)
    }
}

impl Settings {
    pub(super) fn parse(url: &str) -> Result<Self> {
        let mut given = Parameters::read(url)?;
        let tls = given.tls()?;
        let connect_timeout = given.number("connect_timeout")?.map(|seconds| Duration::from_secs(seconds.into()));
        ensure!(connect_timeout != Some(Duration::ZERO), "connect_timeout=0 would wait for ever; leave it out");
        let kinds = [("any", true), ("read-write", false), ("primary", false)];
        let settings = Self {
            servers: given.servers()?,
            shuffles: given.choice("load_balance_hosts", &[("disable", false), ("random", true)])?.unwrap_or(false),
            accepts_standby: given.choice("target_session_attrs", &kinds)?.unwrap_or(true),
            connect_timeout,
            keepalive: given.keepalive()?,
            user_timeout: given.number("tcp_user_timeout")?.map(|count| Duration::from_millis(count.into())),
            login: given.login(&tls)?,
            tls,
        };
        given.0.keys().try_for_each(|name| bail!("mcx does not support the parameter {name:?}; take it out"))?;
        Ok(settings)
    }
}

/// The same URL, with the paths of its files starting at `folder`.
pub(super) fn anchored(url: &str, folder: &Path) -> String {
    let (base, query) = split_query(url);
    let anchor = |pair: &str| match pair.split_once('=').map(|(name, value)| (name, percent_decode(value))) {
        Some((name, file)) if FILE_PARAMETERS.contains(&name) && !["", "system"].contains(&file.as_str()) => {
            folder.join(file).to_string_lossy().chars().fold(format!("{name}="), |mut pair, letter| {
                let _ = if "%&=".contains(letter) {
                    write!(pair, "%{:02X}", letter as u8)
                } else {
                    pair.write_char(letter)
                };
                pair
            })
        }
        _ => pair.to_owned(),
    };
    if query.is_empty() {
        url.to_owned()
    } else {
        format!("{base}?{}", query.split('&').map(anchor).collect::<Vec<_>>().join("&"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn servers(url: &str) -> Vec<String> {
        Settings::parse(url).unwrap().servers.iter().map(Server::to_string).collect()
    }

    /// The examples of "Connection URIs".
    #[test]
    fn servers_are_read_as_libpq_reads_them() {
        assert_eq!(servers("postgresql://"), ["/var/run/postgresql port 5432"]);
        assert_eq!(servers("postgresql://host1:123,host2/db"), ["host1 port 123", "host2 port 5432"]);
        assert_eq!(servers("postgresql://[2001:db8::1234]:7/database"), ["2001:db8::1234 port 7"]);
        assert_eq!(servers("postgresql://ignored/mydb?host=a,b&port=5433"), ["a port 5433", "b port 5433"]);
        assert_eq!(servers("postgresql://%2Fvar%2Flib%2Fpostgresql/dbname"), ["/var/lib/postgresql port 5432"]);
    }

    #[test]
    fn values_have_libpqs_units() {
        let url = "postgres://me:a?b%40@db/site?tcp_user_timeout=1500&connect_timeout=7&application_name=north";
        let settings = Settings::parse(url).unwrap();
        assert_eq!(settings.user_timeout, Some(Duration::from_millis(1500)));
        assert_eq!(settings.connect_timeout, Some(Duration::from_secs(7)));
        assert_eq!(settings.login.get_password(), Some(&b"a?b@"[..]));
        assert_eq!(settings.login.get_application_name(), Some("north"));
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
            "sslcert=secret",
            "sslrootcert=secret&sslmode=disable",
            "sslrootcert=system&sslmode=require",
            "port=secret",
        ] {
            let error = Settings::parse(&format!("postgres://me:secret@db/site?{pair}")).err().unwrap().to_string();
            assert!(error.contains(pair.split('=').next().unwrap()) && !error.contains("secret"), "{pair}: {error}");
        }
    }

    #[test]
    fn files_start_at_the_configuration() {
        let url = anchored("postgres://db/site?sslrootcert=ca.pem&sslcert=/own.pem&sslkey=own%20key", "/R&D".as_ref());
        let tls = Settings::parse(&url).unwrap().tls;
        assert_eq!(tls.root, Some("/R&D/ca.pem".into()));
        assert_eq!(tls.identity, Some(("/own.pem".into(), "/R&D/own key".into())));
    }
}
