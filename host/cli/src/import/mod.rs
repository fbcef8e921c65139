//! `mcx import`: documents and bindings from a roster, which `mcx-roster` reads.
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
use mcx_host::{Config, Faults, Finding, files};
use mcx_roster::{Assignment, FillDown, Options, Region, Roster, Slash};

use crate::site::{self, counted};
pub(crate) use documents::file_name;

#[derive(clap::Args, Default)]
pub(crate) struct Arguments {
    /// A workbook (XLSX, XLSB, XLS or ODS), or a CSV file
    #[arg(value_name = "FILE")]
    roster: PathBuf,
    /// Show what would change, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// The country of the numbers that have no country code, such as GB
    #[arg(long, value_name = "COUNTRY")]
    region: Option<Region>,
    /// Read a short number such as 1004 as sip:1004@DOMAIN
    #[arg(long, value_name = "DOMAIN")]
    extension_domain: Option<String>,
    /// The sheet to read; give it again to read several as one roster
    #[arg(long, value_name = "NAME")]
    sheet: Vec<String>,
    /// What a column holds, such as "Staff no=user", "Medics=member" or "Team=ignore"; give it for each column
    #[arg(long, value_name = "HEADING=MEANING")]
    column: Vec<Assignment>,
    /// The columns in which an empty cell repeats the one above, such as groups,organisation; or none
    #[arg(long, value_name = "COLUMNS")]
    fill_down: Option<FillDown>,
    /// Whether a slash stands between two groups, or is part of a name
    #[arg(long, value_name = "split|keep")]
    slash: Option<Slash>,
    /// Read all rows with one name as one user, even if they look like two people
    #[arg(long)]
    same_name_same_user: bool,
    /// A CSV file's code page, such as windows-1251 or shift_jis, if it is neither Unicode nor Windows-1252
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
}

pub(crate) fn run(config: &Path, arguments: &Arguments) -> Result<()> {
    let import = Import::prepare(config, arguments)?;
    if arguments.dry_run {
        return dry_run::run(&import);
    }
    println!("{}\nIf the site is running, `mcx reload` puts them to use.", import.install()?);
    Ok(())
}

/// Imports a roster that needs no options, and prints only its warnings.
pub(crate) fn plain(config: &Path, roster: &Path) -> Result<()> {
    Import::prepare(config, &Arguments { roster: roster.to_owned(), ..Arguments::default() })?.install().map(drop)
}

/// A sound roster, and the places in the site that it goes to.
struct Import<'a> {
    /// The configuration, as the command line names it.
    file: &'a Path,
    config: Config,
    roster: Roster,
    /// Of its folder and its block.
    name: String,
    folder: PathBuf,
}

impl<'a> Import<'a> {
    fn prepare(file: &'a Path, arguments: &Arguments) -> Result<Self> {
        let config = Config::load(file)?;
        let has_services = !site::services(&config).is_empty();
        ensure!(has_services, "{} has no [mcptt], [mcdata] or [mcvideo] table", file.display());
        let roster = read(arguments, site::domain(&config))?;
        let stem = arguments.roster.file_stem().unwrap_or_default().to_string_lossy();
        let name = stem.replace(|c: char| !c.is_alphanumeric() && c != '_', "-");
        let folder = config.documents.join(&name);
        let is_ours = !folder.exists() || folder.join(documents::MARKER).exists();
        ensure!(is_ours, "{} exists, and no import made it; give the roster another name", folder.display());
        Ok(Self { file, config, roster, name, folder })
    }

    /// Gives the counts, as in "3 users and 2 groups".
    fn write_documents(&self, folder: &Path) -> Result<String> {
        let groups = documents::write(folder, &self.roster, &site::services(&self.config), &self.config.readers())?;
        Ok(format!("{} and {}", counted(self.roster.users.len(), "user"), counted(groups, "group")))
    }

    fn with_bindings(&self, settings: &str) -> Result<String> {
        Ok(bindings::with_block(settings, &self.name, &bindings::tables(&self.config, &self.roster)?))
    }

    fn check(&self, file: &Path) -> Result<Vec<Finding>> {
        (self.roster.users.len() >= documents::PROGRESS_STEP).then(|| eprintln!("checking the site"));
        mcx_host::check(&site::runtime()?, file)
    }

    /// Gives a line that says what was written. After an error the site is as it was.
    fn install(&self) -> Result<String> {
        let Self { file, config, folder, .. } = self;
        let readers = config.readers();
        readers.create_folder(&config.documents)?;
        // Its name is hidden, so a reload meanwhile passes it over.
        let unwritable = files::fault("write in", &config.documents);
        let work = tempfile::Builder::new().prefix(".import").tempdir_in(&config.documents).map_err(unwritable)?;
        readers.admit_to_folder(work.path()).map_err(unwritable)?;
        let (new, old) = (work.path().join("new"), work.path().join("old"));
        let counts = self.write_documents(&new)?;
        let settings = files::read(file)?;
        let edited = self.with_bindings(&mcx_syntax::text::decode(&settings, None)?)?;
        folder.exists().then(|| std::fs::rename(folder, &old)).transpose().map_err(files::fault("replace", folder))?;
        let install = || {
            std::fs::rename(&new, folder).map_err(unwritable)?;
            replace(file, edited.as_bytes())?;
            anyhow::Ok(Faults::unless_none(self.check(file)?)?)
        };
        if let Err(error) = install() {
            let _ = std::fs::rename(folder, &new);
            old.exists().then(|| std::fs::rename(&old, folder)).transpose()?;
            (files::read(file)? != settings).then(|| replace(file, &settings)).transpose()?;
            return Err(refusal(error));
        }
        Ok(format!("Wrote {counts} in {}.", folder.display()))
    }
}

fn read(arguments: &Arguments, domain: Option<String>) -> Result<Roster> {
    let options = Options {
        domain,
        encoding: arguments.encoding.clone(),
        region: arguments.region,
        extension_domain: arguments.extension_domain.clone(),
        sheets: arguments.sheet.clone(),
        columns: arguments.column.clone(),
        fill_down: arguments.fill_down.clone(),
        slash: arguments.slash,
        same_name_same_user: arguments.same_name_same_user,
    };
    let roster = Roster::read(&files::read(&arguments.roster)?, &options);
    let finding = |(row, cause): &(u32, String)| Finding::fault(&arguments.roster, *row, cause);
    roster.warnings.iter().for_each(|warning| eprintln!("{}", Finding { fault: false, ..finding(warning) }));
    Faults::unless_none(roster.faults.iter().map(finding).collect())?;
    Ok(roster)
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
        temporary.persist(&file).map(drop).map_err(|error| error.error)
    };
    write().map_err(files::fault("write", file))
}
