#![no_main]

#[path = "../../../host/cli/src/import/roster.rs"]
mod roster;

libfuzzer_sys::fuzz_target!(|input: &[u8]| drop(roster::Roster::read(input, None, Some("mc.example"))));
