//! The real procedures, in a component that misbehaves when a request's `X-Fault` header asks it to.
#![cfg(target_family = "wasm")]

/// It runs after the procedure, so there are writes to be discarded.
fn after_request(request: &Request) {
    let fault = request.headers.iter().find(|(name, _)| name == "X-Fault").map(|(_, value)| &value[..]);
    match fault {
        Some(b"trap") => core::arch::wasm32::unreachable(),
        Some(b"panic") => panic!("the planted panic"),
        Some(b"loop") => loop {
            std::hint::spin_loop();
        },
        Some(b"memory") => loop {
            std::hint::black_box(Vec::<u8>::with_capacity(8 << 20).leak());
        },
        Some(b"writes") => (0..u64::MAX).for_each(|number| state::put(&number.to_string(), &[0; 100_000], None)),
        Some(b"site") => state::delete("site settings"),
        Some(b"file") => drop(std::fs::read("mcx.toml")),
        _ => {}
    }
}

include!("../../../plugin/component/src/glue.rs");
