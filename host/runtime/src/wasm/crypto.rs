//! The import `crypto`. It reads its arguments in the component's memory, where the generated bindings would copy them.

use mcx_crypto::{KEY_BYTES, NONCE_BYTES};
use wasmtime::component::{Linker, WasmList};
use wasmtime::{Result, StoreContextMut, ensure};

use super::state::HostState;

type Store<'a> = StoreContextMut<'a, HostState>;
type Bytes = WasmList<u8>;
type Spans = Vec<(u32, u32)>;

const WRONG_LENGTH: &str = "the component gave AES-GCM something of the wrong length";

pub(super) fn add_to_linker(linker: &mut Linker<HostState>) -> Result<()> {
    let mut crypto = linker.instance("mcx:plugin/crypto@2.0.0")?;
    crypto.func_wrap("sha256", |mut store: Store, (data, spans): (Bytes, Spans)| {
        meter(&mut store, hashed_bytes(&data, &spans)?)?;
        let mut hashes = std::mem::take(&mut store.data_mut().hashes);
        let digests = hashes.sha256(data.as_le_slice(&store), &spans);
        store.data_mut().hashes = hashes;
        Ok((digests,))
    })?;
    crypto.func_wrap("hmac-sha256", |mut store: Store, (key, data, spans): (Bytes, Bytes, Spans)| {
        meter(&mut store, key.len() + hashed_bytes(&data, &spans)?)?;
        Ok((mcx_crypto::hmac_sha256(key.as_le_slice(&store), data.as_le_slice(&store), &spans),))
    })?;
    crypto.func_wrap("aes-gcm-seal", |mut store: Store, (key, messages, lengths): (Bytes, Bytes, Vec<u32>)| {
        meter(&mut store, messages.len())?;
        let total: u64 = lengths.iter().copied().map(u64::from).sum();
        let have_nonces = lengths.iter().all(|length| *length as usize >= NONCE_BYTES);
        ensure!(key.len() == KEY_BYTES && total == messages.len() as u64 && have_nonces, "{WRONG_LENGTH}");
        Ok((mcx_crypto::aes_gcm_seal(key.as_le_slice(&store), messages.as_le_slice(&store), &lengths),))
    })?;
    crypto.func_wrap("aes-gcm-open", |mut store: Store, (key, nonce, sealed): (Vec<u8>, Vec<u8>, Bytes)| {
        meter(&mut store, sealed.len())?;
        ensure!(key.len() == KEY_BYTES && nonce.len() == NONCE_BYTES, "{WRONG_LENGTH}");
        Ok((mcx_crypto::aes_gcm_open(&key, &nonce, sealed.as_le_slice(&store)),))
    })
}

/// With the padding that even an empty span has.
fn hashed_bytes(data: &Bytes, spans: &Spans) -> Result<usize> {
    let are_within = spans.iter().all(|(start, end)| start <= end && *end as usize <= data.len());
    ensure!(are_within, "the component gave SHA-256 a span that is not within its data");
    Ok(spans.iter().map(|(start, end)| (end - start) as usize + 64).sum())
}

/// The host's work burns no fuel by itself, so each byte costs one unit.
fn meter(store: &mut Store, bytes: usize) -> Result<()> {
    let left = store.get_fuel()?.checked_sub(bytes as u64).ok_or(wasmtime::Trap::OutOfFuel)?;
    store.set_fuel(left)
}
