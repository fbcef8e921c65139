//! Signatures by identity, on P-256 (RFC 6507).

use anyhow::{Context, Result, ensure};
use p256::elliptic_curve::ff::PrimeField;
use p256::elliptic_curve::ops::Reduce;
use p256::elliptic_curve::point::AffineCoordinates;
use p256::elliptic_curve::sec1::{FromSec1Point, ToSec1Point};
use p256::{AffinePoint, FieldBytes, ProjectivePoint, Scalar};
use serde::{Deserialize, Serialize};

use crate::{Secret, sha256};

/// An uncompressed point: a KMS's KPAK, or a PVT.
pub type Point = [u8; 65];
/// r, s and the signer's PVT.
pub type Signature = [u8; 129];

/// What a KMS issues for one identifier.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SigningKey {
    /// The secret signing key.
    pub ssk: Secret<32>,
    /// The public validation token.
    #[serde(with = "serde_bytes")]
    pub pvt: Point,
}

fn point(octets: &[u8]) -> Result<ProjectivePoint> {
    let read = AffinePoint::from_sec1_bytes(octets).ok().filter(|_| octets.first() == Some(&4));
    read.map(Into::into).context("a point is not on the curve")
}

fn octets(point: ProjectivePoint) -> Result<Point> {
    point.to_affine().to_sec1_point(false).as_bytes().try_into().ok().context("a secret is zero")
}

fn scalar(octets: &[u8; 32]) -> Scalar {
    Scalar::reduce(&FieldBytes::from(*octets))
}

/// Whether these octets are a point of the curve.
pub fn is_point(octets: &Point) -> bool {
    point(octets).is_ok()
}

/// HS, which ties a PVT to an identifier.
fn binding(kpak: &Point, identifier: &[u8], pvt: &[u8]) -> [u8; 32] {
    sha256(&[AffinePoint::GENERATOR.to_sec1_point(false).as_bytes(), kpak, identifier, pvt])
}

/// Y, the public key that a PVT stands for.
fn public_key(kpak: &Point, hs: &[u8; 32], pvt: &[u8]) -> Result<ProjectivePoint> {
    Ok(point(pvt)? * scalar(hs) + point(kpak)?)
}

/// 4.2: a KMS's KPAK, from its KSAK.
pub fn kms_public_key(ksak: &Secret<32>) -> Result<Point> {
    octets(ProjectivePoint::GENERATOR * scalar(&ksak.0))
}

/// 5.2.2.
pub fn verify(kpak: &Point, identifier: &[u8], message: &[u8], signature: &Signature) -> Result<()> {
    let r = std::array::from_fn(|index| signature[index]);
    let s = std::array::from_fn(|index| signature[32 + index]);
    let hs = binding(kpak, identifier, &signature[64..]);
    let y = public_key(kpak, &hs, &signature[64..])?;
    let he = sha256(&[&hs, &r, message]);
    let j = ProjectivePoint::GENERATOR * (scalar(&s) * scalar(&he)) + y * (scalar(&s) * scalar(&r));
    ensure!(r != [0; 32] && j.to_affine().x()[..] == r, "the signature is not that of the sender's identity");
    Ok(())
}

impl SigningKey {
    /// 5.1.1. `v` is random, and serves once.
    pub fn issue(ksak: &Secret<32>, identifier: &[u8], v: &Secret<32>) -> Result<Self> {
        let pvt = octets(ProjectivePoint::GENERATOR * scalar(&v.0))?;
        let hs = binding(&kms_public_key(ksak)?, identifier, &pvt);
        Ok(Self { ssk: Secret((scalar(&ksak.0) + scalar(&hs) * scalar(&v.0)).to_repr().into()), pvt })
    }

    /// 5.1.2: whether the KMS of this KPAK issued it for this identifier.
    pub fn is_for(&self, kpak: &Point, identifier: &[u8]) -> bool {
        let y = public_key(kpak, &binding(kpak, identifier, &self.pvt), &self.pvt);
        y.is_ok_and(|y| y == ProjectivePoint::GENERATOR * scalar(&self.ssk.0))
    }

    /// 5.2.1. `j` is random, and serves once.
    pub fn sign(&self, kpak: &Point, identifier: &[u8], message: &[u8], j: &Secret<32>) -> Result<Signature> {
        let r: [u8; 32] = (ProjectivePoint::GENERATOR * scalar(&j.0)).to_affine().x().into();
        let he = sha256(&[&binding(kpak, identifier, &self.pvt), &r, message]);
        let inverse = (scalar(&he) + scalar(&r) * scalar(&self.ssk.0)).invert().into_option();
        let s = inverse.context("the random number does not suit; try again")? * scalar(&j.0);
        Ok([&r[..], &s.to_repr(), &self.pvt].concat().try_into().expect("the lengths add up"))
    }
}
