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
        Some(b"keys") => {
            // Our hosts keep the definitions and their own records under such keys.
            let keys = ["host response 0", "site settings"];
            assert!(state::scan("").iter().all(|(key, _)| !key.starts_with("site") && !key.starts_with("host")));
            for key in keys {
                assert_eq!(state::get(key), None);
                state::put(key, b"ours", None);
                assert_eq!(state::scan(key), [(key.to_owned(), b"ours".to_vec())]);
            }
            let mut listed: Vec<String> = Vec::new();
            while let Some(next) = state::scan_from("", listed.last().map(String::as_str), 1).pop() {
                listed.push(next.key);
            }
            assert!(listed.iter().eq(state::scan("").iter().map(|(key, _)| key)));
            assert!(keys.iter().all(|key| listed.contains(&key.to_string())));
            for key in keys {
                state::delete(key);
            }
        }
        Some(b"file") => drop(std::fs::read("mcx.toml")),
        _ => {}
    }
}

include!("../../../plugin/component/src/glue.rs");
