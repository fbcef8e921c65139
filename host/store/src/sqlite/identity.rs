//! Whether the files at a SQLite store's path are still those that a connection has open.
//!
//! SQLite goes on committing to files that have been deleted, and nothing that it wrote is there after a restart.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rusqlite::{Connection, ffi};

use crate::Outage;

/// A file's device and inode. No other file gets them while we have it open.
type Inode = (u64, u64);

fn inode(path: &Path) -> std::io::Result<Inode> {
    path.metadata().map(|metadata| (metadata.dev(), metadata.ino()))
}

/// The start of the main file ("Database File Format", 1.3). It is zeros where the file is shorter.
struct Header([u8; 28]);

impl Header {
    /// It is read through SQLite's descriptor, since to close another would drop this process's locks on the file.
    fn read(connection: &Connection) -> Option<Self> {
        let mut file: *mut ffi::sqlite3_file = std::ptr::null_mut();
        let mut bytes = [0; 28];
        // SAFETY: this control writes one pointer. The file that it names lasts as long as the connection, which no
        // other thread is using. The read fills no more than `bytes`.
        let status = unsafe {
            let out = (&raw mut file).cast();
            ffi::sqlite3_file_control(connection.handle(), c"main".as_ptr(), ffi::SQLITE_FCNTL_FILE_POINTER, out);
            let read = file.as_ref()?.pMethods.as_ref()?.xRead?;
            read(file, bytes.as_mut_ptr().cast(), bytes.len() as i32, 0)
        };
        [ffi::SQLITE_OK, ffi::SQLITE_IOERR_SHORT_READ].contains(&status).then_some(Self(bytes))
    }

    /// A store in use has a write-ahead log, and a backup has none.
    fn has_log(&self) -> bool {
        self.0[18..20] == [2, 2]
    }

    fn is_new_or_a_backup(&self) -> bool {
        self.0 == [0; 28] || self.0[18..20] == [1, 1]
    }

    fn change_counter(&self) -> u32 {
        u32::from_be_bytes([self.0[24], self.0[25], self.0[26], self.0[27]])
    }
}

/// The -wal and the -shm, which lie beside the file that any symbolic link leads to.
fn side_files(connection: &Connection) -> Option<[PathBuf; 2]> {
    let file = connection.path()?;
    Some(["-wal", "-shm"].map(|end| format!("{file}{end}").into()))
}

/// Removes the -wal and the -shm that an earlier file of this name has left. SQLite would take them for those of a new
/// store or of a restored backup, and damage it. Call it before the connection's first statement.
pub(super) fn remove_stale_side_files(connection: &Connection) {
    // They are looked at first: another process may be making this store, and it changes the header before it makes them.
    let found: Vec<_> = side_files(connection).into_iter().flatten().map(|path| (inode(&path).ok(), path)).collect();
    if Header::read(connection).is_some_and(|header| header.is_new_or_a_backup()) {
        for (seen, path) in found {
            if seen.is_some() && inode(&path).ok() == seen {
                let _ = std::fs::remove_file(path);
            }
        }
    }
}

pub(super) struct Identity {
    /// The main file first, and then any side files.
    files: Vec<(PathBuf, Inode)>,
    /// The highest that the main file has shown. A copy of an earlier day has a lower one.
    change_counter: u32,
    /// It stays set, since the rest of the file cannot be trusted even if its header comes right again.
    is_overwritten: bool,
    has_saved_log: bool,
}

impl Identity {
    /// The connection must have read the store in WAL mode, so that it has all three files open.
    pub(super) fn of(connection: &Connection, path: &Path) -> Result<Self> {
        let mut files = Vec::new();
        for path in [std::path::absolute(path)?].into_iter().chain(side_files(connection).into_iter().flatten()) {
            let inode = inode(&path).with_context(|| format!("cannot find {}", path.display()))?;
            files.push((path, inode));
        }
        Ok(Self { files, change_counter: 0, is_overwritten: false, has_saved_log: false })
    }

    /// An error of [`Outage::Lost`], unless the store is the one that was opened.
    pub(super) fn verify(&mut self, connection: &Connection) -> Result<()> {
        if let Some(header) = Header::read(connection) {
            self.is_overwritten |= !header.has_log() || header.change_counter() < self.change_counter;
            self.change_counter = header.change_counter();
        }
        let lost = |path: &Path, fate| {
            let advice = "stop every mcx process, put the store or a backup in place, and start them again";
            Err(Outage::Lost.because(format!("{} has been {fate} while in use; {advice}", path.display())))
        };
        if self.is_overwritten {
            return lost(&self.files[0].0, "overwritten or replaced");
        }
        for (path, opened) in &self.files {
            match inode(path) {
                Ok(found) if found != *opened => return lost(path, "deleted or replaced by another file"),
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                    return lost(path, "deleted or moved");
                }
                // A folder that we may no longer search still holds the files.
                _ => {}
            }
        }
        Ok(())
    }

    /// Once, outside a transaction, after a loss: copies the log into the main file, wherever that now is. The latest
    /// alerts are only in the log, which may have been deleted, or left behind by a move.
    pub(super) fn save_log(&mut self, connection: &Connection) {
        if self.is_overwritten || std::mem::replace(&mut self.has_saved_log, true) {
            return;
        }
        let is_ours = |(path, opened): &(PathBuf, Inode)| inode(path).ok().map(|found| found == *opened);
        // With a -wal or a -shm of its own, another process may be writing the same main file.
        let has_other_writer =
            is_ours(&self.files[0]) == Some(true) && self.files[1..].iter().any(|file| is_ours(file) == Some(false));
        if !has_other_writer && let Err(error) = connection.query_row("PRAGMA wal_checkpoint(FULL)", [], |_| Ok(())) {
            tracing::error!("the store's latest commits could not be copied into its main file: {error}");
        }
    }
}
