//! `mcx init`: the site of `examples/lab`.

use std::path::Path;

use anyhow::{Result, ensure};
use mcx_host::files;
use mcx_roster::Options;
use mcx_roster::import::Import;

use crate::site;

macro_rules! lab {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../../examples/lab/", $name)))),*] };
}

/// The other documents come from the roster.
const FILES: [(&str, &str); 4] =
    lab!("mcx.toml", "roster.csv", "documents/mcptt-service.xml", "documents/mcdata-service.xml");

pub(crate) fn write(folder: &Path) -> Result<()> {
    for name in FILES.iter().map(|(name, _)| *name).chain(["documents/roster"]) {
        let path = folder.join(name);
        ensure!(path.symlink_metadata().is_err(), "{} already exists, so nothing is written", path.display());
    }
    let [(settings_name, settings), others @ ..] = FILES;
    let config = folder.join(settings_name);
    files::create_folder(folder)?;
    files::write(&config, settings)?;
    let readers = files::Readers::of_file(&config);
    readers.create_folder(&folder.join("documents"))?;
    for (name, content) in others {
        readers.write(&folder.join(name), content)?;
    }
    let roster = folder.join("roster.csv");
    Import::prepare(&site::runtime()?, &config, &roster, Options::default(), |line| eprintln!("{line}"))?.install()?;
    Ok(())
}

pub(crate) fn run(folder: &Path) -> Result<()> {
    write(folder)?;
    println!(
        "Wrote a site in {0}. Try it from there, in three terminals:\n\n  \
         mcx serve\n  \
         mcx client --user bob listen --group fire\n  \
         mcx client --user alice alert --group fire --position 48.8584,2.2945\n\n\
         To change its users and groups, edit roster.csv, and run `mcx import roster.csv` and `mcx reload`.\n\
         Group calls need a media server, and get 488 until [media] in mcx.toml names one.",
        folder.display()
    );
    Ok(())
}
