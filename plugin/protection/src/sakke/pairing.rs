//! The Tate-Lichtenbaum pairing (RFC 6508, 3.2), with no inversion in its loop.
//!
//! The pairing is symmetric, so the walk is made once, from the receiver's key, and serves for every message. Its steps
//! follow the bits of the order, which is public, so the time depends on neither point.

use anyhow::{Result, ensure};
use crypto_bigint::U1024;

use super::curve::Affine;
use super::field::{Fp, Fp2, ORDER, add, double, mul, square, sub, triple};

/// At the image of (x, y) it has the value `slope·x + constant + i·scale·y`.
struct Line {
    slope: Fp,
    constant: Fp,
    scale: Fp,
    is_tangent: bool,
}

/// A multiple of a point, as (x/z², y/z³). After any special case, z stays zero.
struct Walk {
    x: Fp,
    y: Fp,
    z: Fp,
}

impl Walk {
    fn double(&mut self) -> Line {
        let Self { x, y, z } = &*self;
        let zz = square(z);
        let twice_yy = double(&square(y));
        let rise = triple(&mul(&sub(x, &zz), &add(x, &zz)));
        let next_z = double(&mul(y, z));
        let constant = sub(&mul(&rise, x), &twice_yy);
        let scaled_x = double(&mul(x, &twice_yy));
        let next_x = sub(&square(&rise), &double(&scaled_x));
        let next_y = sub(&mul(&rise, &sub(&scaled_x, &next_x)), &double(&square(&twice_yy)));
        *self = Self { x: next_x, y: next_y, z: next_z };
        Line { slope: mul(&rise, &zz), constant, scale: mul(&next_z, &zz), is_tangent: true }
    }

    /// How far a point lies from it, in its own scale.
    fn offset_to(&self, point: &Affine) -> (Fp, Fp) {
        let zz = square(&self.z);
        (sub(&mul(&point.x, &zz), &self.x), sub(&mul(&point.y, &mul(&zz, &self.z)), &self.y))
    }

    fn add(&mut self, point: &Affine) -> Line {
        let (run, rise) = self.offset_to(point);
        let run_squared = square(&run);
        let run_cubed = mul(&run_squared, &run);
        let scaled_x = mul(&self.x, &run_squared);
        let x = sub(&sub(&square(&rise), &run_cubed), &double(&scaled_x));
        let y = sub(&mul(&rise, &sub(&scaled_x, &x)), &mul(&self.y, &run_cubed));
        *self = Self { x, y, z: mul(&self.z, &run) };
        let constant = sub(&mul(&rise, &point.x), &mul(&point.y, &self.z));
        Line { slope: rise, constant, scale: self.z, is_tangent: false }
    }
}

/// The pairing with one fixed point. It takes half a megabyte, and is as secret as that point.
pub(super) struct Pairing(Vec<Line>);

impl Pairing {
    pub(super) fn with(point: &Affine) -> Result<Self> {
        // Where the bits of 3n and n differ, they give n's signed digits, of which only a third are not zero.
        let steps = ORDER.wrapping_sub(&U1024::ONE);
        let tripled = steps.wrapping_add(&steps).wrapping_add(&steps);
        let negated = point.negated();
        let mut walk = Walk { x: point.x, y: point.y, z: Fp::ONE };
        let mut lines = Vec::with_capacity(1400);
        for bit in (1..tripled.bit_width_vartime() - 1).rev() {
            lines.push(walk.double());
            match (tripled.bit_vartime(bit), steps.bit_vartime(bit)) {
                (true, false) => lines.push(walk.add(point)),
                (false, true) => lines.push(walk.add(&negated)),
                _ => {}
            }
        }
        ensure!(walk.z != Fp::ZERO && walk.offset_to(&negated) == (Fp::ZERO, Fp::ZERO), "a key has the wrong order");
        Ok(Self(lines))
    }

    pub(super) fn of(&self, public: &Affine) -> Result<Fp> {
        ensure!(public.has_prime_order(), "a point has the wrong order");
        let step = |value: Fp2, line: &Line| {
            let real = add(&mul(&line.slope, &public.x), &line.constant);
            (if line.is_tangent { value.squared() } else { value })
                .times(&Fp2 { real, imaginary: mul(&line.scale, &public.y) })
        };
        self.0.iter().fold(Fp2::ONE, step).squared().squared().ratio()
    }
}
