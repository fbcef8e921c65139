//! `mcx import`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use mcx_roster::import::{Change, Counts, Import};
use mcx_roster::{Assignment, FillDown, Options, Region, Slash};
use mcx_syntax::text::one_line;

use crate::site::{self, counted};

#[derive(clap::Args)]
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

pub(crate) fn run(config: &Path, arguments: Arguments) -> Result<()> {
    let options = Options {
        domain: None,
        encoding: arguments.encoding,
        region: arguments.region,
        extension_domain: arguments.extension_domain,
        sheets: arguments.sheet,
        columns: arguments.column,
        fill_down: arguments.fill_down,
        slash: arguments.slash,
        same_name_same_user: arguments.same_name_same_user,
    };
    let runtime = site::runtime()?;
    let import = Import::prepare(&runtime, config, &arguments.roster, options, |line| eprintln!("{line}"))?;
    let summary = |Counts { users, groups }| {
        format!("{} and {} in {}", counted(users, "user"), counted(groups, "group"), import.folder.display())
    };
    if !arguments.dry_run {
        println!("Wrote {}.\nIf the site is running, `mcx reload` puts them to use.", summary(import.install()?));
        return Ok(());
    }
    let (counts, changes) = import.dry_run()?;
    let mut out = io::BufWriter::new(io::stdout().lock());
    print_changes(&changes, &mut out)?;
    writeln!(out, "This was a dry run. Without --dry-run, it writes {}.", summary(counts))?;
    Ok(out.flush()?)
}

/// A line for each, and then their counts.
fn print_changes(changes: &[Change], out: &mut impl Write) -> io::Result<()> {
    for Change { verb, noun, name, details } in changes {
        let colon = if details.is_empty() { "" } else { ": " };
        writeln!(out, "{}", one_line(&format!("{verb:6} {noun} {name}{colon}{}", details.join(", "))))?;
    }
    if changes.is_empty() {
        writeln!(out, "Nothing would change.")?;
    }
    let mut nouns_by_verb = BTreeMap::<_, Vec<_>>::new();
    for change in changes {
        nouns_by_verb.entry(change.verb).or_default().push(change.noun);
    }
    for (verb, nouns) in nouns_by_verb {
        let counts: Vec<_> = nouns.chunk_by(|one, next| one == next).map(|same| counted(same.len(), same[0])).collect();
        writeln!(out, "It would {verb} {}.", counts.join(", "))?;
    }
    Ok(())
}
