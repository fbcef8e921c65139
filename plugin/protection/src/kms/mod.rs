//! What a key management server hands out: its certificate, and a key set for each identity and key period.

mod issuer;
mod response;

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::eccsi::{self, SigningKey};
use crate::octets::{base64, derivation_input, hex};
use crate::{sakke, sha256};
pub use issuer::Issuer;
pub use response::Response;

/// The seconds from 1900, where NTP and key periods begin, to the Unix epoch.
pub(crate) const UNIX_EPOCH: u64 = 2_208_988_800;

/// The hash that stands for an identity in one key period (F.2.1).
pub type Uid = [u8; 32];

/// How a KMS puts a UID into ECCSI and SAKKE. Vendors disagree.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum UidForm {
    /// Its 32 octets.
    Raw,
    /// 44 characters of base64.
    Base64,
    /// 64 lower-case hexadecimal digits.
    Hex,
}

impl UidForm {
    /// The commonest first.
    pub const ALL: [Self; 3] = [Self::Raw, Self::Base64, Self::Hex];

    /// The identifier.
    pub fn of(self, uid: &Uid) -> Vec<u8> {
        match self {
            Self::Raw => uid.to_vec(),
            Self::Base64 => base64(uid).into(),
            Self::Hex => hex(uid).into(),
        }
    }
}

/// A KMS's public parameters (D.3.2).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Certificate {
    /// Its name.
    pub uri: String,
    /// The length of a key period, in seconds. Never 0.
    pub period: u64,
    /// When period 0 begins, in seconds since 1900.
    pub offset: u64,
    /// Z.
    #[serde(with = "serde_bytes")]
    pub encryption_key: sakke::Point,
    /// KPAK.
    #[serde(with = "serde_bytes")]
    pub authentication_key: eccsi::Point,
}

/// One identity's secret keys for one key period (D.3.3).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeySet {
    /// The name of its KMS.
    pub kms: String,
    /// Whose it is, spelt as the KMS has it.
    pub user: String,
    /// The number of its key period.
    pub period: u64,
    /// RSK.
    pub decryption: sakke::ReceiverKey,
    /// One that only receives needs none.
    pub signing: Option<SigningKey>,
}

impl Certificate {
    /// F.2.1.
    pub fn uid(&self, user: &str, period: u64) -> Uid {
        let shortest = |number: u64| number.to_be_bytes()[(number.leading_zeros() as usize / 8).min(7)..].to_vec();
        let [length, offset, period] = [self.period, self.offset, period].map(shortest);
        let values = [b"MIKEY-SAKKE-UID", user.as_bytes(), self.uri.as_bytes(), &length, &offset, &period];
        sha256(&[&derivation_input(0, &values)])
    }

    /// The number of the key period at this Unix time, in seconds.
    pub fn period_at(&self, time: u64) -> u64 {
        (time + UNIX_EPOCH).saturating_sub(self.offset) / self.period
    }

    /// The Unix times of a key period. Some KMSs count periods from 1970, so it is the reading nearer to `now`.
    pub fn span(&self, period: u64, now: u64) -> Range<u64> {
        let start = period.saturating_mul(self.period).saturating_add(self.offset);
        let since = |epoch| start.saturating_sub(epoch)..start.saturating_add(self.period).saturating_sub(epoch);
        let distance = |span: &Range<u64>| span.start.saturating_sub(now).max((now + 1).saturating_sub(span.end));
        std::cmp::min_by_key(since(UNIX_EPOCH), since(0), distance)
    }
}

impl KeySet {
    /// The UID that it is for.
    pub fn uid(&self, kms: &Certificate) -> Uid {
        kms.uid(&self.user, self.period)
    }

    /// Checks that this KMS issued it, and gives the form of that KMS's UIDs. It costs a pairing, or up to three.
    pub fn validate(&self, kms: &Certificate) -> Result<UidForm> {
        let uid = self.uid(kms);
        let mut forms = UidForm::ALL.to_vec();
        if let Some(signing) = &self.signing {
            forms.retain(|form| signing.is_for(&kms.authentication_key, &form.of(&uid)));
            ensure!(!forms.is_empty(), "its signing key was not issued for this identity and period by {}", kms.uri);
        }
        let fits = |form: &UidForm| sakke::is_issued_for(&self.decryption, &kms.encryption_key, &form.of(&uid));
        let form = forms.into_iter().find(fits);
        form.with_context(|| format!("its decryption key was not issued for this identity and period by {}", kms.uri))
    }
}
