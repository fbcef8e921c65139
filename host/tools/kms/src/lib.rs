//! A key management server for labs, which is only a file; and the making of an SPK.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use mcx_host::files::{self, Readers};
use mcx_host::{Config, Environment, System};
use mcx_protection::kms::Issuer;
use mcx_protection::spk::Spk;
use mcx_protection::{KeyId, Purpose, Secret};
use mcx_syntax::Uri;

const PERIOD_SECONDS: u64 = 30 * 86_400;

/// Writes one site's key files. Each method gives the files that it wrote, and a key period is 30 days.
pub struct Kms<'a> {
    config: &'a Config,
    readers: Readers,
    /// It is outside the documents: the server must not hold the secret, or any user's keys.
    folder: PathBuf,
}

impl<'a> Kms<'a> {
    /// It need not exist yet.
    pub fn of(config: &'a Config) -> Self {
        Self { config, readers: config.readers(), folder: files::folder_of(&config.file).join("kms") }
    }

    /// Makes the KMS, and puts its certificate and the server's keys among the documents.
    pub fn init(&self, periods: u64) -> Result<Vec<PathBuf>> {
        let secret = self.secret_file();
        for path in self.server_files().iter().chain([&secret]) {
            require_absent(path)?;
        }
        ensure!(!self.folder.starts_with(&self.config.documents), "the KMS's secret would lie among the documents");
        participating(self.config)?;
        let name = format!("test-kms.{}", mcx_site::domain(self.config).unwrap_or("invalid".into()));
        self.write_secret(&secret, &Issuer::new(&name, PERIOD_SECONDS, random())?.to_xml())?;
        Ok([vec![secret], self.issue_to_server(periods)?].concat())
    }

    /// Writes the certificate and the participating functions' keys anew.
    pub fn issue_to_server(&self, periods: u64) -> Result<Vec<PathBuf>> {
        let issuer = self.issuer()?;
        let [certificate, keys] = self.server_files();
        self.write_secret(&keys, &key_sets(&issuer, participating(self.config)?, periods)?)?;
        self.readers.write(&certificate, issuer.certificate.to_xml())?;
        Ok(vec![certificate, keys])
    }

    /// `user` is an ID, or a name in the site's domain.
    pub fn issue_to_user(&self, user: &str, periods: u64) -> Result<PathBuf> {
        let user = Uri::named(user, mcx_site::domain(self.config).as_deref())?;
        let path = self.folder.join("users").join(mcx_site::file_name(&user, "xml"));
        self.write_secret(&path, &key_sets(&self.issuer()?, [user], periods)?)?;
        Ok(path)
    }

    /// Makes a random SPK for the `[[partner]]` of this domain. It needs no KMS.
    pub fn make_spk(&self, partner: &str) -> Result<PathBuf> {
        let partner = partner.to_ascii_lowercase();
        let mut domains = mcx_site::tables(self.config, "partner").filter_map(|table| table.text("domain"));
        ensure!(
            domains.any(|domain| domain.trim().eq_ignore_ascii_case(&partner)),
            "no [[partner]] has the domain {partner:?}"
        );
        let path = self.config.documents.join("keys").join(format!("spk-{partner}.xml"));
        require_absent(&path)?;
        let id = KeyId::new(Purpose::Spk, System.random() as u32);
        let spk = Spk { partners: vec![partner], id, secret: random(), identity: None, is_receive_only: false };
        self.write_secret(&path, &spk.to_xml())?;
        Ok(path)
    }

    fn secret_file(&self) -> PathBuf {
        self.folder.join("test-kms.xml")
    }

    fn server_files(&self) -> [PathBuf; 2] {
        let folder = self.config.documents.join("keys");
        ["test-kms-certificate.xml", "test-kms-server-keys.xml"].map(|name| folder.join(name))
    }

    fn issuer(&self) -> Result<Issuer> {
        let file = self.secret_file();
        ensure!(file.exists(), "there is no test KMS at {}; run `mcx kms init`", file.display());
        Issuer::read(&files::read(&file)?).with_context(|| format!("cannot use {}", file.display()))
    }

    fn write_secret(&self, path: &Path, content: &str) -> Result<()> {
        self.readers.create_folder(files::folder_of(path))?;
        self.readers.write_secret(path, content)
    }
}

fn random<const N: usize>() -> Secret<N> {
    Secret(std::array::from_fn(|_| System.random() as u8))
}

fn require_absent(path: &Path) -> Result<()> {
    ensure!(path.symlink_metadata().is_err(), "{} already exists, so nothing is written", path.display());
    Ok(())
}

/// A KmsKeyProv, from the current key period on.
fn key_sets(issuer: &Issuer, users: impl IntoIterator<Item = Uri>, periods: u64) -> Result<String> {
    let current = issuer.certificate.period_at(System.now() / 1000);
    let mut key_sets = Vec::new();
    for user in users {
        for period in current..current + periods {
            key_sets.push(issuer.issue(user.as_str(), period)?);
        }
    }
    Ok(issuer.certificate.key_sets_xml(&key_sets))
}

fn participating(config: &Config) -> Result<BTreeSet<Uri>> {
    let tables =
        mcx_site::services(config).into_iter().flat_map(|service| mcx_site::tables(config, service.names().name));
    let identities = tables.filter_map(|table| table.text("participating")).map(|text| Uri::parse(text.trim()));
    let identities = identities.collect::<Result<BTreeSet<_>>>()?;
    ensure!(!identities.is_empty(), "the configuration has no participating function for clients to upload keys to");
    Ok(identities)
}
