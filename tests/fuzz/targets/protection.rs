#![no_main]

#[path = "../../support/protection_invariants.rs"]
mod invariants;

libfuzzer_sys::fuzz_target!(|input: &[u8]| invariants::protection(input));
