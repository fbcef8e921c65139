//! The site that the host under test loads. Each scenario has its own users, group and partner in it, so that they
//! can all run at once.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, ensure};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey};
use mcx_support::keys;
use mcx_testkit::{Device, Service, Site};
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use serde::{Deserialize, Serialize};

/// What `run` needs of the site. The host reads neither.
const HOPS_FILE: &str = "check-host.toml";
const TOKEN_KEY_FILE: &str = "check-host.key";

/// A partner whose next hop refuses every connection.
pub(crate) const UNREACHABLE: &str = "unreachable.example";

/// The checker's own sockets.
#[derive(Clone, Copy, clap::Args, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Hops {
    /// Where the checker will play the SIP core. The site trusts this IP address alone.
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:5070")]
    pub(crate) next_hop: SocketAddr,
    /// Where the checker will play a peer that speaks only UDP.
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:5071")]
    pub(crate) other_hop: SocketAddr,
}

pub(crate) struct Setup {
    pub(crate) hops: Hops,
    /// Signs the access tokens that the site accepts.
    pub(crate) token_key: EncodingKey,
}

impl Setup {
    pub(crate) fn read(folder: &Path) -> Result<Self> {
        let read = |name| {
            let path = folder.join(name);
            fs::read(&path).with_context(|| format!("cannot read {}, which `site` writes", path.display()))
        };
        let hops = toml::from_slice(&read(HOPS_FILE)?).with_context(|| folder.join(HOPS_FILE).display().to_string())?;
        Ok(Self { hops, token_key: EncodingKey::from_ec_der(&read(TOKEN_KEY_FILE)?) })
    }
}

/// Milliseconds since the Unix epoch.
pub(crate) fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

pub(crate) fn user(scenario: &str, name: &str) -> String {
    format!("{name}.{scenario}")
}

pub(crate) fn partner(scenario: &str) -> String {
    format!("{scenario}.partner.example")
}

pub(crate) fn write(folder: &Path, listen: Option<SocketAddr>, hops: Hops, scenarios: &[&str]) -> Result<()> {
    for hop in [hops.next_hop, hops.other_hop] {
        ensure!(!hop.ip().is_unspecified() && hop.port() != 0, "the host cannot send to {hop}; give an IP and a port");
    }
    ensure!(hops.next_hop != hops.other_hop, "--next-hop and --other-hop must differ");
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    ensure!(fs::read_dir(folder)?.next().is_none(), "{} is not empty", folder.display());

    let site = with_token_key(keys::with_keys(draft(listen, hops, scenarios), now()))?
        .file(HOPS_FILE, toml::to_string(&hops)?);
    let root = site.path("");
    for entry in
        walkdir::WalkDir::new(&root).min_depth(1).into_iter().filter_entry(|it| !is_unused(it.path(), scenarios[0]))
    {
        let entry = entry?;
        let copy = folder.join(entry.path().strip_prefix(&root)?);
        let cause = || format!("cannot write {}", copy.display());
        if entry.file_type().is_dir() {
            fs::create_dir(&copy).with_context(cause)?;
        } else {
            fs::copy(entry.path(), &copy).with_context(cause)?;
        }
    }
    Ok(())
}

/// Only the first scenario tries every service. Without the others' profiles a host has a third as much to load.
fn is_unused(path: &Path, first: &str) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_first = name.contains(&user(first, ""));
    !is_first && (name.contains("-mcdata-") || name.contains("-mcvideo-"))
}

fn draft(listen: Option<SocketAddr>, Hops { next_hop, other_hop }: Hops, scenarios: &[&str]) -> Site {
    let mut sip = format!("[sip]\nnext-hop = \"sip:{next_hop};lr\"\ntrusted = [\"{}\"]", next_hop.ip());
    if let Some(address) = listen {
        sip += &format!("\nlisten = [\"udp:{address}\", \"tcp:{address}\"]");
    }
    let mut site = Site::new().without_media().settings(&sip);
    site = site.partner(UNREACHABLE).settings(&format!("next-hop = \"sip:{other_hop};transport=tcp\""));
    for scenario in scenarios {
        let [alice, bob, carol, dave, erin] =
            ["alice", "bob", "carol", "dave", "erin"].map(|name| user(scenario, name));
        site = site.user(&alice).user(&bob).user(&carol);
        site = site.user(&dave).settings(&format!("contact = \"sip:{other_hop}\""));
        // Only an access token binds her.
        site = site.profiles(&erin, |_| {});
        site = site.group(scenario, &[&alice, &bob, &carol, &dave, &erin]).partner(&partner(scenario));
        // Some of these partners stay silent, for which a host may close a connection that other scenarios use.
        site = site.settings(&format!("next-hop = \"sip:{other_hop}\""));
    }
    let note = "# Written by mcx-check-host. Its keys are no secret, so it is only for tests.\n";
    let text = note.to_owned() + &site.read("mcx.toml");
    site.file("mcx.toml", text)
}

fn with_token_key(site: Site) -> Result<Site> {
    let key = EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &ring::rand::SystemRandom::new())
        .map_err(|_| anyhow!("the system gives no random numbers"))?;
    let public = Jwk::from_encoding_key(&EncodingKey::from_ec_der(key.as_ref()), Algorithm::ES256)?;
    let site = site.file(TOKEN_KEY_FILE, key).file("keys.json", serde_json::json!({ "keys": [public] }).to_string());
    Ok(site.settings("[tokens]\njwks = \"keys.json\"\nissuer = \"idms\"\naudience = [\"mcx\"]"))
}

/// One of a scenario's users, as an MCPTT client.
pub(crate) fn device(scenario: &str, name: &str) -> Device {
    Device::named(Service::Mcptt, &user(scenario, name))
}
