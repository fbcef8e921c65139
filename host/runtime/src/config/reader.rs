//! Sorts the file's tables into the host's and the component's, and reads the host's.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use mcx_settings::{BINDING, Document, Fault, Table, parsed_text};
use mcx_store::Location;
use mcx_system::http_client::Target;
use serde::Deserialize;

use super::changes::StartValues;
use super::values::socket_address;
use super::{Config, Log, interfaces, sip, tables, tokens, webhooks};
use crate::media::Media;

const DEFAULT_STORE: &str = "state.db";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TopLevelKeys {
    documents: Option<PathBuf>,
    store: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PluginKeys {
    cache: Option<PathBuf>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct DnsKeys {
    servers: Vec<DnsServer>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MediaKeys {
    address: Option<Address>,
    server: Option<MediaServer>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LogKeys {
    level: Option<Level>,
    format: Option<Format>,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    Text,
    Json,
}

parsed_text! {
    Address(SocketAddr) = socket_address;
    DnsServer(SocketAddr) = dns_server;
    MediaServer(String) = media_server;
    Level(tracing::Level) = log_level;
}

/// As much as can be read, and the faults in the rest. The `skipped` tables count as absent.
pub(super) fn read(file: &Path, text: &str, skipped: &[&str]) -> Result<(Config, Vec<Fault>), Fault> {
    let folder = file.parent().unwrap_or(file);
    let mut config = defaults(file, folder);
    let mut store_text = format!("sqlite:{DEFAULT_STORE}");
    let mut cache = None;
    let mut of_component = BTreeSet::new();
    let wants_bindings = !skipped.contains(&BINDING);
    let document = Document::new(text);
    let faults = document.read(wants_bindings, |table| {
        match table.name {
            name if skipped.contains(&name) => {}
            "" => {
                let TopLevelKeys { documents, store } = table.read()?;
                if let Some(documents) = documents {
                    config.documents = folder.join(documents);
                }
                if let Some(text) = store
                    && let Some(location) = table.check("store", Location::parse(&text, folder))
                {
                    config.store = location;
                    store_text = text;
                }
            }
            "sip" => config.sip = sip::read(table, folder)?,
            "limits" => config.limits = table.read()?,
            "timeouts" => config.timeouts = table.read()?,
            "dns" => config.dns_servers = table.read::<DnsKeys>()?.servers.into_iter().map(|it| it.0).collect(),
            "plugin" => cache = table.read::<PluginKeys>()?.cache,
            "media" => config.media = media(table)?,
            "log" => {
                let LogKeys { level, format } = table.read()?;
                config.log =
                    Log { level: level.map_or(config.log.level, |it| it.0), json: format == Some(Format::Json) };
            }
            "tokens" => tokens::read(table, folder, &mut config)?,
            "admin" | "lmr" => interfaces::read_listener(table, folder, &mut config)?,
            "operator" => interfaces::read_operator(table, folder, &mut config)?,
            "webhook" => webhooks::read(table, folder, &mut config)?,
            BINDING => {}
            name => {
                of_component.insert(name.to_owned());
                config.tables.push(tables::Table::of(table));
            }
        }
        Ok(())
    })?;
    config.settings = document.only(|name| of_component.contains(name) || (wants_bindings && name == BINDING)).into();
    config.settings_without_bindings = document.only(|name| of_component.contains(name)).into();
    config.cache = match (cache, &config.store) {
        (Some(cache), _) => folder.join(cache),
        (None, Location::Sqlite(store)) => store.with_file_name(".mcx-cache"),
        (None, Location::Postgres(_)) => folder.join(".mcx-cache"),
    };
    config.start_values = StartValues::of(&config, &store_text);
    Ok((config, faults))
}

fn defaults(file: &Path, folder: &Path) -> Config {
    Config {
        file: file.to_owned(),
        documents: folder.join("documents"),
        store: Location::Sqlite(folder.join(DEFAULT_STORE)),
        cache: PathBuf::new(),
        sip: Default::default(),
        limits: Default::default(),
        timeouts: Default::default(),
        dns_servers: Vec::new(),
        media: Media::default(),
        admin: None,
        lmr: None,
        interfaces: Default::default(),
        webhooks: Vec::new(),
        log: Log { level: tracing::Level::INFO, json: false },
        tokens: None,
        settings: "".into(),
        settings_without_bindings: "".into(),
        tables: Vec::new(),
        start_values: StartValues::default(),
        grants: Vec::new(),
        read_at: 0,
    }
}

fn media(table: &mut Table) -> Result<Media> {
    let MediaKeys { address, server } = table.read()?;
    Ok(match (address, server) {
        (Some(_), Some(_)) => bail!("give address or server, not both"),
        (Some(Address(address)), None) => Media::Address(address),
        (None, Some(MediaServer(url))) => Media::Server { url },
        (None, None) => Media::default(),
    })
}

fn media_server(url: &str) -> Result<String> {
    ensure!(url.starts_with("http://"), "it must be a URL that begins with http://");
    Target::of(url)?;
    Ok(url.to_owned())
}

fn dns_server(text: &str) -> Result<SocketAddr> {
    text.parse().map_or_else(|_| socket_address(text), |address| Ok(SocketAddr::new(address, 53)))
}

fn log_level(text: &str) -> Result<tracing::Level> {
    text.parse().ok().context("it must be error, warn, info or debug")
}
