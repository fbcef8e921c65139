//! Tells a reload that `store` has been changed under a running process. The store cannot, since it is then another.
//!
//! Each process holds a read lock on one byte of its configuration's folder: the file's name chooses a range, and the
//! value of `store` the byte. That writes nothing, needs no more right than to read, and ends with the process.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;

use nix::fcntl::{FcntlArg, fcntl};
use sha2::{Digest, Sha256};

use crate::{Config, Faults, files};

/// The number of ranges, and the size of each. All offsets fit in 31 bits.
const SPAN: libc::off_t = 1 << 15;

fn position(text: &[u8]) -> libc::off_t {
    let digest = Sha256::digest(text);
    libc::off_t::from(u16::from_be_bytes([digest[0], digest[1]])) % SPAN
}

/// The start of the file's range, and the byte of its store.
fn place(config: &Config) -> (libc::off_t, libc::off_t) {
    let range = SPAN * position(config.file.file_name().unwrap_or_default().as_bytes());
    (range, range + position(config.start_values.store().as_bytes()))
}

fn lock(kind: libc::c_int, start: libc::off_t, end: libc::off_t) -> libc::flock {
    let (l_type, l_whence) = (kind as libc::c_short, libc::SEEK_SET as libc::c_short);
    libc::flock { l_type, l_whence, l_start: start, l_len: end - start, l_pid: 0 }
}

/// The lock lasts while the result is kept. None on a file system that has no locks.
pub(super) fn announce(config: &Config) -> Option<File> {
    let (folder, (_, byte)) = (File::open(files::folder_of(&config.file)).ok()?, place(config));
    fcntl(&folder, FcntlArg::F_OFD_SETLK(&lock(libc::F_RDLCK, byte, byte + 1))).ok()?;
    Some(folder)
}

/// Fails if a process runs from this file with another `store`. Call it before you open the store, which would make it.
pub fn check_store(config: &Config) -> Result<(), Faults> {
    let Ok(folder) = File::open(files::folder_of(&config.file)) else { return Ok(()) };
    let (range, byte) = place(config);
    for (start, end) in [(range, byte), (byte + 1, range + SPAN)] {
        let mut probe = lock(libc::F_WRLCK, start, end);
        if start < end
            && fcntl(&folder, FcntlArg::F_OFD_GETLK(&mut probe)).is_ok()
            && libc::c_int::from(probe.l_type) != libc::F_UNLCK
        {
            return Err(Faults(vec![config.restart_needed("store", "the process that runs from this file")]));
        }
    }
    Ok(())
}
