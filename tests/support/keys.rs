//! A KMS, and clients that protect their signalling with its keys.

use std::ops::Deref;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mcx_client::Protection;
use mcx_protection::kms::{Issuer, KeySet};
use mcx_protection::mikey::Draft;
use mcx_protection::{Key, KeyId, Purpose, Received, Secret, sha256};
use mcx_testkit::{Device, Edit, Message, Service, Site, info};
use mcx_wire::documents::Switches;

pub const PERIOD: u64 = 30 * 86_400;
pub static KMS: LazyLock<Issuer> = LazyLock::new(|| Issuer::new("kms.example", PERIOD, Secret([7; 32])).unwrap());

/// Another each time.
pub fn random<const N: usize>() -> Secret<N> {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let hash = sha256(&[&COUNT.fetch_add(1, Relaxed).to_be_bytes()]);
    Secret(std::array::from_fn(|index| hash[index]))
}

/// Gives each service's participating function a key set for each of these key periods.
pub fn with_keys_of(site: Site, kms: &Issuer, periods: &[u64]) -> Site {
    let issue = |period: &u64| Service::ALL.map(|it| kms.issue(&format!("sip:{it}-pf@mc.example"), *period).unwrap());
    let key_sets: Vec<_> = periods.iter().flat_map(issue).collect();
    let site = site.file("documents/kms.xml", kms.certificate.to_xml());
    mcx_host::files::write_secret(&site.path("documents/keys.xml"), kms.certificate.key_sets_xml(&key_sets)).unwrap();
    site
}

/// For the key period of `now`, in milliseconds, and the next.
pub fn with_keys(site: Site, now: u64) -> Site {
    let period = KMS.certificate.period_at(now / 1000);
    with_keys_of(site, &KMS, &[period, period + 1])
}

/// A client with a CSK.
#[derive(Clone)]
pub struct Handset {
    pub device: Device,
    pub protection: Protection,
}

impl Deref for Handset {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.device
    }
}

/// An upload from `sender` to a device's server, with both named in clear. `now` is in milliseconds.
pub fn draft<'a>(kms: &'a Issuer, sender: &'a KeySet, device: &'a Device, now: u64) -> Draft<'a> {
    Draft {
        kms: &kms.certificate,
        form: kms.form,
        sender,
        receiver: &device.server,
        is_hidden: false,
        time: now / 1000,
    }
}

pub fn key_set(user: &str, now: u64) -> KeySet {
    KMS.issue(user, KMS.certificate.period_at(now / 1000)).unwrap()
}

impl Handset {
    /// With a new key, and an upload that hides both identities.
    pub fn new(device: &Device, now: u64) -> Self {
        Self::of(device, &Draft { is_hidden: true, ..draft(&KMS, &key_set(&device.user, now), device, now) })
    }

    pub fn of(device: &Device, draft: &Draft) -> Self {
        let csk = random();
        let id = KeyId::new(Purpose::Csk, u32::from_be_bytes(random().0));
        let key = Key::derive(&csk, id, &draft.sender.user);
        let upload = draft.carrying(&csk, id, &random()).unwrap();
        Self { device: device.clone(), protection: Protection { switches: Switches::ON, key, upload } }
    }

    /// The same client, if it protects only so much.
    pub fn switched(&self, confidentiality: bool, integrity: bool) -> Self {
        let mut handset = self.clone();
        handset.protection.switches = Switches { confidentiality, integrity };
        handset
    }

    pub fn seal(&self, mut message: Message) -> Message {
        self.protection.seal(&mut message, || u64::from_be_bytes(random().0)).unwrap();
        message
    }

    pub fn seal_with_upload(&self, mut request: Message) -> Message {
        self.protection.add_upload(&mut request).unwrap();
        self.seal(request)
    }

    /// The PUBLISH that uploads its key, with no token.
    pub fn upload(&self) -> Message {
        self.seal_with_upload(settings(self, ("request-uri", &self.user)))
    }

    /// A message in the clear. It must be protected for this client, just as its switches say.
    #[track_caller]
    pub fn read(&self, message: &Message) -> Message {
        let body = mcx_wire::Body::parse(&message.headers, &message.body).unwrap();
        let received = Received::new(&body);
        let switches = self.protection.switches;
        let found = [received.is_encrypted() && !received.has_clear_part(), received.is_signed()];
        assert_eq!(found, [switches.confidentiality, switches.integrity], "{}", String::from_utf8_lossy(&message.body));
        let mut clear = message.clone();
        self.protection.open(&mut clear).unwrap();
        clear
    }

    pub fn can_read(&self, message: &Message) -> bool {
        self.protection.open(&mut message.clone()).is_ok()
    }
}

/// A PUBLISH of service settings, in clear, with this value beside the client ID.
pub fn settings(device: &Device, value: (&str, &str)) -> Message {
    let settings = "<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity id=\"1\"/></poc-settings>";
    let parts = [
        info(device.service, &[value, ("client-id", &device.client)]),
        ("application/poc-settings+xml".into(), settings.into()),
    ];
    device.request("PUBLISH", &parts).with("Event", "poc-settings").with("Expires", "4294967295")
}
