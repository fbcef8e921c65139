//! Key transport by identity (RFC 6508), with parameter set 1. An identifier has at most 128 octets.

mod curve;
mod field;
mod pairing;

use anyhow::{Context, Result, ensure};
use crypto_bigint::U1024;

use crate::{Secret, sha256};
use curve::Affine;
use field::{Fp2, Fq, GENERATOR, integer, mul};
use pairing::Pairing;

const POINT_BYTES: usize = 257;

/// An uncompressed point, such as a KMS's public key Z.
pub type Point = [u8; POINT_BYTES];
/// A receiver's secret key, RSK.
pub type ReceiverKey = Secret<POINT_BYTES>;
/// The point R, and the hint H.
pub type Encapsulated = [u8; POINT_BYTES + 16];

/// 5.1, before the reduction.
fn expand(input: &[u8], blocks: usize) -> Vec<u8> {
    let digest = sha256(&[input]);
    let chain = std::iter::successors(Some([0; 32]), |link| Some(sha256(&[link])));
    chain.skip(1).take(blocks).flat_map(|link| sha256(&[&link, &digest])).collect()
}

/// r, which binds a key to its receiver.
fn exponent(key: &Secret<16>, identifier: &[u8]) -> U1024 {
    Fq::new(&integer(&expand(&[&key.0, identifier].concat(), 4))).retrieve()
}

fn masked(value: &[u8], shared: &[u8]) -> [u8; 16] {
    let mask = expand(shared, 1);
    std::array::from_fn(|index| value[index] ^ mask[16 + index])
}

fn receivers_point(kms_key: &Point, identifier: &[u8]) -> Result<Affine> {
    let number = integer(identifier);
    Affine::BASE.times_bits(&number, number.bit_width_vartime())?.plus(&Affine::read(kms_key)?)
}

/// Whether these octets are a point of the curve.
pub fn is_point(octets: &Point) -> bool {
    Affine::read(octets).is_ok()
}

/// 6.1: a KMS's public key, from its master secret z.
pub fn kms_public_key(master: &Secret<32>) -> Result<Point> {
    Ok(Affine::BASE.times_bits(&integer(&master.0), 256)?.write())
}

/// 6.1.1.
pub fn issue(master: &Secret<32>, identifier: &[u8]) -> Result<ReceiverKey> {
    let sum = Fq::new(&integer(identifier)) + Fq::new(&integer(&master.0));
    let inverse = sum.invert().into_option().context("this identifier can have no key")?;
    Ok(Secret(Affine::BASE.times(&inverse.retrieve())?.write()))
}

/// 6.1.2: whether this KMS issued the key for this identifier. It costs a pairing.
pub fn is_issued_for(key: &ReceiverKey, kms_key: &Point, identifier: &[u8]) -> bool {
    let paired = || Receiver::new(key)?.0.of(&receivers_point(kms_key, identifier)?);
    paired().is_ok_and(|value| value == GENERATOR)
}

/// 6.2.1.
pub fn wrap(key: &Secret<16>, kms_key: &Point, identifier: &[u8]) -> Result<Encapsulated> {
    let r = exponent(key, identifier);
    let point = receivers_point(kms_key, identifier)?.times(&r)?;
    let hint = masked(&key.0, &field::write(&Fp2::power_of_generator(&r).ratio()?));
    Ok([&point.write()[..], &hint].concat().try_into().expect("the lengths add up"))
}

/// An RSK that is ready for use. Making one costs as much as using it, so keep it.
pub struct Receiver(Pairing);

impl Receiver {
    /// It fails for a key that no KMS could have issued.
    pub fn new(key: &ReceiverKey) -> Result<Self> {
        Pairing::with(&Affine::read(&key.0)?).map(Self)
    }

    /// 6.2.2. It costs a pairing.
    ///
    /// Step 5 asks whether R is r times the receiver's point. The pairing is one-to-one on points of the right order,
    /// and refuses any other, so that is so exactly when its value is g to the power r. That is far less work.
    pub fn unwrap(&self, data: &Encapsulated, identifier: &[u8]) -> Result<Secret<16>> {
        let (point, hint) = data.split_first_chunk().expect("a point comes first");
        let shared = self.0.of(&Affine::read(point)?)?;
        let opened_by = |octets: &[u8]| {
            let key = Secret(masked(hint, octets));
            let power = Fp2::power_of_generator(&exponent(&key, identifier));
            (power.imaginary == mul(&power.real, &shared)).then_some(key)
        };
        let octets = field::write(&shared);
        if let Some(key) = opened_by(&octets) {
            return Ok(key);
        }
        // Some senders hash the value without its leading zeros.
        let zeros = octets.iter().take_while(|octet| **octet == 0).count();
        const CAUSE: &str = "the key is not wrapped for this server";
        ensure!(zeros > 0, CAUSE);
        opened_by(&octets[zeros..]).context(CAUSE)
    }
}
