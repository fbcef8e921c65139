//! Which processes run from a configuration file on this machine. The store cannot say so of one that has another store,
//! or has lost it.
//!
//! Each process holds a read lock on one byte of its configuration's folder. The byte's offset is made of the file's
//! name, the value of `store`, and the process ID. That writes nothing, needs no more right than to read, and ends with
//! the process. On a file system that has no locks, no process is found.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;

use libc::off_t;
use nix::fcntl::{FcntlArg, fcntl};
use sha2::{Digest, Sha256};

use crate::{Config, Faults, files};

/// Linux has no more process IDs than this.
const PROCESSES: off_t = 1 << 22;
/// For the hash of a file's name, and for that of a store.
const HASHES: off_t = 1 << 20;

fn hash(text: &[u8]) -> off_t {
    let digest = Sha256::digest(text);
    off_t::from(u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]])) % HASHES
}

/// The first byte for this file, and the first for this file with its present store.
fn starts(config: &Config) -> (off_t, off_t) {
    let of_file = hash(config.file.file_name().unwrap_or_default().as_bytes()) * HASHES * PROCESSES;
    (of_file, of_file + hash(config.start_values.store().as_bytes()) * PROCESSES)
}

fn lock(kind: libc::c_int, start: off_t, end: off_t) -> libc::flock {
    let l_type = kind as libc::c_short;
    let l_whence = libc::SEEK_SET as libc::c_short;
    libc::flock { l_type, l_whence, l_start: start, l_len: end - start, l_pid: 0 }
}

/// The lock lasts while the result is kept.
pub(super) fn announce(config: &Config) -> Option<File> {
    let folder = File::open(files::folder_of(&config.file)).ok()?;
    let byte = starts(config).1 + off_t::from(std::process::id());
    fcntl(&folder, FcntlArg::F_OFD_SETLK(&lock(libc::F_RDLCK, byte, byte + 1))).ok()?;
    Some(folder)
}

/// The ID of each process, and whether its `store` is the one that the file has now.
pub(super) fn processes(config: &Config) -> Vec<(u32, bool)> {
    let Ok(folder) = File::open(files::folder_of(&config.file)) else { return Vec::new() };
    let (of_file, of_store) = starts(config);
    let mut found = Vec::new();
    let mut ranges = vec![(of_file, of_file + HASHES * PROCESSES)];
    // Each probe gives any one lock in its range. A lock of more than a byte is another program's.
    while let Some((start, end)) = ranges.pop() {
        let mut probe = lock(libc::F_WRLCK, start, end);
        if start < end
            && fcntl(&folder, FcntlArg::F_OFD_GETLK(&mut probe)).is_ok()
            && libc::c_int::from(probe.l_type) != libc::F_UNLCK
            && probe.l_len == 1
        {
            let byte = probe.l_start;
            let id = probe.l_start % PROCESSES;
            found.push((id as u32, byte - id == of_store));
            ranges.extend([(start, byte), (byte + 1, end)]);
        }
    }
    found
}

/// Fails if a process runs from this file with another `store`. Call it before you open the store, which would make it.
pub fn check_store(config: &Config) -> Result<(), Faults> {
    let others = processes(config).into_iter().filter(|(_, has_this_store)| !has_this_store);
    Faults::unless_none(others.map(|(id, _)| config.restart_needed("store", &format!("process {id}"))).collect())
        .map(drop)
}
