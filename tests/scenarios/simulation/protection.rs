//! Signalling protection: most clients have a key, which they change now and then, and the systems share an SPK.

use std::collections::BTreeMap;
use std::sync::Mutex;

use mcx_client::Protection;
use mcx_protection::{Key, KeyId, Received, Secret};
use mcx_wire::documents::Switches;

use super::cast::{Client, Domain, LMR_DOMAIN};
use super::checks::Breach;
use super::dice::Dice;
use super::network::system_of;
use super::script::Feature;
use super::world::World;
use crate::keys::{self, KMS};
use crate::prelude::*;

pub(super) const POLICY: &str = "upload-skew-seconds = 86400\nuploads-per-second = 1000";
const SPK: u8 = 0x5a;
const SPK_IDENTITY: &str = "pair";

pub(super) fn add_keys(site: &Site, service: Service, domain: Domain) {
    let own = keys::key_set(&format!("sip:{service}-pf@{}", domain.name()), Clock::START);
    site.write("documents/kms.xml", KMS.certificate.to_xml());
    mcx_host::files::write_secret(&site.path("documents/own.xml"), KMS.certificate.key_sets_xml(&[own])).unwrap();
    let partners = match domain {
        Domain::Home => Domain::Partner.name().to_owned(),
        Domain::Partner => format!("{} {LMR_DOMAIN}", Domain::Home.name()),
    };
    let name = "signalling-protection-key";
    let key = format!("{SPK:02x}").repeat(16);
    let spk = format!("<{name} partner='{partners}' id='30000001' identity='{SPK_IDENTITY}'>{key}</{name}>");
    mcx_host::files::write_secret(&site.path("documents/spk.xml"), spk).unwrap();
}

fn between_systems() -> Protection {
    let key = Key::derive(&Secret([SPK; 16]), KeyId([0x30, 0, 0, 1]), SPK_IDENTITY);
    Protection { switches: Switches::ON, key, upload: String::new() }
}

/// To wrap a key is slow, so all runs share each client's first, second and later ones.
fn nth_key(device: &Device, index: usize) -> keys::Handset {
    static MADE: Mutex<BTreeMap<String, keys::Handset>> = Mutex::new(BTreeMap::new());
    let new = || keys::Handset::new(device, Clock::START + 1000 * index as u64);
    MADE.lock().unwrap().entry(format!("{} {} {index}", device.service, device.client)).or_insert_with(new).clone()
}

fn is_signed(message: &Message) -> Option<bool> {
    let body = mcx_wire::Body::parse(&message.headers, &message.body).ok()?;
    Some(Received::new(&body)).filter(Received::has_xml).map(|body| body.is_signed())
}

impl World<'_> {
    /// The client's own REGISTER with its key, as the core reports it. None for a client that stays in clear.
    pub(super) fn upload(&mut self, client: Client, device: &Device, token: &(String, String)) -> Option<Vec<u8>> {
        let mut dice = Dice(self.script.seed << 8 | (client.user as u64) << 1 | u64::from(client.is_second));
        if !self.script.has(Feature::Protection) || dice.chance(25) {
            return None;
        }
        let is_changed = self.dice.chance(50);
        let keys = &mut self.handset(client).keys;
        if is_changed || keys.is_empty() {
            keys.push(nth_key(device, keys.len()));
        }
        Some(keys.last()?.seal_with_upload(device.request("REGISTER", std::slice::from_ref(token))).to_bytes())
    }

    /// What a client sends in place of this request, if it has a key.
    pub(super) fn seal(&self, client: Client, request: &Message) -> Option<Message> {
        Some(self.handsets[&client].keys.last()?.seal(request.clone()))
    }

    /// A client knows only its latest key.
    pub(super) fn can_read(&self, client: Client, sealed: Option<&Message>) -> bool {
        sealed.is_none_or(|sealed| self.handsets[&client].keys.last().is_some_and(|key| key.can_read(sealed)))
    }

    /// Opens what a system has sent, with whichever key fits. If it was protected, gives it as it was.
    pub(super) fn open_sent(&mut self, message: &mut Message) -> Option<Message> {
        if !self.script.has(Feature::Protection) || is_signed(message) != Some(true) {
            return None;
        }
        let sealed = message.clone();
        let spk = between_systems();
        let clients = self.handsets.values().flat_map(|handset| &handset.keys).map(|key| &key.protection);
        if !clients.chain([&spk]).any(|key| key.open(message).is_ok()) {
            self.violate(Breach::WronglyProtected.because("a message is under nobody's key".into()));
        }
        Some(sealed)
    }

    /// XML goes in clear only where some client may have no key.
    pub(super) fn check_protection(&mut self, request: &Message) {
        if !self.script.has(Feature::Protection) || is_signed(request) != Some(false) {
            return;
        }
        let uri = request.uri().expect("a request");
        let has_key = |client: &Client| !self.handsets[client].keys.is_empty() && self.model.is_bound(*client);
        let clients = self.clients_at(uri);
        if system_of(request).is_some() || (!clients.is_empty() && clients.iter().all(has_key)) {
            self.violate(Breach::WronglyProtected.because(format!("{uri} is sent XML in clear")));
        }
    }
}
