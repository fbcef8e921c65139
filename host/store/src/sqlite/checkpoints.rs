//! Copies SQLite's log into its file on another thread. SQLite would do that inside a commit, while alerts wait.
//!
//! The log starts again only once all of it is copied. So the writer itself copies the little that came meanwhile.

use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rusqlite::hooks::Wal;
use rusqlite::{Connection, OpenFlags, ffi};

/// The length of the log, in pages, from which it is copied. A commit may wait while the disk takes so many.
const DUE: i32 = 300;
/// A log that grows slowly may be longer. It holds the same pages many times, and each copying has its own cost.
const DUE_IF_SLOW: i32 = 1500;
/// It grows slowly if it has taken this long over its latest [`DUE`] pages.
const SLOW: Duration = Duration::from_millis(150);
/// Each pass copies what came during the one before, and so is shorter.
const PASSES: usize = 4;
/// After a pass that copied so few pages, the rest is left to the writer.
const FEW: i64 = 64;

struct Checkpoints {
    file: PathBuf,
    /// The copier's connection, between its runs.
    idle: Option<Connection>,
    copier: Option<JoinHandle<Result<Connection>>>,
    /// When the log last passed a multiple of [`DUE`], or started again; and which multiple.
    mark: (Instant, i32),
    is_slow: bool,
}

/// Takes the place of the writer's automatic checkpoints.
pub(super) fn take_over(writer: &mut Connection) -> Result<()> {
    // SQLite's own name for the file is absolute, and the process may change its folder.
    let Some(file) = writer.path().map(PathBuf::from) else { return Ok(()) };
    let mut checkpoints = Checkpoints { file, idle: None, copier: None, mark: (Instant::now(), 0), is_slow: false };
    Ok(writer.wal_hook(Some(move |log: &mut Wal, pages| {
        checkpoints.after_commit(log, pages);
        Ok(())
    }))?)
}

impl Checkpoints {
    /// The commit stands whatever fails here, and the next one tries again.
    fn after_commit(&mut self, log: &mut Wal, pages: i32) {
        let finished = self.copier.take_if(|copier| copier.is_finished());
        let has_copied = finished.is_some();
        match finished.map(JoinHandle::join) {
            Some(Ok(Ok(connection))) => self.idle = Some(connection),
            Some(Ok(Err(error))) => tracing::debug!("a checkpoint failed: {error}"),
            Some(Err(_)) | None => {}
        }
        if !self.is_due(pages, has_copied, Instant::now()) || self.copier.is_some() {
            return;
        }
        if has_copied || self.start().is_err() {
            let _ = log.checkpoint();
        }
    }

    fn is_due(&mut self, pages: i32, has_copied: bool, now: Instant) -> bool {
        if pages / DUE != self.mark.1 {
            self.is_slow = now > self.mark.0 + SLOW;
            self.mark = (now, pages / DUE);
        }
        pages >= if self.is_slow && !has_copied { DUE_IF_SLOW } else { DUE }
    }

    fn start(&mut self) -> Result<()> {
        let file = self.file.clone();
        let idle = self.idle.take();
        self.copier = Some(std::thread::Builder::new().name("checkpoint".into()).spawn(move || copy(&file, idle))?);
        Ok(())
    }
}

impl Drop for Checkpoints {
    /// The process may be about to fork.
    fn drop(&mut self) {
        if let Some(copier) = self.copier.take() {
            let _ = copier.join();
        }
    }
}

fn copy(file: &Path, idle: Option<Connection>) -> Result<Connection> {
    let connection = idle.map_or_else(|| Connection::open_with_flags(file, OpenFlags::SQLITE_OPEN_READ_WRITE), Ok)?;
    let mut before = 0;
    for _ in 0..PASSES {
        let copied: i64 = connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |row| row.get(2))?;
        sync(&connection)?;
        if copied - before <= FEW {
            break;
        }
        before = copied;
    }
    Ok(connection)
}

/// A checkpoint that a commit has overtaken does not sync the file, and would leave all of that to the writer.
///
/// It is done through SQLite's descriptor, since to close another would drop this process's locks on the file.
fn sync(connection: &Connection) -> Result<()> {
    let mut file: *mut ffi::sqlite3_file = std::ptr::null_mut();
    // SAFETY: this control writes one pointer. The file that it names lasts as long as the connection, which no other
    // thread is using.
    let status = unsafe {
        let out = (&raw mut file).cast();
        ffi::sqlite3_file_control(connection.handle(), c"main".as_ptr(), ffi::SQLITE_FCNTL_FILE_POINTER, out);
        let sync = file.as_ref().and_then(|file| file.pMethods.as_ref()?.xSync).context("the file is not open")?;
        sync(file, ffi::SQLITE_SYNC_NORMAL)
    };
    ensure!(status == ffi::SQLITE_OK, ffi::Error::new(status));
    Ok(())
}

#[test]
fn a_log_that_grows_slowly_is_copied_later_unless_it_speeds_up() {
    let first_due = |step_times: [Duration; 5]| {
        let mut now = Instant::now();
        let mut log = Checkpoints { file: PathBuf::new(), idle: None, copier: None, mark: (now, 0), is_slow: false };
        (1..).map(|step| step * DUE).zip(step_times).find_map(|(pages, time)| {
            now += time;
            log.is_due(pages, false, now).then_some(pages)
        })
    };
    let quick = SLOW / 2;
    let slow = SLOW * 2;
    let logs = [[quick; 5], [slow; 5], [slow, slow, quick, slow, slow]];
    assert_eq!(logs.map(first_due), [DUE, DUE_IF_SLOW, 3 * DUE].map(Some));
}
