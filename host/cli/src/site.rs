//! What the commands share: opening a site, and looking things up in its configuration.

use std::path::Path;

use anyhow::{Result, ensure};
use mcx_host::config::Log;
use mcx_host::reload::{self, Unconfirmed};
use mcx_host::wit::{Table, Value};
use mcx_host::{Config, Finding, Host, Options, Runtime};
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::xml::Element;

pub(crate) fn runtime() -> Result<Runtime> {
    Runtime::new(mcx_builtin::COMPONENT)
}

pub(crate) fn log_to_stderr(log: &Log) {
    let builder = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(log.level).with_target(false);
    let _ = if log.json { builder.json().flatten_event(true).try_init() } else { builder.try_init() };
}

/// A host that sends no SIP. It loads the documents only into a store that has never had any.
pub(crate) fn open(file: &Path) -> Result<Host> {
    open_with(Config::load(file)?)
}

fn open_with(config: Config) -> Result<Host> {
    let mut host = Host::open(&runtime()?, config, Options::command())?;
    if !host.is_installed()? {
        host.install()?;
    }
    host.use_the_nodes_webhooks()?;
    Ok(host)
}

pub(crate) fn check(file: &Path) -> Result<()> {
    let findings = mcx_host::check(&runtime()?, file)?;
    findings.iter().for_each(|finding| println!("{finding}"));
    let faults = findings.iter().filter(|finding| finding.fault).count();
    ensure!(faults == 0, "the site has {}", counted(faults, "fault"));
    println!("{} and its documents are sound", file.display());
    if let Some(remark) = Config::load(file)?.media.remark() {
        eprintln!("note: {remark}");
    }
    Ok(())
}

/// Gives the warnings.
pub(crate) fn try_reload(file: &Path) -> Result<Vec<Finding>> {
    let config = Config::load(file)?;
    reload::check_store(&config)?;
    open_with(config)?.reload()
}

pub(crate) fn reload(file: &Path) -> Result<()> {
    let warnings = try_reload(file).inspect_err(|error| {
        if !error.is::<Unconfirmed>() {
            eprintln!("The reload is refused, and the old site stays.");
        }
    })?;
    warnings.iter().for_each(|warning| println!("{warning}"));
    println!("reloaded");
    Ok(())
}

pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub(crate) fn tables<'a>(config: &'a Config, name: &'a str) -> impl Iterator<Item = &'a Table> {
    config.tables.iter().filter(move |table| table.name == name)
}

pub(crate) fn text<'a>(table: &'a Table, key: &str) -> Option<&'a str> {
    let setting = table.settings.iter().find(|setting| setting.key == key)?;
    if let Value::Text(text) = &setting.value { Some(text) } else { None }
}

/// The root of each document that can be read.
pub(crate) fn documents(config: &Config) -> impl Iterator<Item = Element> {
    let files = walkdir::WalkDir::new(&config.documents).follow_links(true).into_iter().flatten();
    files.filter_map(|file| Element::parse(&std::fs::read(file.path()).ok()?).ok())
}

/// The services that have a table.
pub(crate) fn services(config: &Config) -> Vec<Service> {
    Service::ALL.into_iter().filter(|service| tables(config, service.names().name).next().is_some()).collect()
}

/// `preferred` if it is on, else the first service that is.
pub(crate) fn default_service(config: &Config, preferred: Service) -> Service {
    let on = services(config);
    on.first().copied().filter(|_| !on.contains(&preferred)).unwrap_or(preferred)
}

/// The domain of our own identities, to which short names belong.
pub(crate) fn domain(config: &Config) -> Option<String> {
    let own = services(config).into_iter().flat_map(|service| tables(config, service.names().name));
    let mut identities = own.flat_map(|table| [text(table, "participating"), text(table, "controlling")]).flatten();
    identities.find_map(|identity| Some(Uri::parse(identity).ok()?.host()?.to_owned()))
}
