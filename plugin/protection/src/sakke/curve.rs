//! The curve y² = x³ - 3x.

use anyhow::{Context, Result, ensure};
use crypto_bigint::{CtSelect, U1024};

use super::Point;
use super::field::{
    self, BASE, BYTES, Fp, ORDER_BITS, ROOT_OF_MINUS_3, add, double, invert, is_square, mul, root, square, sub, triple,
};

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

    /// Whether a public point has the order of the base point, at a tenth of the cost of multiplying it out.
    ///
    /// The curve is cyclic, of 4q points, so that is so when the point can be halved twice. A point can be halved when
    /// its x is a square. With s² = x, its half's u has u - 3/u = 2(xs ± y)/s, for the one sign that leaves u in the
    /// field; and u is a square when u - 3/u + 2√-3 is.
    pub(super) fn has_prime_order(&self) -> bool {
        let Self { x, y } = self;
        let s = root(x);
        let sums = [add(&mul(x, &s), y), sub(&mul(x, &s), y)];
        let sum = sums.into_iter().find(|sum| is_square(&add(&square(sum), &triple(x))));
        is_square(x) && sum.is_some_and(|sum| is_square(&double(&add(&sum, &mul(&ROOT_OF_MINUS_3, &s)))))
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
        let xx = straight(0);
        let yy = straight(1);
        let zz = straight(2);
        let crossed = |one: usize, two: usize, first: &Fp, second: &Fp| {
            sub(&mul(&add(&self.0[one], &self.0[two]), &add(&other.0[one], &other.0[two])), &add(first, second))
        };
        let xy = crossed(0, 1, &xx, &yy);
        let yz = crossed(1, 2, &yy, &zz);
        let xz = crossed(0, 2, &xx, &zz);
        let above = add(&yy, &triple(&xz));
        let below = sub(&yy, &triple(&xz));
        let slope = triple(&sub(&xx, &zz));
        let rest = triple(&add(&xx, &triple(&zz)));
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sakke::field::ORDER;

    #[test]
    fn the_quick_test_of_the_order_agrees_with_multiplying() {
        let mut seen = [0; 2];
        for x in (1..60).map(|number| Fp::new(&U1024::from_u8(number))) {
            let right = sub(&mul(&square(&x), &x), &triple(&x));
            if is_square(&right) {
                let point = Affine { x, y: root(&right) };
                let before_last = point.times(&ORDER.wrapping_sub(&U1024::ONE)).unwrap();
                let has_order_q = before_last.write() == point.negated().write();
                assert_eq!([point.has_prime_order(), point.negated().has_prime_order()], [has_order_q; 2]);
                seen[usize::from(has_order_q)] += 1;
            }
        }
        assert!(seen[0] > 10 && seen[1] > 3, "{seen:?}");
        assert!(!Affine { x: Fp::ZERO, y: Fp::ZERO }.has_prime_order());
    }
}
