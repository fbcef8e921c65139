//! What a proxy's workers need in order to tell our requests from others', with no store and no compiler.
//!
//! One host, which has the store, makes a [`Snapshot`] and keeps it current. Each worker reads it through a [`Screen`].

mod mirror;
mod screen;
mod tables;

use std::fs::File;
use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use self::tables::{Hashed, Sorted};
use crate::{files, wit};
pub(crate) use mirror::{Mirror, Source};
pub use screen::Screen;

/// The compiled component, the site, and the little live state that classification reads, in anonymous files.
/// Processes that hold them share the memory.
#[derive(Clone)]
pub struct Snapshot {
    manifest: Manifest,
    code: Arc<File>,
    site: Sorted,
    live: Hashed,
}

#[derive(Clone, Serialize, Deserialize)]
struct Manifest {
    /// Differs whenever the code or the site may.
    edition: u64,
    /// The SHA-256 of the component.
    component: String,
    /// The stored fingerprint of the files that the site came from.
    fingerprint: Option<Vec<u8>>,
    sieve: wit::Sieve,
}

impl Snapshot {
    pub(crate) fn has_site(&self, fingerprint: Option<&[u8]>) -> bool {
        fingerprint.is_some() && self.manifest.fingerprint.as_deref() == fingerprint
    }

    pub(crate) fn code_of(&self, component: &str) -> Option<Arc<File>> {
        (self.manifest.component == component).then(|| self.code.clone())
    }

    /// The files by which another process can have it.
    pub fn to_files(&self) -> Result<[File; 4]> {
        let manifest = files::anonymous(&serde_json::to_vec(&self.manifest)?)?;
        Ok([manifest, self.code.try_clone()?, self.site.0.try_clone()?, self.live.0.try_clone()?])
    }

    /// The reverse of [`Snapshot::to_files`].
    ///
    /// # Safety
    /// The files hold native code, so they must come from that function, in this program.
    pub unsafe fn from_files([manifest, code, site, live]: [File; 4]) -> Result<Self> {
        let bytes = files::read_shared(&manifest)?;
        Ok(Self {
            manifest: serde_json::from_slice(&bytes)?,
            code: code.into(),
            site: Sorted(site.into()),
            live: Hashed(live.into()),
        })
    }
}
