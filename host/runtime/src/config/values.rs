//! Addresses and files, as several tables have them.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use mcx_settings::Table;
use mcx_system::{files, tls};

pub(super) fn socket_address(text: &str) -> Result<SocketAddr> {
    text.parse().ok().with_context(|| format!("{text:?} is not an IP address and a port, such as \"127.0.0.1:5060\""))
}

/// The path that a key names. One that leads to no file is a fault of that key.
pub(super) fn existing_file(table: &mut Table, key: &str, folder: &Path, name: Option<PathBuf>) -> Option<PathBuf> {
    let find = |path: PathBuf| {
        ensure!(path.is_file(), "there is no file {}; check the path", path.display());
        Ok(path)
    };
    table.check(key, find(folder.join(name?)))
}

/// The path that the key `ca` names. One that leads to no certificates is a fault of that key.
pub(super) fn authorities(table: &mut Table, folder: &Path, name: Option<PathBuf>) -> Option<PathBuf> {
    let path = folder.join(name?);
    table.check("ca", tls::Trust::of(Some(&path)))?;
    Some(path)
}

/// Without white space at its ends.
pub(super) fn file_text(path: &Path) -> Result<String> {
    Ok(mcx_syntax::text::decode(&files::read(path)?, None)?.trim().to_owned())
}
