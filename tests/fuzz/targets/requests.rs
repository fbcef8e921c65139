#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| mcx_support::invariants::requests(input));
