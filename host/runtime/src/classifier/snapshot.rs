//! All that a classification needs, in anonymous files.

use std::fs::File;
use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::tables::{Hashed, Sorted};
use crate::{files, wit};

/// The compiled component, the site, and the little live state that classification reads, in anonymous files.
/// Processes that hold them share the memory.
#[derive(Clone)]
pub struct Snapshot {
    pub(super) manifest: Manifest,
    pub(super) code: Arc<File>,
    pub(super) site: Sorted,
    pub(super) live: Hashed,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Manifest {
    /// Differs whenever the code or the site may.
    pub(super) edition: u64,
    /// The SHA-256 of the component.
    pub(super) component: String,
    /// The stored fingerprint of the files that the site came from.
    pub(super) fingerprint: Option<Vec<u8>>,
    pub(super) sieve: wit::Sieve,
    pub(super) longest_deferral: u32,
}

impl Snapshot {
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
