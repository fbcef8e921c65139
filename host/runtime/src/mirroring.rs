//! How a host makes snapshots, and when it makes another.

use std::time::Instant;

use anyhow::{Context, Result};

use crate::Host;
use crate::loading::{SOURCE_KEY, release_memory};
use crate::snapshot::{Mirror, Snapshot, Source};
use crate::store::{Access, Map};

impl Host {
    /// A snapshot of the site as it is now, which follows this host's commits from then on.
    /// What has not changed since `earlier` is shared with that.
    pub fn snapshot(&mut self, earlier: Option<&Snapshot>) -> Result<Snapshot> {
        let source = self.transact(Access::Read, |Self { transaction, mirror, serving, .. }| {
            // A reload of the same files may have mended a damaged record, so only a swap or a start shares the site.
            let is_reload = mirror
                .as_ref()
                .zip(serving.as_ref())
                .is_some_and(|(old, new)| old.snapshot.code_of(&new.info.sha256).is_some());
            let fingerprint = transaction.host_bytes(SOURCE_KEY)?;
            match earlier.filter(|earlier| !is_reload && earlier.has_site(fingerprint.as_deref())) {
                Some(earlier) => Ok(Source::same_as(earlier)),
                None => Source::read(transaction, fingerprint).inspect(|_| release_memory()),
            }
        })?;
        let serving = self.serving.as_ref().context("no component is loaded")?;
        let component = serving.info.sha256.clone();
        let code = match earlier.and_then(|earlier| earlier.code_of(&component)) {
            Some(code) => code,
            None => self.runtime.code_file(&component, &serving.instance.component)?,
        };
        let mut mirror = Mirror::new(serving.instance.fresh(), serving.generation, (component, code), source)?;
        self.read_live(&mut mirror)?;
        Ok(self.mirror.insert(mirror).snapshot.clone())
    }

    /// A new snapshot, if this host has seen a reason for one since `latest`.
    pub(crate) fn newer_snapshot(&mut self, latest: &Snapshot) -> Result<Option<Snapshot>> {
        let generation = self.serving().map(|(_, generation)| generation);
        let Some(mirror) = self.mirror.as_mut().filter(|mirror| Some(mirror.generation) == generation) else {
            return self.snapshot(Some(latest)).map(Some);
        };
        // Other nodes change the live state unseen.
        if !(mirror.is_out_of_step() || (mirror.take_turn() && self.has_company()?)) {
            return Ok(None);
        }
        let Some(mut mirror) = self.mirror.take() else { return Ok(None) };
        let read = self.read_live(&mut mirror);
        let snapshot = self.mirror.insert(mirror).snapshot.clone();
        read.map(|()| Some(snapshot))
    }

    fn has_company(&mut self) -> Result<bool> {
        Ok(self.nodes()?.keys().any(|name| Some(name) != self.node.as_ref()))
    }

    fn read_live(&mut self, mirror: &mut Mirror) -> Result<()> {
        let start = Instant::now();
        let entries: Vec<_> = self.read(|transaction| {
            mirror.prefixes.iter().map(|prefix| transaction.store.scan(Map::State, prefix, transaction.now)).collect()
        })?;
        mirror.replace_live(&entries.concat(), start)
    }
}
