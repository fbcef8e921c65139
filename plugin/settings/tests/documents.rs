//! What a reader of the configuration is given, and what it is told.

use mcx_settings::{Document, Number};
use serde::Deserialize;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
struct Keys {
    user: Option<String>,
    list: Vec<String>,
    flag: bool,
    count: Option<Number<1, 9>>,
    kind: Option<Kind>,
    inner: Option<Box<Keys>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Client,
    Phone,
}

fn faults(text: &str, wants_bindings: bool) -> Vec<String> {
    let faults = Document::new(text).read(wants_bindings, |table| {
        anyhow::ensure!(table.read::<Keys>()?.user.is_some(), "user is missing");
        Ok(())
    });
    let faults = faults.unwrap_or_else(|fault| vec![fault]);
    faults.into_iter().map(|fault| format!("{} {}", fault.line, fault.cause)).collect()
}

#[test]
fn every_fault_has_its_key_and_its_line_and_none_quotes_the_value() {
    let text = "user = 12345\n[one]\nuser = 'a'\nflag = 'secret'\ncount = 10\n[[binding]]\nkind = 'secret'\n[one.inner]\n\
                inner = 'secret'\nlist = ['a', 1.5]\nusr = 'secret'\n[[binding]]\nlist = 'a'\n";
    assert_eq!(
        faults(text, true),
        [
            "1 user: it must be text, in quotes",
            "4 one.flag: it must be true or false",
            "5 one.count: it must be a number from 1 to 9",
            "7 binding.kind: it must be \"client\" or \"phone\"",
            "9 one.inner.inner: it must be a table",
            "10 one.inner.list: it must be text, in quotes",
            "11 one.inner.usr: there is no such key; use one of user, list, flag, count, kind, inner",
            "12 [binding]: user is missing",
        ]
    );
}

#[test]
fn a_table_is_known_by_its_name_however_it_is_written() {
    let lines = [
        ("own", "own.token = 'a'"),
        ("other", "other = { list = [\n['own'],\n] }"),
        ("own", "  [ \"own\" . tls ] # [other]\r"),
        ("own", "note = '''\n[other]\n'''"),
        ("other", "[[ 'other2' ]]\nown = \"]\""),
        ("own", "[own.more]"),
    ];
    let text = lines.map(|(_, line)| line).join("\n");
    let kept = lines.map(|(name, line)| if name == "other" { line.to_owned() } else { line.matches('\n').collect() });
    assert_eq!(Document::new(&text).only(|name| name.starts_with("other")).trim_end(), kept.join("\n").trim_end());
}

#[test]
fn a_binding_that_is_left_open_hides_no_later_table() {
    for open in ["[", "{", "'''"] {
        for wants_bindings in [false, true] {
            let found = faults(&format!("[[binding]]\nuser = {open}\n[one]\nuser = 'secret'\n"), wants_bindings);
            assert!(matches!(&found[..], [it] if it.contains("not TOML") && !it.contains("secret")), "{found:?}");
        }
    }
}
