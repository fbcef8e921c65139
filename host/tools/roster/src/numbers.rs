//! Public identities, and above all telephone numbers as people write them.
//!
//! A number need not be in service: labs use reserved ranges. The numbering plans only say which digits are a prefix,
//! and which reading of a number without its `+` is the possible one.

use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};
use mcx_syntax::Uri;
use phonenumber::metadata::DATABASE;
use phonenumber::{Metadata, Mode, Type, country};
use unicode_normalization::UnicodeNormalization;

use crate::{Options, values};

/// E.164, 6.1.
const MAX_DIGITS: usize = 15;
/// A shorter number is an extension, except in countries that have only short ones.
const MIN_DIGITS: usize = 7;

/// A country, by its two letters of ISO 3166.
#[derive(Clone, Copy, Debug)]
pub struct Region {
    id: country::Id,
    plan: &'static Metadata,
}

impl FromStr for Region {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let letters = text.to_ascii_uppercase();
        let letters = if letters == "UK" { "GB" } else { &letters };
        let region = letters.parse().ok().zip(DATABASE.by_id(letters)).map(|(id, plan)| Self { id, plan });
        region.with_context(|| format!("{text:?} is not the two letters of a country, such as GB, DE or US"))
    }
}

/// The identities in a cell. `warn` hears of a number that is imported though it cannot be dialled.
pub(crate) fn identities(text: &str, options: &Options, mut warn: impl FnMut(String)) -> Result<Vec<Uri>> {
    values::refuse_rounded(text)?;
    // A URI may hold a semicolon, and a German number a slash, so a list is one only if each part is whole.
    let is_whole = |part: &&str| {
        let is_number = !part.contains(char::is_alphabetic) && digits(part).len() >= MIN_DIGITS;
        is_number || ["sip:", "sips:", "tel:"].iter().any(|scheme| part.starts_with(scheme))
    };
    let split = |separators: &[char]| {
        let parts: Vec<_> = text.split(separators).map(str::trim).filter(|part| !part.is_empty()).collect();
        (!parts.is_empty() && parts.iter().all(is_whole)).then_some(parts)
    };
    let parts = split(&[';', ',', '|', '\n', '/']).or_else(|| split(&[';', ',', '|', '\n'])).unwrap_or(vec![text]);
    parts.into_iter().map(|part| identity(part, options, &mut warn)).collect()
}

fn identity(text: &str, options: &Options, warn: &mut impl FnMut(String)) -> Result<Uri> {
    let text = text.trim_start_matches('\'');
    let plain: String = text.nfkc().map(western).collect::<String>().to_lowercase();
    // A tel: URI with parameters or a local number is taken as it stands.
    let bare = plain.strip_prefix("tel:").map(str::trim).filter(|rest| rest.starts_with('+') && !rest.contains(';'));
    let (number, extension) = split_extension(bare.unwrap_or(&plain));
    // Programs that take a number for a fraction write a zero after it.
    let is_bare = |digits: &&str| digits.trim_start_matches('+').bytes().all(|byte| byte.is_ascii_digit());
    let number = number.strip_suffix(".0").filter(is_bare).unwrap_or(number);
    let (has_plus, rest) =
        number.trim_start_matches('(').strip_prefix('+').map_or((false, number), |rest| (true, rest));
    let digits = digits(rest);
    if digits.is_empty() || rest.contains(|c: char| !c.is_ascii_digit() && !" -./()".contains(c)) {
        let is_numeric = has_plus || (digits.len() >= MIN_DIGITS && rest.contains([' ', ',', ';', '+', '\'']));
        ensure!(text.contains(['@', ':']) || !is_numeric, "{text:?} is no telephone number; leave only its digits");
        return values::name(text, options.domain.as_deref());
    }
    ensure!(!number.starts_with('-'), "the spreadsheet has made {text:?} of a number; format the column as text");
    let full = if has_plus {
        let full = without_trunk_prefix(digits.strip_prefix("00").unwrap_or(&digits), rest.contains("(0)"));
        if !is_possible_abroad(&full) {
            warn(format!("{text:?} does not fit its country's numbering plan, and is imported as it is"));
        }
        full
    } else if digits.len() < MIN_DIGITS && !options.region.is_some_and(|region| has_only_short_numbers(region.plan)) {
        let Some(domain) = &options.extension_domain else {
            bail!(
                "{text:?} is an extension, or lacks its area code; give a full number or a URI, or --extension-domain"
            );
        };
        ensure!(extension.is_empty(), "{text:?} is an extension of an extension");
        return Uri::named(&digits, Some(domain)).with_context(|| format!("--extension-domain {domain:?}"));
    } else {
        national(&digits, options.region).map_err(|error| anyhow::anyhow!("{text:?} {error}"))?
    };
    ensure!(full.len() <= MAX_DIGITS, "{text:?} has more than {MAX_DIGITS} digits; put ; between two numbers");
    Uri::parse(&format!("tel:+{full}{}{extension}", if extension.is_empty() { "" } else { ";ext=" }))
}

fn western(character: char) -> char {
    let zero = ['٠', '۰', '०'].into_iter().find(|zero| (*zero as u32..*zero as u32 + 10).contains(&(character as u32)));
    match (zero, character) {
        (Some(zero), _) => char::from(b'0' + (character as u32 - zero as u32) as u8),
        (_, '\u{2010}'..='\u{2015}' | '−') => '-',
        _ => character,
    }
}

fn digits(text: &str) -> String {
    text.chars().filter(char::is_ascii_digit).collect()
}

fn split_extension(text: &str) -> (&str, &str) {
    let before = text.trim_end_matches(|c: char| c.is_ascii_digit());
    let label = before.trim_end_matches([' ', '.', '=']);
    let number = ["extension", "extn", "ext", "x"].iter().find_map(|word| label.strip_suffix(word));
    match number.map(|number| number.trim_end_matches([' ', ',', ';'])) {
        Some(number) if before.len() < text.len() && digits(number).len() >= MIN_DIGITS => {
            (number, &text[before.len()..])
        }
        _ => (text, ""),
    }
}

/// The lengths of the numbers that people have, without the trunk prefix.
fn lengths(plan: &Metadata) -> impl Iterator<Item = usize> {
    let types = [Type::FixedLine, Type::Mobile, Type::Voip, Type::Uan, Type::Pager, Type::PersonalNumber];
    let descriptors = types.into_iter().filter_map(|it| plan.descriptors().get(it));
    descriptors.flat_map(|descriptor| descriptor.possible_length()).map(|length| usize::from(*length))
}

fn is_possible(plan: &Metadata, national: &str) -> bool {
    lengths(plan).any(|length| length == national.len()) && plan.descriptors().general().is_match(national)
}

fn has_only_short_numbers(plan: &Metadata) -> bool {
    lengths(plan).all(|length| length < MIN_DIGITS)
}

/// The plan of the country code that these digits start with, and the digits after it.
fn split_code(full: &str) -> Option<(&'static Metadata, &str)> {
    (1..=3).filter(|_| !full.starts_with('0')).find_map(|length| {
        let (code, rest) = full.split_at_checked(length)?;
        Some((*DATABASE.by_code(&code.parse::<u16>().ok()?)?.first()?, rest))
    })
}

fn is_possible_abroad(full: &str) -> bool {
    split_code(full).is_some_and(|(plan, national)| is_possible(plan, national)) || is_in_service(full)
}

fn is_in_service(full: &str) -> bool {
    // The library drops a trunk prefix as it parses, and would then judge another number.
    let parsed = phonenumber::parse(None, format!("+{full}"));
    parsed.is_ok_and(|number| number.is_valid() && number.format().mode(Mode::E164).to_string()[1..] == *full)
}

/// In `+44 (0)7700…` the 0 is dialled only at home. Italy has no such prefix, and keeps its 0.
fn without_trunk_prefix(full: &str, is_bracketed: bool) -> String {
    let shorter = split_code(full).and_then(|(plan, national)| {
        let rest = national.strip_prefix(plan.national_prefix()?)?;
        let is_prefix = if national.starts_with('0') {
            is_bracketed || is_possible(plan, rest)
        } else {
            is_possible(plan, rest) && !is_possible(plan, national)
        };
        (is_prefix && !is_in_service(full)).then(|| format!("{}{rest}", plan.country_code()))
    });
    shorter.unwrap_or_else(|| full.to_owned())
}

/// A number that has no `+`, as its country code and the rest. An error goes on from the number as its subject.
fn national(digits: &str, region: Option<Region>) -> Result<String> {
    let own_prefix = region.and_then(|region| region.plan.international_prefix()?.find(digits));
    let own_prefix = own_prefix.filter(|found| found.start() == 0).map(|found| &digits[found.end()..]);
    let mut abroad = own_prefix.into_iter().chain(digits.strip_prefix("00")).map(|it| without_trunk_prefix(it, false));
    if let Some(full) = abroad.find(|full| is_possible_abroad(full)) {
        return Ok(full);
    }
    let Some(Region { id, plan }) = region else {
        bail!("lacks its + and country code; add them, or name its country with --region, such as --region GB");
    };
    let code = plan.country_code().to_string();
    let after_trunk = plan.national_prefix().and_then(|prefix| digits.strip_prefix(prefix));
    if let Some(rest) = after_trunk.filter(|rest| is_possible(plan, rest) && !rest.starts_with('0')) {
        let is_prefix = digits.starts_with('0') || !is_possible(plan, digits);
        let full = format!("{code}{rest}");
        // The library knows the other prefixes, such as Argentina's 15 and those of Brazil's carriers.
        return Ok(if is_prefix && is_in_service(&full) { full } else { by_library(id, digits).unwrap_or(full) });
    }
    without_prefix(digits, Region { id, plan })
}

/// A spreadsheet drops a leading 0 and a leading + alike, so the digits may or may not start with a country code.
fn without_prefix(digits: &str, Region { id, plan }: Region) -> Result<String> {
    let code = plan.country_code().to_string();
    let at_home = format!("{code}{digits}");
    let has_own_code = digits.starts_with(&code);
    // Where people write no 0, as in the USA or Spain, these digits are how a national number should look.
    let is_usual_form = plan.national_prefix() != Some("0") && !has_own_code;
    let mut readings = (is_in_service(&at_home), is_in_service(digits));
    if readings == (false, false) {
        if let Some(full) = by_library(id, digits).filter(|_| !has_own_code) {
            return Ok(full);
        }
        // Where the 0 is part of the number, as in Italy, losing it leaves a possible length.
        let has_lost_zero = plan.national_prefix().is_none() && is_in_service(&format!("{code}0{digits}"));
        readings = (is_possible(plan, digits) && !has_lost_zero, is_possible_abroad(digits));
    }
    match readings {
        // German numbers may start with 49, but are not this long as well.
        (true, true) if has_own_code && digits.len() >= 12 => Ok(digits.to_owned()),
        (true, true) if !is_usual_form => bail!("may be +{at_home} or +{digits}; write it with its +"),
        (true, _) => Ok(at_home),
        (false, true) if has_own_code => Ok(digits.to_owned()),
        (false, _) => bail!("is no number of {}; check its digits, or write it with its + and country code", plan.id()),
    }
}

/// Only a number that the library knows to be in service.
fn by_library(id: country::Id, digits: &str) -> Option<String> {
    let number = phonenumber::parse(Some(id), digits).ok().filter(|number| number.is_valid())?;
    Some(number.format().mode(Mode::E164).to_string().split_off(1))
}
