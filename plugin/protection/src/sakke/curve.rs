//! The curve y² = x³ - 3x.

use anyhow::{Context, Result, ensure};
use crypto_bigint::{CtSelect, U1024};

use super::Point;
use super::field::{self, BASE, BYTES, Fp, ORDER_BITS, add, invert, mul, square, sub, triple};

#[derive(Clone, Copy)]
pub(super) struct Affine {
    pub(super) x: Fp,
    pub(super) y: Fp,
}

impl Affine {
    pub(super) const BASE: Self = Self { x: BASE[0], y: BASE[1] };

    pub(super) fn read(octets: &Point) -> Result<Self> {
        let coordinates = field::read(&octets[1..=BYTES]).zip(field::read(&octets[BYTES + 1..]));
        let (x, y) = coordinates.filter(|_| octets[0] == 4).context("a point is not on the curve")?;
        ensure!(square(&y) == sub(&mul(&square(&x), &x), &triple(&x)), "a point is not on the curve");
        Ok(Self { x, y })
    }

    pub(super) fn write(&self) -> Point {
        [&[4][..], &field::write(&self.x), &field::write(&self.y)].concat().try_into().expect("the lengths add up")
    }

    pub(super) fn negated(&self) -> Self {
        Self { x: self.x, y: sub(&Fp::ZERO, &self.y) }
    }

    pub(super) fn plus(&self, other: &Self) -> Result<Self> {
        Projective::of(self).plus(&Projective::of(other)).affine()
    }

    /// In a time that does not depend on the scalar, which is below the order.
    pub(super) fn times(&self, scalar: &U1024) -> Result<Self> {
        self.times_bits(scalar, ORDER_BITS)
    }

    /// The same, for a scalar that is known to have no more than these bits.
    pub(super) fn times_bits(&self, scalar: &U1024, bits: u32) -> Result<Self> {
        let step = |sum: Projective, bit| {
            let doubled = sum.plus(&sum);
            let added = doubled.plus(&Projective::of(self));
            Projective(std::array::from_fn(|index| doubled.0[index].ct_select(&added.0[index], scalar.bit(bit))))
        };
        (0..bits).rev().fold(Projective([Fp::ZERO, Fp::ONE, Fp::ZERO]), step).affine()
    }
}

/// X, Y and Z, for the point (X/Z, Y/Z).
struct Projective([Fp; 3]);

impl Projective {
    fn of(point: &Affine) -> Self {
        Self([point.x, point.y, Fp::ONE])
    }

    /// The complete formula of Renes, Costello and Batina, with a = -3 and b = 0. It has no special case among points
    /// of odd order, and so no branch.
    fn plus(&self, other: &Self) -> Self {
        let straight = |index: usize| mul(&self.0[index], &other.0[index]);
        let (xx, yy, zz) = (straight(0), straight(1), straight(2));
        let crossed = |one: usize, two: usize, first: &Fp, second: &Fp| {
            sub(&mul(&add(&self.0[one], &self.0[two]), &add(&other.0[one], &other.0[two])), &add(first, second))
        };
        let (xy, yz, xz) = (crossed(0, 1, &xx, &yy), crossed(1, 2, &yy, &zz), crossed(0, 2, &xx, &zz));
        let (above, below) = (add(&yy, &triple(&xz)), sub(&yy, &triple(&xz)));
        let (slope, rest) = (triple(&sub(&xx, &zz)), triple(&add(&xx, &triple(&zz))));
        Self([
            add(&mul(&xy, &above), &mul(&yz, &rest)),
            sub(&mul(&above, &below), &mul(&slope, &rest)),
            add(&mul(&yz, &below), &mul(&xy, &slope)),
        ])
    }

    fn affine(&self) -> Result<Affine> {
        let inverse = invert(&self.0[2])?;
        Ok(Affine { x: mul(&self.0[0], &inverse), y: mul(&self.0[1], &inverse) })
    }
}
