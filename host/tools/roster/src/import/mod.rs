//! Writes a roster's documents and bindings into a site.
//!
//! A roster's documents have a folder of their own, and its bindings a block of the configuration. Importing it again
//! replaces both, and touches nothing else.

mod bindings;
mod changes;
mod documents;
mod dry_run;

use std::path::{Path, PathBuf};

use anyhow::{Error, Result, ensure};
use mcx_host::files::Readers;
use mcx_host::{Checked, Config, Faults, Finding, Runtime, files};

use crate::{Options, Roster};
pub use changes::Change;

/// How much a roster holds.
pub struct Counts {
    /// Each has a profile for each service.
    pub users: usize,
    /// Each has one document.
    pub groups: usize,
}

/// A sound roster, and the places in the site that it goes to.
pub struct Import<'a> {
    /// Checks the site with the roster in it.
    runtime: &'a Runtime,
    /// The configuration, as the command line names it.
    file: &'a Path,
    config: Config,
    readers: Readers,
    roster: Roster,
    /// Of its folder and its block.
    name: String,
    /// Where its documents go.
    pub folder: PathBuf,
    report: fn(&str),
}

impl<'a> Import<'a> {
    /// Reads the configuration in `file`, and the roster, whose short names are in the site's domain. `report` takes
    /// each warning, and the progress of a long import.
    pub fn prepare(
        runtime: &'a Runtime,
        file: &'a Path,
        roster_file: &Path,
        options: Options,
        report: fn(&str),
    ) -> Result<Self> {
        let config = Config::load(file)?;
        let has_services = !mcx_site::services(&config).is_empty();
        ensure!(has_services, "{} has no [mcptt], [mcdata] or [mcvideo] table", file.display());
        let roster =
            Roster::read(&files::read(roster_file)?, &Options { domain: mcx_site::domain(&config), ..options });
        let finding = |(row, cause): &(u32, String)| Finding::fault(roster_file, *row, cause);
        for warning in &roster.warnings {
            report(&Finding { fault: false, ..finding(warning) }.to_string());
        }
        Faults::unless_none(roster.faults.iter().map(finding).collect())?;
        let stem = roster_file.file_stem().unwrap_or_default().to_string_lossy();
        let name = stem.replace(|c: char| !c.is_alphanumeric() && c != '_', "-");
        let folder = config.documents.join(&name);
        let is_ours = !folder.exists() || folder.join(documents::MARKER).exists();
        ensure!(is_ours, "{} exists, and no import made it; give the roster another name", folder.display());
        Ok(Self { runtime, file, readers: config.readers(), config, roster, name, folder, report })
    }

    /// After an error the site is as it was.
    pub fn install(&self) -> Result<Counts> {
        let Self { file, config, readers, folder, .. } = self;
        readers.create_folder(&config.documents)?;
        // Its name is hidden, so a reload meanwhile passes it over.
        let unwritable = files::fault("write in", &config.documents);
        let work = tempfile::Builder::new().prefix(".import").tempdir_in(&config.documents).map_err(unwritable)?;
        readers.admit_to_folder(work.path()).map_err(unwritable)?;
        let new = work.path().join("new");
        let old = work.path().join("old");
        let counts = self.write_documents(&new)?;
        let settings = files::read(file)?;
        let edited = self.with_bindings(&mcx_syntax::text::decode(&settings, None)?)?;
        if folder.exists() {
            std::fs::rename(folder, &old).map_err(files::fault("replace", folder))?;
        }
        let install = || {
            std::fs::rename(&new, folder).map_err(unwritable)?;
            replace(file, edited.as_bytes())?;
            anyhow::Ok(Faults::unless_none(self.check(file)?.findings)?)
        };
        if let Err(error) = install() {
            let _ = std::fs::rename(folder, &new);
            if old.exists() {
                std::fs::rename(&old, folder)?;
            }
            if files::read(file)? != settings {
                replace(file, &settings)?;
            }
            return Err(refusal(error));
        }
        Ok(counts)
    }

    fn write_documents(&self, folder: &Path) -> Result<Counts> {
        let services = mcx_site::services(&self.config);
        let groups = documents::write(folder, &self.roster, &services, &self.readers, self.report)?;
        Ok(Counts { users: self.roster.users.len(), groups })
    }

    fn with_bindings(&self, settings: &str) -> Result<String> {
        Ok(bindings::with_block(settings, &self.name, &bindings::tables(&self.config, &self.roster)?))
    }

    fn check(&self, file: &Path) -> Result<Checked> {
        if self.roster.users.len() >= documents::PROGRESS_STEP {
            (self.report)("checking the site");
        }
        mcx_host::check(self.runtime, file)
    }
}

fn refusal(error: Error) -> Error {
    let cause = if error.is::<Faults>() { ", because the site would have faults" } else { "" };
    error.context(format!("nothing is imported{cause}"))
}

/// Replaces a file whole, and keeps its owner and its permissions.
fn replace(file: &Path, content: &[u8]) -> Result<()> {
    let write = || {
        let file = file.canonicalize()?;
        let temporary = tempfile::NamedTempFile::new_in(files::folder_of(&file))?;
        std::fs::write(&temporary, content)?;
        Readers::of_file(&file).keep_access(temporary.as_file())?;
        temporary.as_file().sync_all()?;
        temporary.persist(&file)?;
        Ok(())
    };
    write().map_err(files::fault("write", file))
}
