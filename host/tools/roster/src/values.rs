//! What one cell's text means: a name, an address, a yes or a no, or nothing.

use anyhow::{Result, bail, ensure};
use mcx_syntax::Uri;
use mcx_syntax::uri::SipUri;
use unicode_normalization::UnicodeNormalization;

use crate::Kind;
use crate::headings::is_among;

/// Without the spaces and stops in which spellings of one word differ.
fn compact(text: &str) -> String {
    text.to_lowercase().replace([' ', '.', '(', ')', '[', ']', '<', '>', '\u{fe0f}'], "")
}

/// What people write where there is no user. "Na" and "Nil" are names.
pub(crate) fn is_nobody(text: &str) -> bool {
    is_among(&compact(text), "n/a tbd tba tbc vacant vacancy unassigned unknown unbesetzt") || text == "NULL"
}

/// What people write in place of leaving a cell empty.
pub(crate) fn is_placeholder(text: &str) -> bool {
    let words = "na none nil null nan blank empty notapplicable notassigned notavailable nogroup keine kein k/a \
                 entfällt aucun néant s/o ninguno nessuno n/d geen nvt нет";
    text.chars().all(|c| "-–—−_?./".contains(c)) || is_nobody(text) || is_among(&compact(text), words)
}

pub(crate) fn is_tick(text: &str) -> bool {
    is_among(&compact(text), "x х × ✓ ✔ ☑ ☒ ✅ √ • ● ○ 〇 * + member")
}

fn yes_or_no(text: &str) -> Option<bool> {
    let word = compact(&text.replace(".0", ""));
    if is_tick(text) || is_among(&word, "yes y true 1 wahr vrai ja j oui si sí sì sim да verdadero vero waar") {
        return Some(true);
    }
    is_among(&word, "no n false 0 falsch faux nein non nee nej não нет falso onwaar ☐").then_some(false)
}

/// In a group's column, whether the user is a member.
pub(crate) fn mark(text: &str) -> Option<bool> {
    yes_or_no(text).or_else(|| (is_placeholder(text) && !text.contains('?')).then_some(false))
}

pub(crate) fn flag(text: &str) -> Result<bool> {
    let Some(flag) = yes_or_no(text) else { bail!("{text:?} is neither yes nor no") };
    Ok(flag)
}

pub(crate) fn kind(text: &str) -> Result<Kind> {
    match compact(text).as_str() {
        "phone" | "sipphone" => Ok(Kind::Phone),
        "client" => Ok(Kind::Client),
        _ => {
            bail!("{text:?} is neither phone nor client; if the column means something else, give --column kind=ignore")
        }
    }
}

/// Spreadsheets show a long number as 1.55E+10, and save it so.
pub(crate) fn is_rounded(text: &str) -> bool {
    let has_exponent =
        text.contains("E+") || text.contains("e+") || (text.contains(['.', ',']) && text.contains(['E', 'e']));
    has_exponent && text.replace(',', ".").parse::<f64>().is_ok()
}

pub(crate) fn refuse_rounded(text: &str) -> Result<()> {
    ensure!(!is_rounded(text), "the spreadsheet has rounded {text:?}; format the column as text, and type it again");
    Ok(())
}

/// Whether it is a URI or `name@domain`. "Station 4: Red Watch" and "Crew @ HQ" are plain names.
pub(crate) fn is_address(text: &str) -> bool {
    let is_scheme = |scheme: &str| is_among(&scheme.to_ascii_lowercase(), "sip sips tel urn");
    let has_scheme = text.split_once(':').is_some_and(|(scheme, rest)| is_scheme(scheme) && !rest.is_empty());
    let has_domain = text.split_once('@').is_some_and(|(name, domain)| !name.is_empty() && !domain.is_empty());
    (has_scheme || has_domain) && !text.contains(char::is_whitespace)
}

/// A user or an identity. A plain name such as "Ida Moss" becomes `sip:ida-moss@domain`.
pub(crate) fn name(text: &str, domain: Option<&str>) -> Result<Uri> {
    identifier(text, text.contains([':', '@']), domain)
}

/// A group or an alias, whose plain name may hold a colon or an @ too.
pub(crate) fn title(text: &str, domain: Option<&str>) -> Result<Uri> {
    let is_whole_address = |word: &str| is_address(word) && word.contains(['.', ':']);
    ensure!(
        is_address(text) || !text.split_whitespace().any(is_whole_address),
        "{text:?} has an address among other words; leave only the address, or put ; between the items"
    );
    identifier(text, is_address(text), domain)
}

fn identifier(text: &str, is_address: bool, domain: Option<&str>) -> Result<Uri> {
    refuse_rounded(text)?;
    ensure!(!text.contains('\n'), "it runs over several lines; put one name on one line, or add a closing quote");
    ensure!(!text.contains(|c: char| c.is_control() && c != '\t'), "{text:?} has a control character");
    ensure!(!text.contains("</"), "{text:?} has markup; leave only the name");
    if is_address {
        return Uri::named(text, domain);
    }
    ensure!(text.contains(char::is_alphanumeric), "{text:?} is no name, since it has no letter or digit");
    ensure!(!text.starts_with('='), "{text:?} is a formula; save its result instead");
    let words = text.nfkc().collect::<String>().to_lowercase().split_whitespace().collect::<Vec<_>>().join("-");
    let encode = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b"-_.+".contains(&byte) {
            char::from(byte).to_string()
        } else {
            format!("%{byte:02X}")
        }
    };
    Uri::named(&words.bytes().map(encode).collect::<String>(), domain)
}

pub(crate) fn organisation(text: &str) -> Result<String> {
    ensure!(text.lines().count() <= 3, "it runs over many lines; is a closing quote missing?");
    let line = text.split_whitespace().collect::<Vec<_>>().join(" ");
    ensure!(
        !line.contains(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}')),
        "{text:?} has a control character"
    );
    Ok(line)
}

pub(crate) fn contact(text: &str) -> Result<String> {
    let is_number = text.chars().all(|c| c.is_ascii_digit() || "+-() ".contains(c));
    ensure!(!is_number, "{text:?} is a number, not an address such as 192.0.2.7:5060; give --column contact=identity");
    let uri = if SipUri::split(text).is_some() { text.to_owned() } else { format!("sip:{text}") };
    ensure!(
        SipUri::split(&uri).is_some() && Uri::parse(&uri).is_ok(),
        "{text:?} is not an address such as 192.0.2.7:5060"
    );
    Ok(uri)
}
