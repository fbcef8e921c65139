//! The HTTP interfaces: `[admin]`, `[lmr]` and `[[operator]]`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use mcx_settings::{Table, parsed_text};
use mcx_system::{Environment, System, tls};
use serde::Deserialize;

use super::Config;
use super::Grant;
use super::values::{existing_file, file_text, socket_address};

/// Sixteen random hex digits are 64 bits, which no guessing over a network gets through.
const LEAST_TOKEN_CHARACTERS: usize = 16;
/// Proxies commonly refuse a header of more than 8 KB.
const MOST_TOKEN_BYTES: usize = 4096;

/// An HTTP interface.
#[derive(Clone)]
pub struct Listener {
    /// Where it listens.
    pub address: SocketAddr,
    /// What a caller must present. An `[admin]` that has none of its own gets one that nobody knows.
    pub token: String,
}

/// What the HTTP interfaces have beside their [`Listener`]s.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Interfaces {
    /// `[admin.tls]`.
    pub admin_tls: Option<Identity>,
    /// `[lmr.tls]`.
    pub lmr_tls: Option<Identity>,
    /// `admin.tiles`.
    pub tiles: Option<Tiles>,
    /// Each `[[operator]]`.
    pub operators: Vec<Operator>,
    /// `[admin]` has no token of its own.
    pub(super) admin_lacks_token: bool,
}

/// A server's PEM files.
#[derive(Clone)]
#[non_exhaustive]
pub struct Identity {
    /// Its certificate and the chain.
    pub certificate: PathBuf,
    /// Its private key.
    pub key: PathBuf,
}

/// Where the console's map gets its tiles.
#[derive(Clone)]
#[non_exhaustive]
pub struct Tiles {
    /// With `{z}`, `{x}` and `{y}`.
    pub url: String,
    /// Its scheme, host and port, as a Content-Security-Policy names them.
    pub source: String,
    /// Plain text.
    pub attribution: Option<String>,
}

/// Someone who may use `[admin]`.
#[derive(Clone)]
#[non_exhaustive]
pub struct Operator {
    /// As the audit trail will have it.
    pub name: String,
    /// It alone says who is calling.
    pub token: String,
    /// False if they only watch.
    pub may_act: bool,
}

impl Identity {
    /// Reads the files, for a server that asks for no certificate.
    pub fn server(&self) -> Result<rustls::ServerConfig> {
        tls::server(rustls::server::WebPkiClientVerifier::no_client_auth(), &self.certificate, &self.key)
    }
}

/// Those of `[admin]`. `[lmr]` has all but the last two.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct ListenerKeys {
    listen: Option<Address>,
    token: Option<Token>,
    token_file: Option<PathBuf>,
    tls: Option<TlsFiles>,
    tiles: Option<TilesUrl>,
    tiles_attribution: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct OperatorKeys {
    name: Option<String>,
    token: Option<Token>,
    token_file: Option<PathBuf>,
    role: Option<Role>,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Role {
    Watch,
    Act,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "false, or a table with certificate and key")]
struct TlsFiles {
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
}

parsed_text! {
    Address(SocketAddr) = socket_address;
    Token(String) = token;
    TilesUrl(Tiles) = tiles;
}

fn token(token: &str) -> Result<String> {
    ensure!(!token.is_empty(), "the token is empty");
    ensure!(
        token.chars().count() >= LEAST_TOKEN_CHARACTERS,
        "the token is so short that it could be guessed; it needs {LEAST_TOKEN_CHARACTERS} characters or more, as from \
         `openssl rand -hex 24`"
    );
    // No Authorization header could carry these (RFC 9110, 5.5).
    ensure!(token.len() <= MOST_TOKEN_BYTES, "the token is longer than the limit of {MOST_TOKEN_BYTES} bytes");
    ensure!(!token.contains(char::is_control), "the token holds a line break, a tab or another control character");
    ensure!(token.trim() == token, "the token begins or ends with white space");
    Ok(token.to_owned())
}

fn tiles(url: &str) -> Result<Tiles> {
    let advice = "it must be a URL such as \"https://tiles.example/{z}/{x}/{y}.png\"";
    let (scheme, rest) =
        url.split_once("://").filter(|(scheme, _)| ["http", "https"].contains(scheme)).context(advice)?;
    let host = rest.split('/').next().unwrap_or_default();
    let (wildcard, plain) = host.strip_prefix("{s}.").map_or(("", host), |plain| ("*.", plain));
    let is_plain = !plain.is_empty() && plain.chars().all(|it| it.is_ascii_alphanumeric() || ".-:".contains(it));
    ensure!(is_plain && ["{z}", "{x}", "y}"].iter().all(|part| rest.contains(part)), advice);
    Ok(Tiles { url: url.to_owned(), source: format!("{scheme}://{wildcard}{plain}"), attribution: None })
}

/// From `token-file`, or else from `token`.
fn given_token(table: &mut Table, folder: &Path, text: Option<Token>, file: Option<PathBuf>) -> Option<String> {
    match file {
        Some(file) => table.check("token-file", file_text(&folder.join(file)).and_then(|text| token(&text))),
        None => text.map(|text| text.0),
    }
}

/// `[admin]` or `[lmr]`.
pub(super) fn read_listener(table: &mut Table, folder: &Path, config: &mut Config) -> Result<()> {
    let is_admin = table.name == "admin";
    let allows_plain_text = table.take_if_false("tls");
    let keys: ListenerKeys = table.read()?;
    let token = given_token(table, folder, keys.token, keys.token_file);
    let files = keys.tls.unwrap_or_default();
    let certificate = existing_file(table, "tls.certificate", folder, files.certificate);
    let key = existing_file(table, "tls.key", folder, files.key);
    ensure!(certificate.is_some() == key.is_some(), "tls.certificate and tls.key go together");
    let identity = certificate.zip(key).map(|(certificate, key)| Identity { certificate, key });
    let address = keys.listen.map_or(([127, 0, 0, 1], if is_admin { 9060 } else { 9061 }).into(), |given| given.0);
    ensure!(
        identity.is_some() || allows_plain_text || address.ip().to_canonical().is_loopback(),
        "it listens beyond loopback, where tokens and positions would travel in clear; give tls.certificate and \
         tls.key, or tls = false if a proxy or a tunnel protects the way to it"
    );
    if is_admin {
        if let Some(token) = &token {
            require_no_operator_with(token, &config.interfaces.operators)?;
            config.grants.push(Grant::of_http("the token of [admin]".into(), token));
        }
        config.interfaces.admin_lacks_token = token.is_none() && table.is_sound();
        let token = token.unwrap_or_else(|| format!("{:016x}{:016x}", System.random(), System.random()));
        config.admin = Some(Listener { address, token });
        config.interfaces.admin_tls = identity;
        config.interfaces.tiles = keys.tiles.map(|tiles| Tiles { attribution: keys.tiles_attribution, ..tiles.0 });
    } else {
        ensure!(keys.tiles.is_none() && keys.tiles_attribution.is_none(), "only [admin] has tiles");
        let token = token.context("token or token-file is missing")?;
        config.grants.push(Grant::of_http("the token of [lmr]".into(), &format!("lmr {token}")));
        config.lmr = Some(Listener { address, token });
        config.interfaces.lmr_tls = identity;
    }
    Ok(())
}

fn require_no_operator_with(token: &str, operators: &[Operator]) -> Result<()> {
    match operators.iter().find(|operator| operator.token == token) {
        Some(operator) => bail!("its token is also that of the operator {:?}", operator.name),
        None => Ok(()),
    }
}

pub(super) fn read_operator(table: &mut Table, folder: &Path, config: &mut Config) -> Result<()> {
    let keys: OperatorKeys = table.read()?;
    let token = given_token(table, folder, keys.token, keys.token_file);
    let name = keys.name.unwrap_or_default().trim().to_owned();
    ensure!(!name.is_empty(), "name is missing");
    let token = token.context("token or token-file is missing")?;
    require_no_operator_with(&token, &config.interfaces.operators)?;
    ensure!(
        config.admin.as_ref().is_none_or(|admin| admin.token != token),
        "the token of [admin] is also that of the operator {name:?}"
    );
    config.grants.push(Grant::of_http(format!("the token of the operator {name:?}"), &token));
    let may_act = keys.role == Some(Role::Act);
    if may_act {
        config
            .grants
            .push(Grant::of_http(format!("the role \"act\" of the operator {name:?}"), &format!("act {token}")));
    }
    config.interfaces.operators.push(Operator { name, token, may_act });
    Ok(())
}
