//! Files that are replaced while in use, such as keys and certificates.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::Result;

/// What was read from some files, read again once they change. The last good value serves while that fails.
pub struct Watched<T> {
    paths: Vec<PathBuf>,
    read: Box<dyn Fn() -> Result<T> + Send + Sync>,
    value: T,
    /// Of the files behind `value`.
    stamps: Vec<Stamp>,
    logged_failure: String,
}

/// The change time, unlike the other, moves with chmod and cannot be set back by `cp -p`.
type Stamp = Option<(u64, u64, i64, i64)>;

fn stamps(paths: &[PathBuf]) -> Vec<Stamp> {
    let stamp = |path: &PathBuf| path.metadata().ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()));
    paths.iter().map(stamp).collect()
}

impl<T> Watched<T> {
    /// Reads it for the first time, which must succeed.
    pub fn new(paths: Vec<PathBuf>, read: impl Fn() -> Result<T> + Send + Sync + 'static) -> Result<Self> {
        Ok(Self { stamps: stamps(&paths), value: read()?, paths, read: Box::new(read), logged_failure: String::new() })
    }

    /// The value, as the files have it now if they can be read.
    pub fn current(&mut self) -> &T {
        let now = stamps(&self.paths);
        if now != self.stamps {
            match (self.read)().map_err(|error| format!("{error:#}")) {
                Ok(value) => {
                    self.value = value;
                    self.stamps = now;
                    self.logged_failure.clear();
                }
                Err(cause) if cause == self.logged_failure => {}
                Err(cause) => {
                    tracing::error!("the old keys stay in use: {cause}");
                    self.logged_failure = cause;
                }
            }
        }
        &self.value
    }
}
