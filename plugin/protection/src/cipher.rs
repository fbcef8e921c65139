//! AES-128-GCM, with no associated data, for the short values that XML protection has.

use std::cell::Cell;

use aes_gcm::aes::cipher::consts::{U1, U12, U16};
use aes_gcm::aes::cipher::{
    BlockCipherEncBackend, BlockCipherEncClosure, BlockCipherEncrypt, BlockSizeUser, InOut, ParBlocksSizeUser,
};
use aes_gcm::aes::{Aes128, Block};
use aes_gcm::{AeadInOut, AesGcm, KeyInit};
use anyhow::{Context, Result, anyhow};

pub(crate) const IV_BYTES: usize = 12;
const TAG_BYTES: usize = 16;
/// The blocks that bitsliced AES encrypts in the time of one.
const BATCH: usize = 4;

pub(crate) struct Cipher(AesGcm<LookAhead, U12>);

impl Cipher {
    pub(crate) fn new(key: &[u8; 16]) -> Self {
        Self(LookAhead { aes: Aes128::new(key.into()), first: Cell::new(None), outputs: Cell::default() }.into())
    }

    /// Encrypts the buffer from `start` on, and appends the tag.
    pub(crate) fn seal(&self, iv: [u8; IV_BYTES], buffer: &mut Vec<u8>, start: usize) {
        let tag = self.0.encrypt_inout_detached(&iv.into(), &[], (&mut buffer[start..]).into());
        buffer.extend_from_slice(&tag.expect("a body is far below the limit of GCM"));
    }

    pub(crate) fn open(&self, iv: &[u8], sealed: &[u8]) -> Result<Vec<u8>> {
        let iv: [u8; IV_BYTES] = iv.try_into().ok().context("an IV does not have 12 octets")?;
        let (text, tag) = sealed.split_last_chunk::<TAG_BYTES>().context("a ciphertext is cut short")?;
        let mut text = text.to_vec();
        let opened = self.0.decrypt_inout_detached(&iv.into(), &[], text.as_mut_slice().into(), &(*tag).into());
        opened.map(|()| text).map_err(|_| anyhow!("a ciphertext is damaged, or was made with another key"))
    }
}

/// AES, which encrypts the next few numbers along with each block that it is asked for.
///
/// For a short value GCM asks for one counter after another, and wasm has only the bitsliced AES. The inputs are public.
struct LookAhead {
    aes: Aes128,
    /// The input of the first of the `outputs`.
    first: Cell<Option<u128>>,
    outputs: Cell<[Block; BATCH]>,
}

impl BlockSizeUser for LookAhead {
    type BlockSize = U16;
}

impl ParBlocksSizeUser for LookAhead {
    type ParBlocksSize = U1;
}

impl BlockCipherEncrypt for LookAhead {
    fn encrypt_with_backend(&self, work: impl BlockCipherEncClosure<BlockSize = U16>) {
        work.call(self);
    }
}

impl BlockCipherEncBackend for LookAhead {
    fn encrypt_block(&self, mut block: InOut<'_, '_, Block>) {
        let input = u128::from_be_bytes(block.get_in().0);
        let known = self.first.get().map(|first| input.wrapping_sub(first)).filter(|index| *index < BATCH as u128);
        if known.is_none() {
            let mut batch = std::array::from_fn(|index| input.wrapping_add(index as u128).to_be_bytes().into());
            self.aes.encrypt_blocks(&mut batch);
            self.first.set(Some(input));
            self.outputs.set(batch);
        }
        *block.get_out() = self.outputs.as_array_of_cells()[known.unwrap_or(0) as usize].get();
    }
}

#[cfg(test)]
mod tests {
    use aes_gcm::Aes128Gcm;

    use super::*;

    #[test]
    fn looking_ahead_changes_no_ciphertext_of_any_length() {
        let key = [9; 16];
        let (ours, plain) = (Cipher::new(&key), Aes128Gcm::new(&key.into()));
        // The counters of a zero IV follow the block that gives the hash key.
        for (iv, length) in (0..200).flat_map(|length| [0, 0, 1, 255].map(|octet| ([octet; IV_BYTES], length))) {
            let text: Vec<u8> = (0..length).collect();
            let (mut sealed, mut expected) = (text.clone(), text.clone());
            ours.seal(iv, &mut sealed, 0);
            let tag = plain.encrypt_inout_detached(&iv.into(), &[], expected.as_mut_slice().into()).unwrap();
            assert_eq!(sealed, [&expected[..], &tag].concat());
            assert_eq!(ours.open(&iv, &sealed).unwrap(), text);
        }
    }
}
