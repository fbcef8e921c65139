//! Files as operators treat them: replaced while in use, unreadable for a while, or made by a command run as root.

mod readers;
mod watched;

use std::fs::{File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown, lchown};
use std::path::Path;

use anyhow::{Result, anyhow};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::{User, geteuid};
pub use readers::Readers;
pub use watched::Watched;

/// The name of the user that this process runs as.
pub fn user() -> String {
    User::from_uid(geteuid()).ok().flatten().map_or_else(|| geteuid().to_string(), |user| user.name)
}

/// The cause of a file's error, and what to do about it.
pub fn advice(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::NotFound => format!("{error}; check the path"),
        ErrorKind::PermissionDenied => {
            format!("{error}; give the user {} access to it and to its folder, with chown or chmod", user())
        }
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
            format!("{error}; free space on its disk")
        }
        ErrorKind::ReadOnlyFilesystem => format!("{error}; choose a folder that can be written"),
        ErrorKind::IsADirectory => format!("{error}; name a file"),
        _ => error.to_string(),
    }
}

/// Turns an error into one that names the file and what to do. `action` is such as "read".
pub fn fault<'a>(action: &'a str, path: &'a Path) -> impl Fn(io::Error) -> anyhow::Error + Copy + 'a {
    move |error| anyhow!("cannot {action} {}: {}", path.display(), advice(&error))
}

/// A whole file.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(fault("read", path))
}

/// A file in memory, which no path leads to.
pub fn anonymous(content: &[u8]) -> Result<File> {
    let mut file = File::from(memfd_create(c"mcx", MFdFlags::MFD_CLOEXEC)?);
    file.write_all(content)?;
    Ok(file)
}

/// A whole file whose position other processes share.
pub fn read_shared(file: &File) -> Result<Vec<u8>> {
    let mut bytes = vec![0; usize::try_from(file.metadata()?.len())?];
    file.read_exact_at(&mut bytes, 0)?;
    Ok(bytes)
}

/// The folder that holds a file.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// What root makes goes to the owner of its folder, and to those whom the folder lets in, whatever root's umask.
fn hand_over(made: &File, path: &Path, inherited_bits: u32) -> io::Result<()> {
    let folder = folder_of(path).metadata()?;
    // A folder for everyone, such as /tmp, says nothing of who needs the file.
    if !geteuid().is_root() || folder.mode() & 0o002 != 0 {
        return Ok(());
    }
    // Some file systems have no owners or modes.
    let _ = fchown(made, Some(folder.uid()), Some(folder.gid()));
    let _ = made.set_permissions(Permissions::from_mode(made.metadata()?.mode() | folder.mode() & inherited_bits));
    Ok(())
}

/// Gives a file the owner and the group of another, as far as this process may.
pub fn give_owner_of(model: &Path, file: &Path) {
    if let Ok(model) = model.metadata() {
        let _ = lchown(file, Some(model.uid()), Some(model.gid())).or_else(|_| lchown(file, None, Some(model.gid())));
    }
}

/// Makes a folder and any that are missing above it, for the owner of the one above too.
pub fn create_folder(path: &Path) -> Result<()> {
    Readers::default().create_folder(path)
}

/// Writes a file that holds no secret, for whoever may read its folder. In a site, use [`Readers::write`].
pub fn write(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    Readers::default().write(path, content)
}

/// Writes a secret, for the owners of its folder alone. In a site, use [`Readers::write_secret`].
pub fn write_secret(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    Readers::default().write_secret(path, content)
}

/// Makes an empty file for its owner and its group alone. SQLite gives its side files the same owner and mode.
pub fn create_private(path: &Path) -> io::Result<()> {
    const MODE: u32 = 0o660;
    let file = OpenOptions::new().write(true).create_new(true).mode(MODE).open(path)?;
    // Kamailio's umask would shut out the group, which runs the commands.
    let _ = file.set_permissions(Permissions::from_mode(MODE));
    hand_over(&file, path, 0)
}
