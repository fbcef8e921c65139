//! Octets as text, and as the input of a hash.

use anyhow::{Result, anyhow};
use base64_simd::{AsOut, STANDARD, STANDARD_NO_PAD};

/// The input of the key derivation function (TS 33.220, B.2): a code, then each value with its length.
pub(crate) fn derivation_input(code: u8, values: &[&[u8]]) -> Vec<u8> {
    let mut input = vec![code];
    for value in values {
        input.extend_from_slice(value);
        input.extend_from_slice(&(value.len() as u16).to_be_bytes());
    }
    input
}

pub(crate) fn base64(octets: &[u8]) -> String {
    STANDARD.encode_to_string(octets)
}

/// Inlined, so that a constant piece is copied without a call: in wasm that call leaves the sandbox.
#[inline(always)]
pub(crate) fn write(out: &mut Vec<u8>, pieces: &[&str]) {
    for piece in pieces {
        out.extend_from_slice(piece.as_bytes());
    }
}

pub(crate) fn push_base64(out: &mut Vec<u8>, octets: &[u8]) {
    STANDARD.encode_append(octets, out);
}

pub(crate) const fn base64_length(octets: usize) -> usize {
    octets.div_ceil(3) * 4
}

/// Leaves room for so many octets in base64.
pub(crate) fn push_blank(out: &mut Vec<u8>, octets: usize) {
    out.resize(out.len() + base64_length(octets), b' ');
}

/// Overwrites the start of `out`.
pub(crate) fn put_base64(out: &mut [u8], octets: &[u8]) {
    let _ = STANDARD.encode(octets, out.as_out());
}

/// Reads either alphabet, padded or not, with any white space.
pub(crate) fn from_base64(text: &[u8]) -> Result<Vec<u8>> {
    let standard = |byte: &u8| match byte {
        b'-' => Some(b'+'),
        b'_' => Some(b'/'),
        _ => (*byte != b'=' && !byte.is_ascii_whitespace()).then_some(*byte),
    };
    let mut bare = Vec::with_capacity(text.len());
    bare.extend(text.iter().filter_map(standard));
    STANDARD_NO_PAD.decode_to_vec(bare).map_err(|_| anyhow!("a value is not base64"))
}

pub(crate) fn hex(octets: &[u8]) -> String {
    base16ct::lower::encode_string(octets)
}

/// Exactly `N` octets in either case, with any white space.
pub(crate) fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let digits: Vec<_> = text.bytes().filter(|byte| !byte.is_ascii_whitespace()).collect();
    base16ct::mixed::decode_vec(digits).ok()?.try_into().ok()
}
