//! Looks up services, identities and documents in a site's configuration, for commands, tools and HTTP handlers.
//!
//! The runtime knows no 3GPP, and passes these tables to the component unread.

use std::path::PathBuf;

use mcx_host::Config;
use mcx_host::config::Table;
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::xml::Element;
use sha2::{Digest, Sha256};

/// The tables of this name. For `[[binding]]`, see [`Config::bindings`].
pub fn tables<'a>(config: &'a Config, name: &'a str) -> impl Iterator<Item = &'a Table> {
    config.tables.iter().filter(move |table| table.name == name)
}

/// The root of each document that can be read.
pub fn documents(config: &Config) -> impl Iterator<Item = Element> {
    let files = walkdir::WalkDir::new(&config.documents).follow_links(true).into_iter().flatten();
    files.filter_map(|file| Element::parse(&std::fs::read(file.path()).ok()?).ok())
}

/// The services that have a table.
pub fn services(config: &Config) -> Vec<Service> {
    Service::ALL.into_iter().filter(|service| tables(config, service.names().name).next().is_some()).collect()
}

/// `preferred` if it is on, else the first service that is.
pub fn default_service(config: &Config, preferred: Service) -> Service {
    let on = services(config);
    on.first().copied().filter(|_| !on.contains(&preferred)).unwrap_or(preferred)
}

/// The domain of our own identities, to which short names belong.
pub fn domain(config: &Config) -> Option<String> {
    let own = services(config).into_iter().flat_map(|service| tables(config, service.names().name));
    let mut identities = own.flat_map(|table| [table.text("participating"), table.text("controlling")]).flatten();
    identities.find_map(|identity| Some(Uri::parse(identity).ok()?.host()?.to_owned()))
}

/// The name of the file for a user or a group. Two IDs never share a name, even where letter case does not count.
pub fn file_name(id: &Uri, ending: &str) -> PathBuf {
    let name = id.as_str().strip_prefix("sip:").unwrap_or(id.as_str());
    let plain = name.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric() && !"@.-_+".contains(c), "_");
    let plain = plain[..plain.len().min(100)].trim_start_matches('.');
    let hash = if plain == name { String::new() } else { format!("-{:.12x}", Sha256::digest(id.as_str())) };
    format!("{plain}{hash}.{ending}").into()
}
