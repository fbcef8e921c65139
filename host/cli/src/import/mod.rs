//! `mcx import`: documents and bindings from a roster.
//!
//! A roster's documents have a folder of their own, and its bindings a block of the configuration. Importing it again
//! replaces both, and touches nothing else.

mod roster;

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use mcx_host::{Config, Faults, Finding, files};
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::documents::{Permission, Profile, Target, group_xml};
use sha2::{Digest, Sha256};

use crate::site::{self, counted};
use roster::{Roster, User};

/// Marks a folder as one that an import may replace.
const MARKER: &str = ".imported";
const PROGRESS_STEP: usize = 5000;

pub(crate) fn run(config: &Path, roster: &Path, encoding: Option<&str>) -> Result<()> {
    println!("{}\nIf the site is running, `mcx reload` puts them to use.", import(config, roster, encoding)?);
    Ok(())
}

/// Gives a line that says what was written. After an error the site is as it was.
pub(crate) fn import(file: &Path, source: &Path, encoding: Option<&str>) -> Result<String> {
    let config = Config::load(file)?;
    ensure!(!site::services(&config).is_empty(), "{} has no [mcptt], [mcdata] or [mcvideo] table", file.display());
    let bytes = files::read(source)?;
    let roster = Roster::read(&bytes, encoding, site::domain(&config).as_deref());
    roster.ignored.iter().for_each(|heading| eprintln!("{}: warning: column {heading:?} is ignored", source.display()));
    Faults::unless_none(roster.faults.iter().map(|(row, cause)| Finding::fault(source, *row, cause)).collect())?;
    if encoding.is_none() && mcx_syntax::text::is_guessed(&bytes) {
        let advice = "if it is in another code page, import it again with --encoding";
        eprintln!("{}: warning: it is not UTF-8, and is read as Windows-1252; {advice}", source.display());
    }
    let stem = source.file_stem().unwrap_or_default().to_string_lossy();
    let name = stem.replace(|c: char| !c.is_alphanumeric() && c != '_', "-");
    let folder = config.documents.join(&name);
    let is_ours = !folder.exists() || folder.join(MARKER).exists();
    ensure!(is_ours, "{} exists, and no import made it; give the roster another name", folder.display());
    files::create_folder(&config.documents)?;
    // Its name is hidden, so a reload meanwhile passes it over.
    let unwritable = files::fault("write in", &config.documents);
    let work = tempfile::Builder::new().prefix(".import").tempdir_in(&config.documents).map_err(unwritable)?;
    files::hand_over_folder(work.path()).map_err(unwritable)?;
    let (new, old) = (work.path().join("new"), work.path().join("old"));
    let groups = write_documents(&new, &roster, &site::services(&config))?;
    let settings = files::read(file)?;
    let edited = with_block(&mcx_syntax::text::decode(&settings, None)?, &name, &bindings(&config, &roster)?);
    folder.exists().then(|| std::fs::rename(&folder, &old)).transpose().map_err(files::fault("replace", &folder))?;
    let install = || {
        std::fs::rename(&new, &folder).map_err(unwritable)?;
        replace(file, edited.as_bytes())?;
        (roster.users.len() >= PROGRESS_STEP).then(|| eprintln!("checking the site"));
        anyhow::Ok(Faults::unless_none(mcx_host::check(&site::runtime()?, file)?)?)
    };
    if let Err(error) = install() {
        let _ = std::fs::rename(&folder, &new);
        old.exists().then(|| std::fs::rename(&old, &folder)).transpose()?;
        (files::read(file)? != settings).then(|| replace(file, &settings)).transpose()?;
        let cause = if error.is::<Faults>() { ", because the site would have faults" } else { "" };
        return Err(error.context(format!("nothing is imported{cause}")));
    }
    Ok(format!(
        "Wrote {} and {} in {}.",
        counted(roster.users.len(), "user"),
        counted(groups, "group"),
        folder.display()
    ))
}

/// Replaces a file whole, and keeps its owner and its permissions.
fn replace(file: &Path, content: &[u8]) -> Result<()> {
    let write = || {
        let file = file.canonicalize()?;
        let temporary = tempfile::NamedTempFile::new_in(files::folder_of(&file))?;
        std::fs::write(&temporary, content)?;
        std::fs::set_permissions(&temporary, file.metadata()?.permissions())?;
        files::give_owner_of(&file, temporary.path());
        temporary.as_file().sync_all()?;
        temporary.persist(&file).map(drop).map_err(|error| error.error)
    };
    write().map_err(files::fault("write", file))
}

/// Gives the number of groups.
fn write_documents(folder: &Path, roster: &Roster, services: &[Service]) -> Result<usize> {
    let mut groups = BTreeMap::<&Uri, Vec<Uri>>::new();
    ["users", "groups"].iter().try_for_each(|part| files::create_folder(&folder.join(part)))?;
    files::write(&folder.join(MARKER), "`mcx import` replaces this folder whole.\n")?;
    for (done, (id, user)) in (1..).zip(&roster.users) {
        for &service in services {
            files::write(
                &folder.join("users").join(file_name(id, &format!("{service}.xml"))),
                profile(service, id, user).to_xml(),
            )?;
        }
        user.groups.iter().for_each(|group| groups.entry(group).or_default().push(id.clone()));
        if done % PROGRESS_STEP == 0 {
            eprintln!("{done} of {} users written", roster.users.len());
        }
    }
    for (id, members) in &groups {
        files::write(&folder.join("groups").join(file_name(id, "xml")), group_xml(id, members))?;
    }
    Ok(groups.len())
}

/// Two IDs never share a name, even where letter case does not count.
pub(crate) fn file_name(id: &Uri, ending: &str) -> PathBuf {
    let name = id.as_str().strip_prefix("sip:").unwrap_or(id.as_str());
    let plain = name.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric() && !"@.-_+".contains(c), "_");
    let plain = plain[..plain.len().min(100)].trim_start_matches('.');
    let hash = if plain == name { String::new() } else { format!("-{:.12x}", Sha256::digest(id.as_str())) };
    format!("{plain}{hash}.{ending}").into()
}

fn profile(service: Service, id: &Uri, user: &User) -> Profile {
    let may_cancel_others = user.may_cancel_others.unwrap_or(false);
    let is_granted = |permission: &Permission| match permission {
        Permission::CancelAnyAlert | Permission::CancelGroupEmergency | Permission::CancelImminentPeril => {
            may_cancel_others
        }
        Permission::CancelAlert | Permission::CancelPrivateEmergency => {
            may_cancel_others || user.may_alert != Some(false)
        }
        _ => user.may_alert != Some(false),
    };
    Profile {
        organisation: user.organisation.clone(),
        permissions: Permission::ALL.into_iter().filter(is_granted).collect(),
        alert_group: user.alert_group.clone().map_or(Target::Any, Target::Only),
        alert_user: Target::Any,
        emergency_group: Target::Any,
        emergency_user: Target::Any,
        peril_group: Target::Any,
        aliases: user.aliases.iter().cloned().collect(),
        ..Profile::new(service, id.clone())
    }
}

/// Radios and partners' users are reached by other ways, and get none.
fn bindings(config: &Config, roster: &Roster) -> Result<String> {
    let elsewhere = site::tables(config, "iwf").chain(site::tables(config, "partner"));
    let elsewhere: Vec<_> =
        elsewhere.filter_map(|table| Some(site::text(table, "domain")?.to_ascii_lowercase())).collect();
    let (own, mut out) = (site::domain(config), String::new());
    let is_ours = |id: &Uri| id.host() == own.as_deref() || !elsewhere.iter().any(|domain| id.host() == Some(domain));
    for (id, user) in roster.users.iter().filter(|(id, _)| is_ours(id)) {
        for (identity, contact) in user.identities.iter().chain(user.identities.is_empty().then_some((id, &None))) {
            // A JSON string is a TOML string too.
            let quoted = |text: &str| serde_json::Value::from(text);
            write!(out, "\n[[binding]]\nuser = {}\nidentity = {}\n", quoted(id.as_str()), quoted(identity.as_str()))?;
            contact.iter().try_for_each(|contact| writeln!(out, "contact = {}", quoted(contact)))?;
        }
    }
    Ok(out)
}

fn with_block(settings: &str, name: &str, bindings: &str) -> String {
    let (start, end) = (
        format!("# Begin of the bindings that `mcx import` writes for {name}."),
        format!("# End of the bindings for {name}."),
    );
    let newline = if settings.contains("\r\n") { "\r\n" } else { "\n" };
    let block = format!("{start}\n{bindings}{end}").replace('\n', newline);
    match settings.split_once(&start).and_then(|(before, rest)| Some((before, rest.split_once(&end)?.1))) {
        Some((before, after)) => format!("{before}{block}{after}"),
        None => format!("{}{newline}{newline}{block}{newline}", settings.trim_end()),
    }
}
