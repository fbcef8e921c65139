#![no_main]

#[path = "../../support/invariants.rs"]
mod invariants;

libfuzzer_sys::fuzz_target!(|input: &[u8]| invariants::requests(input));
