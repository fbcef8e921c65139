//! The command's other tests are in `tests/sockets`. They need this one: `cargo test` builds a package's binary only
//! if the package has an integration test.

#[test]
fn the_command_says_its_version() {
    let output = std::process::Command::new(env!("CARGO_BIN_EXE_mcx")).arg("--version").output().unwrap();
    assert!(output.status.success());
    assert_eq!(String::from_utf8(output.stdout).unwrap(), concat!("mcx ", env!("CARGO_PKG_VERSION"), "\n"));
}
