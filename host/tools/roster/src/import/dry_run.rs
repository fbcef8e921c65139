//! `mcx import --dry-run`: imports into a stand-in for the site, checks that, and compares the two.
//!
//! The stand-in is a temporary folder with its own configuration and its own folder for the roster. All else in it is
//! a link to the site's file, so that the check reads what it would read after a real import.

use std::ffi::{CString, OsStr};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mcx_host::{Config, Faults, Finding, files};
use toml::de::DeTable;

use super::changes::{Change, Contents};
use super::{Counts, Import, bindings, refusal};

impl Import<'_> {
    /// What [`Import::install`] would write and change. It fails where that would, and writes nothing in the site.
    pub fn dry_run(&self) -> Result<(Counts, Vec<Change>)> {
        let Self { config, name, folder, .. } = self;
        let bytes = files::read(self.file)?;
        let settings = mcx_syntax::text::decode(&bytes, None)?;
        let work = tempfile::Builder::new().prefix("mcx-import").tempdir();
        let work = work.map_err(files::fault("write in", &std::env::temp_dir()))?;
        let stand_in = StandIn::new(work.path(), config, &settings, name)?;
        ensure_writable(&config.documents)?;
        let counts = self.write_documents(&stand_in.documents.join(name))?;
        let edited = self.with_bindings(&stand_in.settings)?;
        files::write(&stand_in.file, &edited)?;
        let check = || {
            ensure_writable(files::folder_of(&config.file.canonicalize()?))?;
            let checked = self.check(&stand_in.file)?;
            Faults::unless_none(
                checked.findings.into_iter().map(|finding| stand_in.in_site(finding, config)).collect(),
            )?;
            checked.config.context("the configuration cannot be read")
        };
        let imported = check().map_err(refusal)?;
        let before = Contents::read(folder, config, &settings, name);
        let after = Contents::read(&stand_in.documents.join(name), &imported, &edited, name);
        Ok((counts, before.changes_to(&after)))
    }
}

struct StandIn {
    file: PathBuf,
    documents: PathBuf,
    /// The site's, with `documents` pointing here. Every line keeps its number.
    settings: String,
}

impl StandIn {
    fn new(work: &Path, config: &Config, settings: &str, name: &str) -> Result<Self> {
        let site = files::folder_of(&config.file);
        let site = site.canonicalize().map_err(files::fault("read", site))?;
        // A path such as "../tls/own.pem" needs the folders above the site too.
        let top = site.ancestors().take(settings.matches("../").count() + 1).last().unwrap_or(&site);
        let mut real = top.to_owned();
        let mut folder = work.join("site");
        for step in site.strip_prefix(top)? {
            link_all(&real, &folder, &[step])?;
            real.push(step);
            folder.push(step);
        }
        let file_name = config.file.file_name().unwrap_or_default();
        let mut settings = settings.to_owned();
        let stated = DeTable::parse(&settings)?.get_ref().get("documents").map(|value| value.span());
        let documents = if let Some(span) = stated {
            link_all(&site, &folder, &[file_name])?;
            let documents = work.join("documents");
            settings.replace_range(span, &bindings::quoted(&documents.to_string_lossy()));
            documents
        } else {
            link_all(&site, &folder, &[file_name, "documents".as_ref()])?;
            folder.join("documents")
        };
        link_all(&config.documents, &documents, &[name.as_ref()])?;
        Ok(Self { file: folder.join(file_name), documents, settings })
    }

    /// The finding as it would be in the site.
    fn in_site(&self, finding: Finding, config: &Config) -> Finding {
        let places =
            [(&*self.documents, &*config.documents), (files::folder_of(&self.file), files::folder_of(&config.file))];
        let moved = |text: String| {
            places
                .iter()
                .fold(text, |text, (ours, real)| text.replace(&*ours.to_string_lossy(), &real.to_string_lossy()))
        };
        Finding { file: moved(finding.file.display().to_string()).into(), cause: moved(finding.cause), ..finding }
    }
}

/// Makes a folder of links to what another holds.
fn link_all(real: &Path, folder: &Path, except: &[&OsStr]) -> Result<()> {
    std::fs::create_dir(folder).map_err(files::fault("make the folder", folder))?;
    let entries = match std::fs::read_dir(real) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        entries => entries.map_err(files::fault("read", real))?,
    };
    for entry in entries {
        let name = entry.map_err(files::fault("read", real))?.file_name();
        if !except.contains(&name.as_os_str()) {
            std::os::unix::fs::symlink(real.join(&name), folder.join(&name))
                .map_err(files::fault("write in", folder))?;
        }
    }
    Ok(())
}

/// Asks what a real import would find out by writing. A folder that is missing would be made in the one above.
fn ensure_writable(folder: &Path) -> Result<()> {
    let existing = folder.ancestors().find(|folder| folder.exists()).unwrap_or(folder);
    let path = CString::new(existing.as_os_str().as_bytes())?;
    // SAFETY: the path is a C string that outlives the call.
    let is_writable = unsafe { libc::access(path.as_ptr(), libc::W_OK) } == 0;
    if is_writable { Ok(()) } else { Err(files::fault("write in", folder)(io::Error::last_os_error())) }
}
