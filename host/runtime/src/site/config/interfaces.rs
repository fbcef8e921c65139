//! The HTTP interfaces: `[admin]`, `[lmr]` and `[[operator]]`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::Config;
use super::keys::{Reader, existing_file, file_text, socket_address, text};
use crate::standing::Grant;
use crate::wit::Value;
use crate::{Environment, System, tls};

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
    /// `[admin]` has no token and no operator. That is no fault, or the last operator could not be withdrawn.
    pub(super) admin_is_closed: bool,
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

/// The keys that both listeners have.
#[derive(Default)]
struct Common {
    address: Option<SocketAddr>,
    token: Option<String>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    /// `tls = false`.
    is_plain: bool,
}

impl Common {
    /// `more` names the table's other keys.
    fn read(&mut self, folder: &Path, key: &str, value: &Value, more: &str) -> Result<()> {
        match key {
            "listen" => self.address = Some(socket_address(text(value)?)?),
            "token" | "token-file" => self.token = Some(token(folder, key, value)?),
            "tls" if *value == Value::Flag(false) => self.is_plain = true,
            "tls" => bail!("it must be false, or a table with certificate and key"),
            "tls.certificate" => self.certificate = Some(existing_file(folder, value)?),
            "tls.key" => self.key = Some(existing_file(folder, value)?),
            _ => bail!("there is no such key; use listen, token, token-file, {more}tls.certificate or tls.key"),
        }
        Ok(())
    }

    fn finish(self, port: u16) -> Result<(Option<Listener>, Option<Identity>)> {
        ensure!(self.certificate.is_some() == self.key.is_some(), "tls.certificate and tls.key go together");
        let identity = self.certificate.zip(self.key).map(|(certificate, key)| Identity { certificate, key });
        let address = self.address.unwrap_or(SocketAddr::from(([127, 0, 0, 1], port)));
        ensure!(
            identity.is_some() || self.is_plain || address.ip().to_canonical().is_loopback(),
            "it listens beyond loopback, where tokens and positions would travel in clear; give tls.certificate and \
             tls.key, or tls = false if a proxy or a tunnel protects the way to it"
        );
        Ok((Some(Listener { address, token: self.token.context("token or token-file is missing")? }), identity))
    }
}

impl Identity {
    /// Reads the files, for a server that asks for no certificate.
    pub fn server(&self) -> Result<rustls::ServerConfig> {
        tls::server(rustls::server::WebPkiClientVerifier::no_client_auth(), &self.certificate, &self.key)
    }
}

fn token(folder: &Path, key: &str, value: &Value) -> Result<String> {
    let token = if key == "token" { text(value)?.to_owned() } else { file_text(folder, value)? };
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
    Ok(token)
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

impl Reader<'_> {
    pub(super) fn lmr(&mut self, config: &mut Config) -> Result<()> {
        let (folder, mut common) = (self.folder, Common::default());
        if self.each(|key, value| common.read(folder, key, value, "")) {
            config.grants.extend(
                common.token.as_ref().map(|token| Grant::of_http("the token of [lmr]".into(), &format!("lmr {token}"))),
            );
            (config.lmr, config.interfaces.lmr_tls) = common.finish(9061)?;
        }
        Ok(())
    }

    pub(super) fn admin(&mut self, config: &mut Config) -> Result<()> {
        let (folder, mut common, mut map, mut attribution) = (self.folder, Common::default(), None, None);
        let sound = self.each(|key, value| {
            match key {
                "tiles" => map = Some(tiles(text(value)?)?),
                "tiles-attribution" => attribution = Some(text(value)?.to_owned()),
                _ => common.read(folder, key, value, "tiles, tiles-attribution, ")?,
            }
            Ok(())
        });
        let Interfaces { operators, tiles, admin_tls, admin_is_closed, .. } = &mut config.interfaces;
        if let Some(operator) = operators.iter().find(|operator| Some(&operator.token) == common.token.as_ref()) {
            bail!("its token is also that of the operator {:?}", operator.name);
        }
        config.grants.extend(common.token.as_ref().map(|token| Grant::of_http("the token of [admin]".into(), token)));
        *admin_is_closed = sound && common.token.is_none() && operators.is_empty();
        common.token.get_or_insert_with(|| format!("{:016x}{:016x}", System.random(), System.random()));
        if sound {
            *tiles = map.map(|map| Tiles { attribution, ..map });
            (config.admin, *admin_tls) = common.finish(9060)?;
        }
        Ok(())
    }

    pub(super) fn operator(&mut self, config: &mut Config) -> Result<()> {
        let (folder, mut name, mut secret, mut may_act) = (self.folder, None, None, false);
        let sound = self.each(|key, value| {
            match key {
                "name" => name = Some(text(value)?.trim().to_owned()).filter(|name| !name.is_empty()),
                "token" | "token-file" => secret = Some(token(folder, key, value)?),
                "role" if ["watch", "act"].contains(&text(value)?) => may_act = text(value)? == "act",
                "role" => bail!("it must be \"watch\" or \"act\""),
                _ => bail!("there is no such key; use name, token, token-file or role"),
            }
            Ok(())
        });
        if sound {
            let (name, token) = (name.context("name is missing")?, secret.context("token or token-file is missing")?);
            if let Some(other) = config.interfaces.operators.iter().find(|other| other.token == token) {
                bail!("its token is also that of the operator {:?}", other.name);
            }
            config.grants.push(Grant::of_http(format!("the token of the operator {name:?}"), &token));
            if may_act {
                config.grants.push(Grant::of_http(
                    format!("the role \"act\" of the operator {name:?}"),
                    &format!("act {token}"),
                ));
            }
            config.interfaces.operators.push(Operator { name, token, may_act });
        }
        Ok(())
    }
}
