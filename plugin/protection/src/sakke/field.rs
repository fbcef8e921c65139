//! Parameter set 1 (RFC 6509, appendix A), and the fields over its prime.

use anyhow::{Context, Result};
use crypto_bigint::modular::ConstMontyForm;
use crypto_bigint::{Choice, CtSelect, JacobiSymbol, U1024, const_monty_params};

const P: &str = "\
    997abb1f0a563fda65c61198dad0657a416c0ce19cb48261be9ae358b3e01a2e\
    f40aab27e2fc0f1b228730d531a59cb0e791b39ff7c88a19356d27f4a666a6d0\
    e26c6487326b4cd4512ac5cd65681ce1b6aff4a831852a82a7cf3c521c3c09aa\
    9f94d6af56971f1ffce3e82389857db080c5df10ac7ace87666d807afea85feb";
/// The order of the base point: (p + 1) / 4.
const Q: &str = "\
    265eaec7c2958ff69971846636b4195e905b0338672d20986fa6b8d62cf8068b\
    bd02aac9f8bf03c6c8a1cc354c69672c39e46ce7fdf222864d5b49fd2999a9b4\
    389b1921cc9ad335144ab173595a07386dabfd2a0c614aa0a9f3cf14870f026a\
    a7e535abd5a5c7c7ff38fa08e2615f6c203177c42b1eb3a1d99b601ebfaa17fb";
const BASE_X: &str = "\
    53fc09ee332c29ad0a7990053ed9b52a2b1a2fd60aec69c698b2f204b6ff7cbf\
    b5edb6c0f6ce2308ab10db9030b09e1043d5f22cdb9dfa55718bd9e7406ce890\
    9760af765dd5bccb337c86548b72f2e1a702c3397a60de74a7c1514dba66910d\
    d5cfb4cc80728d87ee9163a5b63f73ec80ec46c4967e0979880dc8abeae63895";
const BASE_Y: &str = "\
    0a8249063f6009f1f9f1f0533634a135d3e82016029906963d778d821e141178\
    f5ea69f4654ec2b9e7f7f5e5f0de55f66b598ccf9a140b2e416cff0ca9e032b9\
    70dae117ad547c6ccad696b5b7652fe0ac6f1e80164aa989492d979fc5a4d5f2\
    13515ad7e9cb99a980bdad5ad5bb4636adb9b5706a67dcde75573fd71bef16d7";
/// The base point's pairing with itself.
const G: &str = "\
    66fc2a432b6ea392148f15867d623068c6a87bd1fb94c41e27fabe658e015a87\
    371e94744c96feda449ae9563f8bc446cbfda85d5d00ef577072da8f541721be\
    ee0faed1828eab90b99dfb0138c7843355df0460b4a9fd74b4f1a32bcafa1ffa\
    d682c033a7942bcce3720f20b9b7b0403c8cae87b7a0042acde0fab36461ea46";

/// A square root of -3.
const ROOT: &str = "\
    6ec2065e3b96c6c3fa90e5a4a5b625f1cec40e7f736f516e33e23042d0b9f81d\
    ac1140b6ebe07da54dbb23de919eb5d4b9d589b0b2a0120a6f530c25466a22a8\
    d62e1d53e4958b3e07c2581f698b6f23435f3b69a1602e31991c277dd463a215\
    3c83f9b4d34a34f5c394033673619d3f4d5228f190710176ab0564f63cb03931";

const_monty_params!(Prime, U1024, P);
const_monty_params!(Order, U1024, Q);

pub(super) type Fp = ConstMontyForm<Prime, { U1024::LIMBS }>;
pub(super) type Fq = ConstMontyForm<Order, { U1024::LIMBS }>;

pub(super) const BYTES: usize = 128;
pub(super) const ORDER: U1024 = U1024::from_be_hex(Q);
pub(super) const ORDER_BITS: u32 = ORDER.bit_width();
pub(super) const BASE: [Fp; 2] = [Fp::new(&U1024::from_be_hex(BASE_X)), Fp::new(&U1024::from_be_hex(BASE_Y))];
pub(super) const GENERATOR: Fp = Fp::new(&U1024::from_be_hex(G));
pub(super) const ROOT_OF_MINUS_3: Fp = Fp::new(&U1024::from_be_hex(ROOT));

/// Big-endian, of at most [`BYTES`].
pub(super) fn integer(octets: &[u8]) -> U1024 {
    let mut padded = [0; BYTES];
    padded[BYTES - octets.len()..].copy_from_slice(octets);
    U1024::from_be_slice(&padded)
}

pub(super) fn read(octets: &[u8]) -> Option<Fp> {
    let number = integer(octets);
    (number < U1024::from_be_hex(P)).then(|| Fp::new(&number))
}

pub(super) fn write(element: &Fp) -> [u8; BYTES] {
    element.retrieve().to_be_bytes().into()
}

/// One copy of the multiplication serves every formula, which keeps the component small and quick to compile.
#[inline(never)]
pub(super) fn mul(one: &Fp, other: &Fp) -> Fp {
    one.mul(other)
}

#[inline(never)]
pub(super) fn add(one: &Fp, other: &Fp) -> Fp {
    one.add(other)
}

#[inline(never)]
pub(super) fn sub(one: &Fp, other: &Fp) -> Fp {
    one.sub(other)
}

pub(super) fn square(element: &Fp) -> Fp {
    mul(element, element)
}

pub(super) fn double(element: &Fp) -> Fp {
    add(element, element)
}

pub(super) fn triple(element: &Fp) -> Fp {
    add(&double(element), element)
}

/// For a public value only.
pub(super) fn is_square(element: &Fp) -> bool {
    element.jacobi_symbol_vartime() == JacobiSymbol::One
}

/// Of a square, the root that is a square too: p is 4q - 1, and q is odd.
pub(super) fn root(element: &Fp) -> Fp {
    power(Fp::ONE, *element, &ORDER, square, mul)
}

/// Four bits at a time, in a time that depends on neither the base nor the exponent.
fn power<T: Copy + CtSelect>(one: T, base: T, exponent: &U1024, square: fn(&T) -> T, mul: fn(&T, &T) -> T) -> T {
    let table: Vec<_> = std::iter::successors(Some(one), |last| Some(mul(last, &base))).take(16).collect();
    let digits = <[u8; BYTES]>::from(exponent.to_be_bytes()).into_iter().flat_map(|octet| [octet >> 4, octet & 15]);
    digits.fold(one, |result, digit| {
        let pick = |chosen: T, (entry, index)| chosen.ct_select(entry, Choice::from_u8_eq(digit, index));
        mul(&(0..4).fold(result, |it, _| square(&it)), &table.iter().zip(0..).fold(one, pick))
    })
}

pub(super) fn invert(element: &Fp) -> Result<Fp> {
    element.invert().into_option().context("a point has the wrong order")
}

/// `real + i·imaginary`, where i² is -1. Only its ratio counts, so any factor from [`Fp`] may be left in or out.
#[derive(Clone, Copy)]
pub(super) struct Fp2 {
    pub(super) real: Fp,
    pub(super) imaginary: Fp,
}

impl Fp2 {
    pub(super) const ONE: Self = Self { real: Fp::ONE, imaginary: Fp::ZERO };

    pub(super) fn squared(&self) -> Self {
        let Self { real, imaginary } = self;
        Self { real: mul(&add(real, imaginary), &sub(real, imaginary)), imaginary: double(&mul(real, imaginary)) }
    }

    pub(super) fn times(&self, other: &Self) -> Self {
        let reals = mul(&self.real, &other.real);
        let imaginaries = mul(&self.imaginary, &other.imaginary);
        let sums = mul(&add(&self.real, &self.imaginary), &add(&other.real, &other.imaginary));
        Self { real: sub(&reals, &imaginaries), imaginary: sub(&sub(&sums, &reals), &imaginaries) }
    }

    /// RFC 6508, 2.1: the one number that stands for it.
    pub(super) fn ratio(&self) -> Result<Fp> {
        Ok(mul(&self.imaginary, &invert(&self.real)?))
    }

    /// g to this power, in a time that does not depend on it.
    pub(super) fn power_of_generator(exponent: &U1024) -> Self {
        power(Self::ONE, Self { real: Fp::ONE, imaginary: GENERATOR }, exponent, Self::squared, Self::times)
    }
}

impl CtSelect for Fp2 {
    fn ct_select(&self, other: &Self, choice: Choice) -> Self {
        Self {
            real: self.real.ct_select(&other.real, choice),
            imaginary: self.imaginary.ct_select(&other.imaginary, choice),
        }
    }
}
