//! The octets of an I_MESSAGE: RFC 3830, 6, with the payloads of RFC 6043 and RFC 6509.

use anyhow::{Context, Result, bail, ensure};

use super::{IMessage, Name};
use crate::kms::UNIX_EPOCH;
use crate::{KeyId, sakke};

/// Version 1, and the data type of a SAKKE message.
pub(super) const START: [u8; 2] = [1, 26];
/// The type of ECCSI, and its length.
const SIGNATURE_HEAD: [u8; 2] = [0x20, 0x81];

mod payload {
    pub(super) const SIGNATURE: u8 = 4;
    pub(super) const TIME: u8 = 5;
    pub(super) const POLICY: u8 = 10;
    pub(super) const RAND: u8 = 11;
    pub(super) const IDENTITY: u8 = 14;
    pub(super) const EXTENSION: u8 = 21;
    pub(super) const SAKKE: u8 = 26;
}

/// Each is the sender's, and the next is the receiver's.
mod role {
    pub(super) const URI: u8 = 1;
    pub(super) const KMS: u8 = 6;
    pub(super) const UID: u8 = 8;
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).context("it is cut short")
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into()?)
    }

    fn short_value(&mut self) -> Result<&'a [u8]> {
        let [length] = self.array()?;
        self.take(length.into())
    }

    fn value(&mut self) -> Result<&'a [u8]> {
        let length = u16::from_be_bytes(self.array()?);
        self.take(length.into())
    }

    /// The map of crypto sessions concerns media.
    fn skip_map(&mut self) -> Result<()> {
        let [sessions, kind] = self.array()?;
        ensure!(kind <= 2, "its map has the unknown type {kind}");
        for _ in 0..sessions {
            if kind == 0 {
                self.take(9)?;
            } else if kind == 2 {
                let [.., policies] = self.array::<3>()?;
                self.take((policies & 0x7f).into())?;
                self.value()?;
                self.short_value()?;
            }
        }
        Ok(())
    }

    /// NTP's seconds wrap in 2036 (RFC 4330, 3).
    fn time(&mut self) -> Result<u64> {
        ensure!(matches!(self.array()?, [0 | 1]), "its timestamp is not NTP's");
        let seconds = u64::from_be_bytes(self.array()?) >> 32;
        Ok((if seconds >> 31 == 0 { seconds + (1 << 32) } else { seconds }).saturating_sub(UNIX_EPOCH))
    }
}

/// Some senders put a UID under the role of a URI, or end a URI with NUL.
fn name(is_uid: bool, value: &[u8]) -> Result<Name> {
    let text = str::from_utf8(value).ok().map(|text| text.trim_end_matches('\0'));
    match text.filter(|text| !is_uid && !text.contains(char::is_control)) {
        Some(uri) => Ok(Name::Uri(uri.to_owned())),
        None => value.try_into().map(Name::Uid).ok().context("an identity is neither a URI nor a UID"),
    }
}

fn set_once<T>(slot: &mut Option<T>, value: T) -> Result<()> {
    ensure!(slot.replace(value).is_none(), "a payload is repeated");
    Ok(())
}

pub(super) fn read(octets: &[u8]) -> Result<IMessage> {
    let mut reader = Reader(octets);
    ensure!(reader.array()? == START, "it is not MIKEY-SAKKE");
    let [mut kind, _] = reader.array()?;
    let key_id = KeyId(reader.array()?);
    reader.skip_map()?;
    let mut time = None;
    let mut wrapped = None;
    let mut uris = [None, None];
    let mut uids = [None, None];
    while kind != payload::SIGNATURE {
        let [next] = reader.array()?;
        match kind {
            payload::TIME => set_once(&mut time, reader.time()?)?,
            payload::RAND => _ = reader.short_value()?,
            payload::POLICY => _ = (reader.take(2)?, reader.value()?),
            payload::EXTENSION => _ = (reader.take(1)?, reader.value()?),
            payload::IDENTITY => match (reader.array()?, reader.value()?) {
                ([role @ (1 | 2), _], value) => {
                    set_once(&mut uris[usize::from(role - role::URI)], name(false, value)?)?
                }
                ([role @ (8 | 9), _], value) => set_once(&mut uids[usize::from(role - role::UID)], name(true, value)?)?,
                _ => {}
            },
            payload::SAKKE => {
                ensure!(matches!(reader.array()?, [1, _]), "its SAKKE parameter set is not 1");
                set_once(
                    &mut wrapped,
                    reader.value()?.try_into().ok().context("its SAKKE data has the wrong length")?,
                )?;
            }
            _ => bail!("it has the unknown payload {kind}"),
        }
        kind = next;
    }
    ensure!(reader.array()? == SIGNATURE_HEAD, "its signature is not ECCSI's");
    let signed = octets[..octets.len() - reader.0.len()].to_vec();
    let signature = reader.array()?;
    ensure!(reader.0.trim_ascii().is_empty(), "it goes on after its signature");
    let [sender, receiver] = [0, 1].map(|side| uris[side].take().or(uids[side].take()));
    Ok(IMessage {
        key_id,
        time: time.context("it has no timestamp")?,
        sender: sender.context("it names no sender")?,
        receiver,
        wrapped: wrapped.context("it carries no key")?,
        signed,
        signature,
    })
}

/// All that the signature covers. The sender's name comes first.
pub(super) fn write(
    id: KeyId,
    time: u64,
    rand: &[u8],
    names: [Name; 2],
    kms: &str,
    wrapped: &sakke::Encapsulated,
) -> Vec<u8> {
    const AS_URI: u8 = 1;
    let sized = |head: [u8; 2], value: &[u8]| [&head, &(value.len() as u16).to_be_bytes(), value].concat();
    let identity = |role: u8, value: &[u8]| (payload::IDENTITY, sized([role, AS_URI], value));
    let mut payloads = vec![
        (payload::TIME, [&[0][..], &((time + UNIX_EPOCH) << 32).to_be_bytes()].concat()),
        (payload::RAND, [&[rand.len() as u8], rand].concat()),
    ];
    payloads.extend(names.iter().zip(0..).map(|(name, side)| match name {
        Name::Uri(uri) => identity(role::URI + side, uri.as_bytes()),
        Name::Uid(uid) => identity(role::UID + side, uid),
    }));
    payloads.extend([0, 1].map(|side| identity(role::KMS + side, kms.as_bytes())));
    // Parameter set 1, and the identifier scheme of TS 33.180.
    payloads.push((payload::SAKKE, sized([1, 2], wrapped)));
    // PRF-HMAC-SHA-256, no crypto session, and the empty map.
    let mut out = [&START[..], &[payloads[0].0, 1], &id.0, &[0, 1]].concat();
    for (index, (_, content)) in payloads.iter().enumerate() {
        out.push(payloads.get(index + 1).map_or(payload::SIGNATURE, |(next, _)| *next));
        out.extend_from_slice(content);
    }
    out.extend_from_slice(&SIGNATURE_HEAD);
    out
}
