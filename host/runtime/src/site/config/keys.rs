//! The host's own keys.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use mcx_syntax::uri::SipUri;

use super::changes::StartValues;
use super::tables::Fault;
use super::{Config, Interfaces, Limits, Log, Sip, Timeouts, Transport};
use crate::http_client::Target;
use crate::media::Media;
use crate::standing::Grant;
use crate::store::Location;
use crate::tokens::{self, Issuer, KeySource, Tokens};
use crate::wit::{Setting, Table, Value};
use crate::{files, tls};

const DEFAULT_STORE: &str = "state.db";
const OWN_TABLES: [&str; 13] =
    ["", "sip", "limits", "timeouts", "dns", "plugin", "media", "log", "tokens", "admin", "lmr", "operator", "webhook"];

pub(super) fn read(file: &Path, tables: Vec<Table>, faults: &mut Vec<Fault>) -> Config {
    let folder = file.parent().unwrap_or(file);
    let (mut own, tables): (Vec<_>, _) =
        tables.into_iter().partition(|table| OWN_TABLES.contains(&table.name.as_str()));
    // Whether [admin] needs a token depends on the operators.
    own.sort_by_key(|table| table.name != "operator");
    let mut config = Config {
        file: file.to_owned(),
        documents: folder.join("documents"),
        store: Location::Sqlite(folder.join(DEFAULT_STORE)),
        cache: PathBuf::new(),
        sip: Sip::default(),
        limits: Limits::default(),
        timeouts: Timeouts::default(),
        dns_servers: Vec::new(),
        media: Media::default(),
        admin: None,
        lmr: None,
        interfaces: Interfaces::default(),
        webhooks: Vec::new(),
        log: Log { level: tracing::Level::INFO, json: false },
        tokens: None,
        tables,
        start_values: StartValues::default(),
        grants: Vec::new(),
        read_at: 0,
    };
    for table in &own {
        if let Err(error) = (Reader { table, folder, faults }).table(&mut config) {
            faults.push((table.line, format!("[{}]: {error:#}", table.name)));
        }
    }
    if config.cache.as_os_str().is_empty() {
        let beside = if let Location::Sqlite(store) = &config.store { store } else { file };
        config.cache = beside.with_file_name(".mcx-cache");
    }
    let outside_tables = own.iter().filter(|table| table.name.is_empty()).flat_map(|table| &table.settings);
    let store = outside_tables.filter(|setting| setting.key == "store").find_map(|setting| text(&setting.value).ok());
    config.start_values = StartValues::of(&config, store.unwrap_or(&format!("sqlite:{DEFAULT_STORE}")));
    config
}

pub(super) struct Reader<'a> {
    table: &'a Table,
    pub(super) folder: &'a Path,
    faults: &'a mut Vec<Fault>,
}

impl Reader<'_> {
    /// Reads every setting, and says whether all were sound.
    pub(super) fn each(&mut self, mut read: impl FnMut(&str, &Value) -> Result<()>) -> bool {
        let before = self.faults.len();
        for Setting { key, line, value } in &self.table.settings {
            if let Err(error) = read(key, value) {
                let dot = if self.table.name.is_empty() { "" } else { "." };
                self.faults.push((*line, format!("{}{dot}{key}: {error:#}", self.table.name)));
            }
        }
        self.faults.len() == before
    }

    fn table(&mut self, config: &mut Config) -> Result<()> {
        let folder = self.folder;
        match self.table.name.as_str() {
            "tokens" => {
                config.tokens = self.tokens()?;
                if let Some(Tokens { issuer, audience, .. }) = config.tokens.as_deref() {
                    config.grants.push(Grant::of_access(format!("the issuer {issuer:?}")));
                    let grant = |name| Grant::of_access(format!("the audience {name:?}"));
                    config.grants.extend(audience.iter().map(grant));
                }
            }
            "admin" => self.admin(config)?,
            "lmr" => self.lmr(config)?,
            "operator" => self.operator(config)?,
            "webhook" => self.webhook(config)?,
            "sip" => {
                self.each(|key, value| sip(&mut config.sip, folder, key, value));
                check_tls(&config.sip)?;
            }
            name => {
                self.each(|key, value| other(config, folder, name, key, value));
                ensure!(name != "media" || self.table.settings.len() < 2, "give address or server, not both");
            }
        }
        Ok(())
    }

    fn tokens(&mut self) -> Result<Option<Arc<Tokens>>> {
        let folder = self.folder;
        let (mut file, mut url, mut issuer, mut ca, mut refresh) = (None, None, None, None, 300);
        let (mut audience, mut check_scope, mut algorithms) = (Vec::new(), false, tokens::DEFAULT_ALGORITHMS.to_vec());
        let sound = self.each(|key, value| {
            match (key, value) {
                ("jwks", _) if text(value)?.contains("://") => url = Some(https(text(value)?)?),
                ("jwks", _) => file = Some(tokens::watch_keys(folder.join(text(value)?))?),
                ("issuer", _) => issuer = Some(text(value)?.to_owned()),
                ("audience", _) => audience = texts(value)?.to_vec(),
                ("check-scope", Value::Flag(flag)) => check_scope = *flag,
                ("check-scope", _) => bail!("it must be true or false"),
                ("algorithms", _) => algorithms = tokens::algorithms(texts(value)?)?,
                ("ca", _) => drop(tls::Trust::of(Some(ca.insert(folder.join(text(value)?))))?),
                ("refresh-seconds", _) => refresh = number(value, 1, 86_400)? as u64,
                _ => bail!(
                    "there is no such key; use issuer, audience, check-scope, jwks, ca, refresh-seconds or algorithms"
                ),
            }
            Ok(())
        });
        let tokens = || {
            let issuer = issuer.context("issuer is missing")?;
            ensure!(
                check_scope || !audience.is_empty(),
                "audience is missing; give it, or check-scope = true, or both"
            );
            let keys = match file {
                Some(file) => KeySource::File(file.into()),
                None => {
                    let found = url.is_none().then(|| https(&issuer)).transpose();
                    found.context("jwks is missing, and the keys cannot be found by the issuer")?;
                    let issuer = Issuer { url: issuer.clone(), jwks: url, ca, refresh: Duration::from_secs(refresh) };
                    KeySource::Issuer { issuer, is_wanted: false.into() }
                }
            };
            Ok(Arc::new(Tokens { keys, issuer, audience, check_scope, algorithms }))
        };
        sound.then(tokens).transpose()
    }
}

fn other(config: &mut Config, folder: &Path, table: &str, key: &str, value: &Value) -> Result<()> {
    let limits = &mut config.limits;
    match (table, key) {
        ("", "documents") => config.documents = folder.join(text(value)?),
        ("", "store") => config.store = Location::parse(text(value)?, folder)?,
        ("plugin", "cache") => config.cache = folder.join(text(value)?),
        ("limits", "fuel") => limits.fuel = number(value, 1_000_000, i64::MAX)? as u64,
        ("limits", "memory-mb") => limits.memory_bytes = number(value, 4, 4096)? << 20,
        ("limits", "message-bytes") => limits.message_bytes = number(value, 2048, 16 << 20)?,
        ("limits", "connections") => limits.connections = number(value, 1, 1_000_000)?,
        ("limits", "idle-seconds") => limits.idle_seconds = number(value, 1, 86_400)? as u64,
        ("limits", "queue") => limits.queue = number(value, 10, 1_000_000)?,
        ("timeouts", _) => {
            let mut all = config.timeouts.by_key();
            let known = all.each_ref().map(|(name, _)| *name).join(", ");
            let found = all.iter_mut().find(|(name, _)| *name == key);
            let (_, timeout) = found.with_context(|| format!("there is no such key; use one of {known}"))?;
            **timeout = Duration::from_millis(number(value, 50, 3_600_000)? as u64);
        }
        ("dns", "servers") => {
            let server =
                |text: &String| text.parse().map_or_else(|_| socket_address(text), |ip| Ok(SocketAddr::new(ip, 53)));
            config.dns_servers = texts(value)?.iter().map(server).collect::<Result<_>>()?;
        }
        ("media", "address") => config.media = Media::Address(socket_address(text(value)?)?),
        ("media", "server") => {
            ensure!(text(value)?.starts_with("http://"), "it must be a URL that begins with http://");
            Target::of(text(value)?)?;
            config.media = Media::Server { url: text(value)?.to_owned() };
        }
        ("log", "level") => {
            config.log.level = text(value)?.parse().ok().context("it must be error, warn, info or debug")?
        }
        ("log", "format") => {
            ensure!(["text", "json"].contains(&text(value)?), "it must be \"text\" or \"json\"");
            config.log.json = text(value)? == "json";
        }
        _ => bail!("there is no such key"),
    }
    Ok(())
}

fn sip(sip: &mut Sip, folder: &Path, key: &str, value: &Value) -> Result<()> {
    let file = || existing_file(folder, value).map(Some);
    match (key, value) {
        ("listen", _) => sip.listen = texts(value)?.iter().map(|text| listen(text)).collect::<Result<_>>()?,
        ("next-hop", _) => sip.next_hop = Some(hop(text(value)?)?),
        ("contact", _) => sip.contact = Some(hop(text(value)?)?),
        ("trusted", _) => sip.trusted = texts(value)?.iter().map(|text| range(text)).collect::<Result<_>>()?,
        ("tls.certificate", _) => sip.tls.certificate = file()?,
        ("tls.key", _) => sip.tls.key = file()?,
        ("tls.ca", _) => sip.tls.ca = file()?,
        ("tls.client-certificates", Value::Flag(flag)) => sip.tls.client_certificates = *flag,
        ("tls.client-certificates", _) => bail!("it must be true or false"),
        _ => bail!("there is no such key; use listen, next-hop, trusted, contact or the tls table"),
    }
    Ok(())
}

fn check_tls(Sip { listen, tls, .. }: &Sip) -> Result<()> {
    let listens = listen.iter().any(|(transport, _)| *transport == Transport::Tls);
    ensure!(tls.certificate.is_some() == tls.key.is_some(), "tls.certificate and tls.key go together");
    ensure!(!listens || tls.certificate.is_some(), "listening for TLS needs tls.certificate and tls.key");
    ensure!(!tls.client_certificates || tls.ca.is_some(), "tls.client-certificates needs tls.ca");
    Ok(())
}

pub(super) fn existing_file(folder: &Path, value: &Value) -> Result<PathBuf> {
    let path = folder.join(text(value)?);
    ensure!(path.is_file(), "there is no file {}; check the path", path.display());
    Ok(path)
}

/// The text of the file that a value names, without white space at its ends.
pub(super) fn file_text(folder: &Path, value: &Value) -> Result<String> {
    Ok(mcx_syntax::text::decode(&files::read(&folder.join(text(value)?))?, None)?.trim().to_owned())
}

pub(super) fn text(value: &Value) -> Result<&str> {
    if let Value::Text(text) = value { Ok(text) } else { bail!("it must be text, in quotes") }
}

pub(super) fn texts(value: &Value) -> Result<&[String]> {
    match value {
        Value::Texts(texts) => Ok(texts),
        Value::Text(text) => Ok(std::slice::from_ref(text)),
        _ => bail!("it must be a list of texts"),
    }
}

fn number(value: &Value, least: i64, most: i64) -> Result<usize> {
    match value {
        Value::Integer(number) if (least..=most).contains(number) => Ok(usize::try_from(*number)?),
        _ => bail!("it must be a number from {least} to {most}"),
    }
}

fn https(text: &str) -> Result<String> {
    let shown = Target::of(text).context("it must begin with https://")?.to_string();
    let is_sound =
        text.parse::<ureq::http::Uri>().is_ok_and(|url| url.scheme_str() == Some("https") && url.host().is_some());
    ensure!(is_sound, "{shown:?} is not a URL that begins with https://");
    Ok(text.to_owned())
}

pub(super) fn socket_address(text: &str) -> Result<SocketAddr> {
    text.parse().ok().with_context(|| format!("{text:?} is not an IP address and a port, such as \"127.0.0.1:5060\""))
}

fn listen(text: &str) -> Result<(Transport, SocketAddr)> {
    let (name, address) = text.split_once(':').unwrap_or_default();
    let transport =
        Transport::named(name).with_context(|| format!("{text:?} does not begin with udp:, tcp: or tls:"))?;
    Ok((transport, socket_address(address)?))
}

fn hop(text: &str) -> Result<String> {
    mcx_syntax::Uri::parse(text)?;
    let uri =
        SipUri::split(text).with_context(|| format!("{text:?} is not a SIP URI, such as \"sip:192.0.2.1:5060\""))?;
    ensure!(
        uri.parameter("transport").is_none_or(|name| Transport::named(name).is_some()),
        "its transport is not udp, tcp or tls"
    );
    Ok(text.to_owned())
}

fn range(text: &str) -> Result<IpNet> {
    let range = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    range.with_context(|| format!("{text:?} is not an IP address or a CIDR range"))
}
