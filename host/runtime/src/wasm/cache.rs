//! Compiled components on disk.
//!
//! A file is read whole and checked, never mapped: `cp` rewrites files in place, which would pull the code from under a
//! process that runs it.

use std::fs::{File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::Result;
use sha2::{Digest, Sha256};

use crate::files;

const KEPT: usize = 8;

pub(crate) fn user_folder() -> Option<PathBuf> {
    let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    Some(named.or_else(|| Some(std::env::home_dir()?.join(".cache")))?.join("mcx"))
}

/// It ends the file. It covers the name too, so that one component cannot pass for another.
fn checksum(file: &Path, code: &[u8]) -> [u8; 32] {
    Sha256::new_with_prefix(file.file_name().unwrap_or_default().as_encoded_bytes())
        .chain_update(code)
        .finalize()
        .into()
}

/// The code, if the file is whole and only we or root can have written it.
pub(crate) fn read(file: &Path) -> Option<Vec<u8>> {
    let mut opened = File::open(file).ok()?;
    let metadata = opened.metadata().ok()?;
    let mut content = Vec::new();
    let is_trusted = [0, nix::unistd::geteuid().as_raw()].contains(&metadata.uid()) && metadata.mode() & 0o022 == 0;
    is_trusted.then(|| opened.read_to_end(&mut content).ok())??;
    let stated = content.split_off(content.len().checked_sub(32)?);
    (stated == checksum(file, &content)).then_some(content)
}

pub(crate) fn write(file: &Path, code: &[u8]) -> Result<()> {
    let folder = files::folder_of(file);
    files::create_folder(folder)?;
    let mut temporary = tempfile::NamedTempFile::new_in(folder)?;
    temporary.as_file().set_permissions(Permissions::from_mode(0o644))?;
    temporary.write_all(code).and_then(|()| temporary.write_all(&checksum(file, code)))?;
    temporary.persist(file)?;
    let files = std::fs::read_dir(folder)?.flatten().filter(|entry| entry.path().extension() == Some("cwasm".as_ref()));
    let mut files: Vec<_> =
        files.filter_map(|entry| Some((entry.metadata().ok()?.modified().ok()?, entry.path()))).collect();
    files.sort();
    for (_, old) in files.iter().rev().skip(KEPT) {
        let _ = std::fs::remove_file(old);
    }
    Ok(())
}
