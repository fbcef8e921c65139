#![no_main]

use mcx_roster::{Options, Roster};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let options = Options { domain: Some("mc.example".into()), region: "GB".parse().ok(), ..Options::default() };
    let roster = Roster::read(input, &options);
    assert!(!roster.users.is_empty() || !roster.faults.is_empty());
});
