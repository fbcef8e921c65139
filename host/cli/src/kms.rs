//! `mcx kms`: a key management server for labs, which is only a file; and the making of an SPK.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use mcx_host::store::Location;
use mcx_host::{Config, Environment, System, files};
use mcx_protection::kms::Issuer;
use mcx_protection::spk::Spk;
use mcx_protection::{KeyId, Purpose, Secret};
use mcx_syntax::Uri;

use crate::site;

const PERIOD_SECONDS: u64 = 30 * 86_400;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make a test KMS beside the configuration, and put its certificate and the server's keys among the documents
    Init(Periods),
    /// Issue a user's keys from the test KMS, for `mcx client --keys`; or with no user, renew the server's
    Issue {
        /// The user's ID, or their name in the site's domain
        #[arg(long, value_name = "ID")]
        user: Option<String>,
        #[command(flatten)]
        periods: Periods,
    },
    /// Make a random SPK for a partner, among the documents
    Spk {
        /// The domain of a [[partner]]
        #[arg(long, value_name = "DOMAIN")]
        partner: String,
    },
}

#[derive(Args)]
pub(crate) struct Periods {
    /// For how many key periods of 30 days, from the current one
    #[arg(long, default_value_t = 3, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..=120))]
    periods: u64,
}

pub(crate) fn random<const N: usize>() -> Secret<N> {
    Secret(std::array::from_fn(|_| System.random() as u8))
}

/// It is outside the documents: the server must not hold the secret, or any user's keys.
fn folder(config: &Config) -> PathBuf {
    files::folder_of(&config.file).join("kms")
}

fn secret_file(config: &Config) -> PathBuf {
    folder(config).join("test-kms.xml")
}

fn write_secret(config: &Config, path: PathBuf, content: &str) -> Result<PathBuf> {
    let readers = config.readers();
    readers.create_folder(files::folder_of(&path))?;
    readers.write_secret(&path, content).map(|()| path)
}

fn require_absent(path: &Path) -> Result<()> {
    ensure!(path.symlink_metadata().is_err(), "{} already exists, so nothing is written", path.display());
    Ok(())
}

fn key_sets(kms: &Issuer, users: impl IntoIterator<Item = Uri>, count: u64) -> Result<String> {
    let current = kms.certificate.period_at(System.now() / 1000);
    let wanted =
        users.into_iter().flat_map(|user| (current..current + count).map(move |period| (user.clone(), period)));
    let issued = wanted.map(|(user, period)| kms.issue(user.as_str(), period));
    Ok(kms.certificate.key_sets_xml(&issued.collect::<Result<Vec<_>>>()?))
}

fn participating(config: &Config) -> Result<BTreeSet<Uri>> {
    let tables = site::services(config).into_iter().flat_map(|service| site::tables(config, service.names().name));
    let identities = tables.filter_map(|table| site::text(table, "participating")).map(|text| Uri::parse(text.trim()));
    let identities = identities.collect::<Result<BTreeSet<_>>>()?;
    ensure!(!identities.is_empty(), "the configuration has no participating function for clients to upload keys to");
    Ok(identities)
}

fn server_files(config: &Config) -> [PathBuf; 2] {
    ["test-kms-certificate.xml", "test-kms-server-keys.xml"].map(|name| config.documents.join("keys").join(name))
}

fn issue_to_server(config: &Config, kms: &Issuer, count: u64) -> Result<Vec<PathBuf>> {
    let [certificate, keys] = server_files(config);
    let keys = write_secret(config, keys, &key_sets(kms, participating(config)?, count)?)?;
    config.readers().write(&certificate, kms.certificate.to_xml())?;
    Ok(vec![certificate, keys])
}

fn open(config: &Config) -> Result<Issuer> {
    let file = secret_file(config);
    ensure!(file.exists(), "there is no test KMS at {}; run `mcx kms init`", file.display());
    Issuer::read(&files::read(&file)?).with_context(|| format!("cannot use {}", file.display()))
}

/// Gives the files that it wrote.
pub(crate) fn init(config: &Config, count: u64) -> Result<Vec<PathBuf>> {
    server_files(config).iter().chain([&secret_file(config)]).try_for_each(|path| require_absent(path))?;
    ensure!(!folder(config).starts_with(&config.documents), "the KMS's secret would lie among the documents");
    participating(config)?;
    let name = format!("test-kms.{}", site::domain(config).unwrap_or("invalid".into()));
    let kms = Issuer::new(&name, PERIOD_SECONDS, random())?;
    let secret = write_secret(config, secret_file(config), &kms.to_xml())?;
    Ok([vec![secret], issue_to_server(config, &kms, count)?].concat())
}

pub(crate) fn issue(config: &Config, user: &str, count: u64) -> Result<PathBuf> {
    let user = Uri::named(user, site::domain(config).as_deref())?;
    let name = crate::import::file_name(&user, "xml");
    write_secret(config, folder(config).join("users").join(name), &key_sets(&open(config)?, [user], count)?)
}

fn make_spk(config: &Config, partner: &str) -> Result<PathBuf> {
    let partner = partner.to_ascii_lowercase();
    let mut domains = site::tables(config, "partner").filter_map(|table| site::text(table, "domain"));
    ensure!(
        domains.any(|domain| domain.trim().eq_ignore_ascii_case(&partner)),
        "no [[partner]] has the domain {partner:?}"
    );
    let path = config.documents.join("keys").join(format!("spk-{partner}.xml"));
    require_absent(&path)?;
    let id = KeyId::new(Purpose::Spk, System.random() as u32);
    let spk = Spk { partners: vec![partner], id, secret: random(), identity: None, is_receive_only: false };
    write_secret(config, path, &spk.to_xml())
}

pub(crate) fn run(file: &Path, command: Command) -> Result<()> {
    const RELOAD: &str = "Run `mcx reload` for the server to take it up.";
    let config = Config::load(file)?;
    let (written, advice) = match command {
        Command::Init(Periods { periods }) => (init(&config, periods)?, RELOAD),
        Command::Issue { user: None, periods } => (issue_to_server(&config, &open(&config)?, periods.periods)?, RELOAD),
        Command::Issue { user: Some(user), periods } => {
            (vec![issue(&config, &user, periods.periods)?], "Give it to `mcx client` with --keys.")
        }
        Command::Spk { partner } => {
            (vec![make_spk(&config, &partner)?], "Give the partner its id and its key, and then run `mcx reload`.")
        }
    };
    let here = std::env::current_dir().unwrap_or_default();
    written.iter().for_each(|path| println!("wrote {}", path.strip_prefix(&here).unwrap_or(path).display()));
    println!("{advice}");
    let is_roots_alone = |path: &PathBuf| path.metadata().is_ok_and(|it| it.uid() == 0 && it.mode() & 0o044 == 0);
    if matches!(config.store, Location::Postgres(_))
        && !is_roots_alone(&config.file)
        && written.iter().any(is_roots_alone)
    {
        eprintln!(
            "note: only root can read these keys, since {} does not show who the service is. If that is another user, \
             give both the service's group, and mode 640.",
            file.display()
        );
    }
    Ok(())
}
