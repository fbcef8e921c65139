//! A roster's block of `[[binding]]` tables in the configuration.

use std::fmt::Write;
use std::ops::Range;

use anyhow::Result;
use mcx_host::Config;
use mcx_syntax::Uri;

use crate::{Device, Kind, Roster};

/// Radios and partners' users are reached by other ways, and get none.
pub(super) fn tables(config: &Config, roster: &Roster) -> Result<String> {
    let elsewhere = mcx_site::tables(config, "iwf").chain(mcx_site::tables(config, "partner"));
    let elsewhere: Vec<_> = elsewhere.filter_map(|table| Some(table.text("domain")?.to_ascii_lowercase())).collect();
    let own = mcx_site::domain(config);
    let unstated = Device::default();
    let mut out = String::new();
    let is_ours = |id: &Uri| id.host() == own.as_deref() || !elsewhere.iter().any(|domain| id.host() == Some(domain));
    for (id, user) in roster.users.iter().filter(|(id, _)| is_ours(id)) {
        for (identity, device) in user.identities.iter().chain(user.identities.is_empty().then_some((id, &unstated))) {
            write!(out, "\n[[binding]]\nuser = {}\nidentity = {}\n", quoted(id.as_str()), quoted(identity.as_str()))?;
            if let Some(contact) = &device.contact {
                writeln!(out, "contact = {}", quoted(contact))?;
            }
            if device.kind == Some(Kind::Phone) {
                out.push_str("kind = \"phone\"\n");
            }
        }
    }
    Ok(out)
}

/// A JSON string is a TOML string too.
pub(super) fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn marks(name: &str) -> (String, String) {
    (
        format!("# Begin of the bindings that `mcx import` writes for {name}."),
        format!("# End of the bindings for {name}."),
    )
}

/// Where the block of the roster of this name is, with its marks.
pub(super) fn find_block(settings: &str, name: &str) -> Option<Range<usize>> {
    let (start, end) = marks(name);
    let first = settings.find(&start)?;
    Some(first..first + settings[first..].find(&end)? + end.len())
}

pub(super) fn with_block(settings: &str, name: &str, tables: &str) -> String {
    let (start, end) = marks(name);
    let newline = if settings.contains("\r\n") { "\r\n" } else { "\n" };
    let block = format!("{start}\n{tables}{end}").replace('\n', newline);
    match find_block(settings, name) {
        Some(old) => format!("{}{block}{}", &settings[..old.start], &settings[old.end..]),
        None => format!("{}{newline}{newline}{block}{newline}", settings.trim_end()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_phones_binding_has_a_kind() {
        let site = mcx_testkit::Site::new();
        let options = crate::Options { domain: Some("mc.example".into()), ..Default::default() };
        let rows = b"user,identity,kind\nann,sip:ann@ims.example,client\nann,sip:desk@pbx.example,Phone\n";
        let written = tables(&Config::load(&site.config()).unwrap(), &Roster::read(rows, &options)).unwrap();
        let start = "\n[[binding]]\nuser = \"sip:ann@mc.example\"\nidentity = ";
        let expected = format!("{start}\"sip:ann@ims.example\"\n{start}\"sip:desk@pbx.example\"\nkind = \"phone\"\n");
        assert_eq!(written, expected);
    }
}
