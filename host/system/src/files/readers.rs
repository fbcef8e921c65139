//! Who must be able to read what a command writes: whoever reads the configuration, since the service is among them.
//!
//! Commands are often run as root, with any umask, in folders that are root's too.

use std::ffi::{CStr, CString};
use std::fs::{File, Metadata, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

use anyhow::Result;
use nix::unistd::geteuid;

use crate::files::{fault, folder_of, hand_over};

const ACCESS_LIST: &CStr = c"system.posix_acl_access";

/// Those who read a site's configuration. The default knows of none, and goes by each file's folder alone.
#[derive(Default)]
pub struct Readers {
    config: Option<Metadata>,
    /// The configuration's, as `setfacl` leaves it.
    access_list: Option<Vec<u8>>,
    /// The SQLite store and its folder, whose owner is the service.
    store: Vec<Metadata>,
}

/// A folder for everyone, such as /tmp, says nothing of who needs its files.
fn private_folder_of(path: &Path) -> Option<Metadata> {
    folder_of(path).metadata().ok().filter(|folder| folder.mode() & 0o002 == 0)
}

impl Readers {
    /// Those of a site whose store is this SQLite file.
    pub fn of_site(config: &Path, store: &Path) -> Self {
        let store = store.metadata().ok().into_iter().chain(private_folder_of(store)).collect();
        Self { store, ..Self::of_file(config) }
    }

    /// Those of a configuration that has not been loaded.
    pub fn of_file(config: &Path) -> Self {
        Self { config: config.metadata().ok(), access_list: access_list(config), store: Vec::new() }
    }

    /// Makes a folder, and any that are missing above it.
    pub fn create_folder(&self, path: &Path) -> Result<()> {
        if path.is_dir() {
            return Ok(());
        }
        self.create_folder(folder_of(path))?;
        let made = std::fs::create_dir(path).and_then(|()| self.admit_to_folder(path));
        made.or_else(|error| if path.is_dir() { Ok(()) } else { Err(error) }).map_err(fault("make the folder", path))
    }

    /// Lets them into a folder that has just been made.
    pub fn admit_to_folder(&self, path: &Path) -> io::Result<()> {
        let folder = OpenOptions::new().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_DIRECTORY).open(path)?;
        hand_over(&folder, path, 0o2075)?;
        self.admit(&folder, 0o5)
    }

    /// Writes a file that holds no secret. One that exists keeps its owner and its mode.
    pub fn write(&self, path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
        let opened = match File::create_new(path) {
            Ok(file) => hand_over(&file, path, 0o064).and_then(|()| self.admit(&file, 0o4)).map(|()| file),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => File::create(path),
            Err(error) => Err(error),
        };
        opened.and_then(|mut file| file.write_all(content.as_ref())).map_err(fault("write", path))
    }

    /// Writes a secret, which nobody else may read. Whoever reads the file sees all of it or none.
    pub fn write_secret(&self, path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
        let write = || {
            let mut hidden = tempfile::Builder::new().prefix(".mcx-").tempfile_in(folder_of(path))?;
            self.confide(hidden.as_file(), path)?;
            hidden.write_all(content.as_ref())?;
            hidden.as_file().sync_all()?;
            hidden.persist(path)?;
            Ok(())
        };
        write().map_err(fault("write", path))
    }

    /// Adds them to those who may use a new file. `right` is one digit of a mode.
    fn admit(&self, made: &File, right: u32) -> io::Result<()> {
        let Some(config) = &self.config else { return Ok(()) };
        let mode = made.metadata()?.mode();
        // Here and below, a failure is passed over: some file systems have no owners or modes.
        if config.mode() & 0o004 != 0 {
            if geteuid().is_root() {
                let _ = made.set_permissions(Permissions::from_mode(mode | right << 3 | right));
            }
        } else if mode & right != right {
            if config.uid() != 0 {
                let _ = fchown(made, Some(config.uid()), None);
            }
            if config.mode() & 0o040 != 0 && made.metadata()?.gid() == config.gid() {
                let _ = made.set_permissions(Permissions::from_mode(mode | right << 3));
            } else if config.mode() & 0o040 != 0 && fchown(made, None, Some(config.gid())).is_ok() {
                // The right to write was meant for another group.
                let _ = made.set_permissions(Permissions::from_mode(mode & !0o070 | right << 3));
            }
            self.copy_access_list(made, right);
        }
        Ok(())
    }

    /// Makes them the only readers of a new file at `path`.
    ///
    /// A configuration that everyone may read does not say who the service is, and no secret is for everyone. The owners
    /// of the store, the configuration and the folder then stand in.
    pub fn confide(&self, secret: &File, path: &Path) -> io::Result<()> {
        let (user, group) = match &self.config {
            Some(config) if config.mode() & 0o004 == 0 => {
                (Some(config.uid()), (config.mode() & 0o040 != 0).then_some(config.gid()))
            }
            _ if geteuid().is_root() => {
                let folder = private_folder_of(path);
                let site = self.config.iter().chain(&folder);
                let store = self.store.iter();
                let user = store.clone().chain(site.clone()).map(Metadata::uid).find(|user| *user != 0);
                let group =
                    site.chain(store).filter(|it| it.mode() & 0o040 != 0).map(Metadata::gid).find(|it| *it != 0);
                (user, group)
            }
            _ => (None, None),
        };
        let has_group = group.is_some() && fchown(secret, None, group).is_ok();
        let _ = fchown(secret, user, None);
        let _ = secret.set_permissions(Permissions::from_mode(if has_group { 0o640 } else { 0o600 }));
        if has_group && self.config.as_ref().map(Metadata::gid) == group {
            self.copy_access_list(secret, 0o4);
        }
        Ok(())
    }

    /// Gives a file that is to replace the configuration the same owner, mode and access list.
    pub fn keep_access(&self, new: &File) -> io::Result<()> {
        let Some(config) = &self.config else { return Ok(()) };
        let _ = fchown(new, Some(config.uid()), Some(config.gid())).or_else(|_| fchown(new, None, Some(config.gid())));
        new.set_permissions(config.permissions())?;
        if let Some(list) = &self.access_list {
            set_access_list(new, list);
        }
        Ok(())
    }

    /// Whomever the configuration's list names as a reader gets `right`.
    fn copy_access_list(&self, made: &File, right: u32) {
        const OWNER: u8 = 0x01;
        const OTHERS: u8 = 0x20;
        let Some(mut list) = self.access_list.clone() else { return };
        // After the version, each entry is a tag, its rights and an ID (linux/posix_acl_xattr.h).
        for entry in list.get_mut(4..).unwrap_or_default().chunks_exact_mut(8) {
            entry[2] = match entry[0] {
                OWNER => right as u8 | 0o2,
                OTHERS => 0,
                _ if entry[2] & 0o4 != 0 => right as u8,
                _ => 0,
            };
        }
        set_access_list(made, &list);
    }
}

fn access_list(path: &Path) -> Option<Vec<u8>> {
    let path = CString::new(path.as_os_str().as_bytes()).ok()?;
    let mut list = vec![0; 4096];
    // SAFETY: both names are C strings, and the call writes no more than the length that it is given.
    let length = unsafe { libc::getxattr(path.as_ptr(), ACCESS_LIST.as_ptr(), list.as_mut_ptr().cast(), list.len()) };
    list.truncate(usize::try_from(length).ok()?);
    Some(list)
}

fn set_access_list(file: &File, list: &[u8]) {
    // SAFETY: the name is a C string, and the call reads no more than the length that it is given.
    unsafe { libc::fsetxattr(file.as_raw_fd(), ACCESS_LIST.as_ptr(), list.as_ptr().cast(), list.len(), 0) };
}
