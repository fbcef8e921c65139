//! A client's keys, from the KMS's responses that it is given.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mcx_host::{Config, Environment, System, files};
use mcx_protection::Secret;
use mcx_protection::kms::Response;
use mcx_wire::documents::{self, Document, Switches};
use mcx_wire::xml::{self, Element};

use crate::{Identity, Protection};

fn read(file: &Path) -> Result<Response> {
    let read = |bytes: Vec<u8>| {
        Ok::<_, anyhow::Error>(
            Response::read(&Element::parse(&bytes)?, &mut Vec::new()).context("it is not a KmsResponse")??,
        )
    };
    read(files::read(file)?).with_context(|| format!("cannot use {}", file.display()))
}

/// As the service configuration of the server's domain says, or else any other.
fn switches(config: &Config, identity: &Identity) -> Switches {
    let is_for_service = |root: Element| match Document::read(&root, &mut Vec::new()) {
        Ok(Document::ServiceConfig(found)) if found.services.contains(&identity.service) => Some((found.domain, root)),
        _ => None,
    };
    let found = mcx_site::documents(config).filter_map(is_for_service);
    let chosen = found.min_by_key(|(domain, _)| (Some(domain.as_str()) != identity.server.host(), domain.clone()));
    chosen
        .map_or(Switches::ON, |(_, root)| documents::Protection::read(&root, identity.service, &mut Vec::new()).clients)
}

/// `files` hold the user's KmsKeyProv, and the KmsInit unless the site has that.
pub fn protection(config: &Config, identity: &Identity, files: &[PathBuf]) -> Result<Protection> {
    let given = files.iter().map(|file| read(file)).collect::<Result<Vec<_>>>()?;
    let now = System.now() / 1000;
    let of_site: Vec<_> =
        mcx_site::documents(config).filter_map(|root| Response::read(&root, &mut Vec::new())?.ok()).collect();
    let certificates = || given.iter().chain(&of_site).flat_map(|response| &response.certificates).map(|(kms, _)| kms);
    let key_sets = given.iter().flat_map(|response| &response.key_sets).map(|(keys, _)| keys);
    let own: Vec<_> =
        key_sets.filter(|keys| xml::identity(&keys.user).is_ok_and(|user| user == identity.user)).collect();
    let kms = &own.first().with_context(|| format!("--keys has no key set of {}", identity.user))?.kms;
    let kms = certificates()
        .find(|it| it.uri == *kms)
        .with_context(|| format!("give the KmsInit of {kms} with --keys too"))?;
    let current = own.iter().find(|keys| keys.kms == kms.uri && kms.span(keys.period, now).contains(&now));
    let keys =
        current.with_context(|| format!("--keys has no key set of {} for the current key period", identity.user))?;
    let random = Secret(std::array::from_fn(|_| System.random() as u8));
    Protection::new(identity, (kms, keys), switches(config, identity), now, &random)
}
