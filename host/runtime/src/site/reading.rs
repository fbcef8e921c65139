//! Has a component read the settings and the documents.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use sha2::{Digest, Sha256};
use walkdir::{DirEntry, WalkDir};

use super::definitions::Definitions;
use crate::bindings::exports::mcx::plugin::site::Reading;
use crate::config::{Config, Faults, Finding};
use crate::transaction::Transaction;
use crate::wasm::{Allowance, Instance, Runtime};
use crate::{Environment, System, files};

const MAX_DOCUMENT_BYTES: u64 = 16 << 20;
/// Of a larger file, the component is shown this much, to say whether it is a document at all.
const HEAD_BYTES: u64 = 64 << 10;

/// What a site defines, and what is wrong with it.
#[derive(Default)]
pub(crate) struct Site {
    definitions: Definitions,
    /// By the numbers in the sources of those.
    files: Vec<Box<Path>>,
    pub(crate) findings: Vec<Finding>,
}

impl Site {
    pub(crate) fn read(instance: &mut Instance, config: &Config) -> Result<Self> {
        let mut site = Self::default();
        let mut nothing = Transaction::default();
        let (settings, _) = instance.call(&mut nothing, Allowance::WholeSite, |plugin, store| {
            plugin.mcx_plugin_site().call_read_settings(store, &config.settings)
        })?;
        // Its memory has grown to hold every binding, and never shrinks.
        *instance = instance.fresh();
        site.take(&config.file, settings);
        let cautions = config.cautions().into_iter();
        site.findings.extend(cautions.map(|cause| Finding::warning(&config.file, cause)));
        for entry in documents(config) {
            match entry {
                Ok(entry) if entry.file_type().is_file() => {
                    let name = entry.path().strip_prefix(&config.documents).unwrap_or(entry.path()).to_string_lossy();
                    match read_document(instance, &mut nothing, entry.path(), &name) {
                        Ok(reading) => site.take(entry.path(), reading),
                        Err(error) => {
                            let fault = File::open(entry.path()).is_ok() || may_be_document(entry.path());
                            site.findings.push(Finding { fault, ..Finding::fault(entry.path(), 0, error) });
                        }
                    }
                }
                Ok(_) => {}
                Err(error) => {
                    let cause = error.io_error().map_or_else(|| error.to_string(), files::advice);
                    let path = error.path().unwrap_or(&config.documents);
                    let fault = error.depth() == 0 || path.is_dir() || may_be_document(path);
                    let cause = format!("cannot read the documents: {cause}");
                    site.findings.push(Finding { fault, ..Finding::fault(path, 0, cause) });
                }
            }
        }
        Ok(site)
    }

    fn take(&mut self, file: &Path, reading: Reading) {
        for finding in reading.findings {
            self.findings.push(Finding { fault: finding.fault, ..Finding::fault(file, finding.line, finding.cause) });
        }
        if reading.definitions.iter().any(|it| it.secret)
            && file.metadata().is_ok_and(|metadata| metadata.mode() & 0o004 != 0)
        {
            let cause = "it holds secret keys, and others can read it; run chmod o= on it";
            self.findings.push(Finding::warning(file, cause));
        }
        for definition in reading.definitions {
            if let Err((index, line)) =
                self.definitions.add(&definition.key, &definition.value, (self.files.len() as u32, definition.line))
            {
                let other = self.files.get(index as usize).map_or(file, Box::as_ref).display();
                let cause = format!("{} is already defined in {other}, on line {line}", definition.subject);
                self.findings.push(Finding::fault(file, definition.line, cause));
            }
        }
        self.files.push(file.into());
    }

    /// Makes these the stored definitions, and says whether any differs. It keeps none of them.
    pub(crate) fn write(&mut self, transaction: &mut Transaction) -> Result<bool> {
        self.files = Vec::new();
        std::mem::take(&mut self.definitions).write(transaction)
    }
}

fn documents(config: &Config) -> impl Iterator<Item = walkdir::Result<DirEntry>> {
    // Editors and file managers leave hidden files and backups beside the documents.
    let is_wanted = |entry: &DirEntry| {
        let name = entry.file_name().to_string_lossy();
        entry.depth() == 0
            || !(name.starts_with('.') || name.ends_with('~') || name == "__MACOSX" || name == "lost+found")
    };
    let by_bytes = |one: &DirEntry, other: &DirEntry| one.path().as_os_str().cmp(other.path().as_os_str());
    WalkDir::new(&config.documents).follow_links(true).sort_by(by_bytes).into_iter().filter_entry(is_wanted)
}

/// Differs whenever [`Site::read`] might, and reads no file. A file's change time, unlike its other time, cannot be set.
pub(crate) fn fingerprint(component: &str, config: &Config) -> String {
    let mut digest = Sha256::new_with_prefix(format!("{component} {:?}", config.cautions()));
    digest.update(&*config.settings);
    let now = System.now();
    for entry in documents(config) {
        let stamp = |entry: DirEntry| {
            let file = entry.metadata()?;
            // A file system's clock is coarse, so a file this new could change again unnoticed. It matches nothing later.
            let doubt = ((now / 1000).abs_diff(file.ctime().unsigned_abs()) <= 2).then(|| System.random());
            Ok(format!("{:?}", (entry.path(), file.ino(), file.len(), file.ctime(), file.ctime_nsec(), doubt)))
        };
        digest.update(entry.and_then(stamp).unwrap_or_else(|error| error.to_string()));
    }
    format!("{:x}", digest.finalize())
}

/// Of a file that cannot be opened, only the name tells.
fn may_be_document(path: &Path) -> bool {
    let extension = path.extension().map(|extension| extension.to_string_lossy().to_ascii_lowercase());
    extension.is_none_or(|extension| extension == "xml" || extension.contains("json") || extension.len() > 4)
}

fn read_document(instance: &mut Instance, nothing: &mut Transaction, path: &Path, name: &str) -> Result<Reading> {
    let size = path.metadata()?.len();
    let is_too_large = size > MAX_DOCUMENT_BYTES;
    let most = if is_too_large { HEAD_BYTES } else { MAX_DOCUMENT_BYTES };
    let mut content = Vec::with_capacity(size.min(most) as usize);
    let read = File::open(path).and_then(|file| file.take(most).read_to_end(&mut content));
    read.map_err(|error| anyhow!(files::advice(&error)))?;
    let (reading, _) = instance.call(nothing, Allowance::WholeSite, |plugin, store| {
        plugin.mcx_plugin_site().call_read_document(store, name, &content)
    })?;
    if is_too_large && (!reading.definitions.is_empty() || reading.findings.iter().any(|finding| finding.fault)) {
        bail!("it is larger than the limit of {MAX_DOCUMENT_BYTES} bytes");
    }
    Ok(reading)
}

/// The result of [`check`].
pub struct Checked {
    /// None if the file cannot be read at all.
    pub config: Option<Config>,
    /// Every fault and warning.
    pub findings: Vec<Finding>,
}

/// Every fault and warning in a configuration and its documents, as the built-in component reads them.
/// It opens no store.
pub fn check(runtime: &Runtime, file: &Path) -> Result<Checked> {
    let (config, mut findings) = match Config::read(file) {
        Ok(read) => read,
        Err(Faults(faults)) => return Ok(Checked { config: None, findings: faults }),
    };
    findings.extend(config.certificate_faults());
    let mut instance = runtime.built_in_instance(&config)?;
    let mut site = Site::read(&mut instance, &config)?;
    findings.append(&mut site.findings);
    if !findings.iter().any(|finding| finding.fault) {
        let mut transaction = Transaction { now: System.now(), ..Transaction::default() };
        site.write(&mut transaction)?;
        let review = instance
            .fresh()
            .call(&mut transaction, Allowance::WholeSite, |plugin, store| plugin.mcx_plugin_site().call_review(store));
        for (name, finding) in review?.0 {
            let file = name.map_or(config.documents.clone(), |name| config.documents.join(name));
            findings.push(Finding { fault: finding.fault, ..Finding::fault(&file, finding.line, finding.cause) });
        }
    }
    Ok(Checked { config: Some(config), findings })
}
