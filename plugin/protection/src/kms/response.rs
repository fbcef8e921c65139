//! A KMS's responses as documents (annex D).

use mcx_wire::xml::{DECLARATION, Element, Fault, boolean, escape};

use super::{Certificate, KeySet};
use crate::eccsi::{self, SigningKey};
use crate::octets::{base64, from_hex, hex};
use crate::{Secret, sakke};

/// What a `KmsInit` or a `KmsKeyProv` holds, each with the line where it starts.
#[derive(Debug, Default)]
pub struct Response {
    /// Of a `KmsInit`.
    pub certificates: Vec<(Certificate, u32)>,
    /// Of a `KmsKeyProv`.
    pub key_sets: Vec<(KeySet, u32)>,
}

pub(super) fn child<'a>(parent: &'a Element, name: &str) -> Result<&'a Element, Fault> {
    parent.find(&[name]).ok_or_else(|| parent.fault(&format!("has no <{name}>")))
}

pub(super) fn name(parent: &Element, element: &str) -> Result<String, Fault> {
    let found = child(parent, element)?;
    let is_sound = (1..=1000).contains(&found.text.len()) && !found.text.contains(char::is_control);
    if is_sound { Ok(found.text.clone()) } else { Err(found.fault("is not a URI")) }
}

pub(super) fn number(parent: &Element, name: &str, least: u64) -> Result<u64, Fault> {
    let found = child(parent, name)?;
    let number = found.text.parse().ok().filter(|number| *number >= least);
    number.ok_or_else(|| found.fault(&format!("is not a whole number of at least {least}")))
}

pub(super) fn octets<const N: usize>(
    parent: &Element,
    name: &str,
    is_valid: impl Fn(&[u8; N]) -> bool,
) -> Result<[u8; N], Fault> {
    let found = child(parent, name)?;
    if !found.children.is_empty() {
        return Err(found.fault("is wrapped under a transport key; export the keys in clear"));
    }
    // A number may have lost its leading zeros. A point begins with 04, and has none.
    let text = if N == 32 && found.text.len() > 48 { format!("{:0>64}", found.text) } else { found.text.clone() };
    let octets = from_hex(&text).ok_or_else(|| found.fault(&format!("is not {N} octets in hexadecimal")))?;
    if is_valid(&octets) { Ok(octets) } else { Err(found.fault("is not a point of its curve")) }
}

fn certificate(element: &Element) -> Result<Certificate, Fault> {
    for (name, known) in [("UserIdFormat", "2"), ("ParameterSet", "1")] {
        if let Some(other) = element.find(&[name]).filter(|found| found.text != known) {
            return Err(other.fault(&format!("is not {known}, the only one that is supported")));
        }
    }
    Ok(Certificate {
        uri: name(element, "KmsUri")?,
        period: number(element, "UserKeyPeriod", 1)?,
        offset: number(element, "UserKeyOffset", 0)?,
        encryption_key: octets(element, "PubEncKey", sakke::is_point)?,
        authentication_key: octets(element, "PubAuthKey", eccsi::is_point)?,
    })
}

fn key_set(element: &Element) -> Result<KeySet, Fault> {
    let signing = || {
        let ssk = Secret(octets(element, "UserSigningKeySSK", |_| true)?);
        Ok(SigningKey { ssk, pvt: octets(element, "UserPubTokenPVT", eccsi::is_point)? })
    };
    Ok(KeySet {
        kms: name(element, "KmsUri")?,
        user: name(element, "UserUri")?,
        period: number(element, "KeyPeriodNo", 0)?,
        decryption: Secret(octets(element, "UserDecryptKey", sakke::is_point)?),
        signing: element.find(&["UserSigningKeySSK"]).map(|_| signing()).transpose()?,
    })
}

fn envelope(kms: &str, kind: &str, content: &str) -> String {
    format!(
        "{DECLARATION}<KmsResponse xmlns=\"urn:3gpp:ns:mcsecKMSInterface:1.0\" Version=\"1.0.0\">\n\
         <KmsUri>{}</KmsUri>\n<KmsMessage><{kind} Version=\"1.0.0\">\n{content}</{kind}></KmsMessage>\n</KmsResponse>\n",
        escape(kms)
    )
}

pub(super) fn fields(values: &[(&str, String)]) -> String {
    values.iter().map(|(name, value)| format!("  <{name}>{}</{name}>\n", escape(value))).collect()
}

impl Response {
    /// None for another kind of document. `warnings` gets what was passed over. A KMS's own signature is not checked.
    pub fn read(root: &Element, warnings: &mut Vec<Fault>) -> Option<Result<Self, Fault>> {
        let root = if root.is("SignedKmsResponse") { root.find(&["KmsResponse"])? } else { root };
        root.is("KmsResponse").then(|| Self::read_message(root, warnings))
    }

    fn read_message(root: &Element, warnings: &mut Vec<Fault>) -> Result<Self, Fault> {
        let [certificates, key_sets] = [["KmsInit", "KmsCertificate"], ["KmsKeyProv", "KmsKeySet"]]
            .map(|[kind, item]| root.all(&["KmsMessage", kind, item]));
        if certificates.is_empty() && key_sets.is_empty() {
            return Err(root.fault("has no <KmsInit> with a certificate, and no <KmsKeyProv> with a key set"));
        }
        let mut holds = |element: &&Element| {
            let is_revoked = element.find(&["Revoked"]).is_some_and(|it| boolean(&it.text) != Some(false));
            if is_revoked {
                warnings.push(element.fault("is revoked, and is ignored"));
            }
            !is_revoked
        };
        let certificates = certificates.into_iter().filter(&mut holds).map(|it| Ok((certificate(it)?, it.line)));
        let certificates = certificates.collect::<Result<_, _>>()?;
        let key_sets = key_sets.into_iter().filter(holds).map(|it| Ok((key_set(it)?, it.line)));
        Ok(Self { certificates, key_sets: key_sets.collect::<Result<_, _>>()? })
    }
}

impl Certificate {
    /// As a `KmsInit`.
    pub fn to_xml(&self) -> String {
        let fields = fields(&[
            ("KmsUri", self.uri.clone()),
            ("UserIdFormat", "2".into()),
            ("UserKeyPeriod", self.period.to_string()),
            ("UserKeyOffset", self.offset.to_string()),
            ("PubEncKey", hex(&self.encryption_key)),
            ("PubAuthKey", hex(&self.authentication_key)),
            ("ParameterSet", "1".into()),
        ]);
        let content = format!("<KmsCertificate Version=\"1.1.0\" Role=\"Root\">\n{fields}</KmsCertificate>\n");
        envelope(&self.uri, "KmsInit", &content)
    }

    /// Key sets of this KMS, as a `KmsKeyProv`.
    pub fn key_sets_xml(&self, key_sets: &[KeySet]) -> String {
        let write = |keys: &KeySet| {
            let mut values = vec![
                ("KmsUri", keys.kms.clone()),
                ("UserUri", keys.user.clone()),
                ("UserID", base64(&keys.uid(self))),
                ("KeyPeriodNo", keys.period.to_string()),
                ("UserDecryptKey", hex(&keys.decryption.0)),
            ];
            if let Some(SigningKey { ssk, pvt }) = &keys.signing {
                values.extend([("UserSigningKeySSK", hex(&ssk.0)), ("UserPubTokenPVT", hex(pvt))]);
            }
            format!("<KmsKeySet Version=\"1.1.0\">\n{}</KmsKeySet>\n", fields(&values))
        };
        envelope(&self.uri, "KmsKeyProv", &key_sets.iter().map(write).collect::<String>())
    }
}
