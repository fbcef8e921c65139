//! The Tate-Lichtenbaum pairing (RFC 6508, 3.2), with no inversion in its loop.
//!
//! The steps follow the bits of the order, which is public, so the time depends on neither point.

use anyhow::{Result, ensure};
use crypto_bigint::U1024;

use super::curve::Affine;
use super::field::{Fp, Fp2, ORDER, add, double, mul, square, sub, triple};

/// A multiple of the first point, as (x/z², y/z³). After any special case, z stays zero.
struct Walk {
    x: Fp,
    y: Fp,
    z: Fp,
}

impl Walk {
    /// Doubles it, and gives its tangent's value at the image of `at`.
    fn double(&mut self, at: &Affine) -> Fp2 {
        let Self { x, y, z } = &*self;
        let (zz, twice_yy) = (square(z), double(&square(y)));
        let slope = triple(&mul(&sub(x, &zz), &add(x, &zz)));
        let next_z = double(&mul(y, z));
        let real = sub(&mul(&slope, &add(&mul(&at.x, &zz), x)), &twice_yy);
        let imaginary = mul(&mul(&next_z, &zz), &at.y);
        let scaled_x = double(&mul(x, &twice_yy));
        let next_x = sub(&square(&slope), &double(&scaled_x));
        let next_y = sub(&mul(&slope, &sub(&scaled_x, &next_x)), &double(&square(&twice_yy)));
        *self = Self { x: next_x, y: next_y, z: next_z };
        Fp2 { real, imaginary }
    }

    /// How far a point lies from it, in its own scale.
    fn offset_to(&self, point: &Affine) -> (Fp, Fp) {
        let zz = square(&self.z);
        (sub(&mul(&point.x, &zz), &self.x), sub(&mul(&point.y, &mul(&zz, &self.z)), &self.y))
    }

    /// Adds a point, and gives their chord's value at the image of `at`.
    fn add(&mut self, point: &Affine, at: &Affine) -> Fp2 {
        let (run, rise) = self.offset_to(point);
        let run_squared = square(&run);
        let (run_cubed, scaled_x) = (mul(&run_squared, &run), mul(&self.x, &run_squared));
        let x = sub(&sub(&square(&rise), &run_cubed), &double(&scaled_x));
        let y = sub(&mul(&rise, &sub(&scaled_x, &x)), &mul(&self.y, &run_cubed));
        *self = Self { x, y, z: mul(&self.z, &run) };
        Fp2 { real: sub(&mul(&rise, &add(&at.x, &point.x)), &mul(&point.y, &self.z)), imaginary: mul(&self.z, &at.y) }
    }
}

/// It fails unless `first` has the order of the base point.
pub(super) fn pairing(first: &Affine, second: &Affine) -> Result<Fp> {
    // Where the bits of 3n and n differ, they give n's signed digits, of which only a third are not zero.
    let steps = ORDER.wrapping_sub(&U1024::ONE);
    let (tripled, negated) = (steps.wrapping_add(&steps).wrapping_add(&steps), first.negated());
    let (mut walk, mut value) = (Walk { x: first.x, y: first.y, z: Fp::ONE }, Fp2::ONE);
    for bit in (1..tripled.bit_width_vartime() - 1).rev() {
        value = value.squared().times(&walk.double(second));
        match (tripled.bit_vartime(bit), steps.bit_vartime(bit)) {
            (true, false) => value = value.times(&walk.add(first, second)),
            (false, true) => value = value.times(&walk.add(&negated, second)),
            _ => {}
        }
    }
    ensure!(walk.z != Fp::ZERO && walk.offset_to(&negated) == (Fp::ZERO, Fp::ZERO), "a point has the wrong order");
    value.squared().squared().ratio()
}
