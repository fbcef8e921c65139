//! Checks XML against a schema, with `xmllint`.

use std::path::Path;
use std::process::Command;

/// Panics unless every document is valid.
pub fn validate<'a>(schema: &Path, documents: impl IntoIterator<Item = &'a Vec<u8>>) {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let mut xmllint = Command::new("xmllint");
    xmllint.args(["--noout", "--nonet", "--schema"]).arg(schema);
    let mut count = 0;
    for document in documents {
        count += 1;
        let file = folder.path().join(format!("{count}.xml"));
        std::fs::write(&file, document).expect("a writable folder");
        xmllint.arg(file);
    }
    if count > 0 {
        let output = xmllint.output().expect("xmllint is installed");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
}
