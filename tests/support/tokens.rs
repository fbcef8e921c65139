//! An identity management server, with keys made for each run.

use std::sync::LazyLock;

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use mcx_testkit::{Device, Edit, Message, Site, info};
use serde_json::{Value, json};

pub fn new_key() -> EncodingKey {
    let make =
        "openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 | openssl pkcs8 -topk8 -nocrypt -outform DER";
    EncodingKey::from_ec_der(&std::process::Command::new("sh").args(["-c", make]).output().unwrap().stdout)
}

pub static KEY: LazyLock<EncodingKey> = LazyLock::new(new_key);

pub fn trusting(site: Site) -> Site {
    let keys = json!({ "keys": [Jwk::from_encoding_key(&KEY, Algorithm::ES256).unwrap()] });
    site.file("keys.json", keys.to_string())
        .settings("[tokens]\njwks = \"keys.json\"\nissuer = \"idms\"\naudience = \"mcx\"")
}

pub fn claims(device: &Device) -> Value {
    json!({ "iss": "idms", "aud": "mcx", "exp": 5_000_000_000_u64, format!("{}_id", device.service): device.user })
}

pub fn sign(claims: &Value) -> String {
    jsonwebtoken::encode(&Header::new(Algorithm::ES256), claims, &KEY).unwrap()
}

pub fn credentials(device: &Device, token: &str) -> (String, String) {
    info(device.service, &[("access-token", token), ("client-id", &device.client)])
}

/// The S-CSCF's REGISTER about a device.
pub fn third_party(device: &Device, parts: &[(String, String)]) -> Message {
    let core = Device { identity: "sip:scscf.ims.mc.example".into(), ..device.clone() };
    core.request("REGISTER", parts)
        .with("To", &format!("<{}>", device.identity))
        .with("Expires", "600")
        .without("P-Asserted-Identity")
}

/// The device's own REGISTER, as a part.
pub fn nested(device: &Device, token: &str) -> (String, String) {
    (
        "message/sip".into(),
        String::from_utf8(device.request("REGISTER", &[credentials(device, token)]).to_bytes()).unwrap(),
    )
}

pub fn register(device: &Device) -> Message {
    third_party(device, &[nested(device, &sign(&claims(device)))])
}
