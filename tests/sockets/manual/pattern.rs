//! Whether a real output is the one that a page shows.

use std::collections::BTreeSet;

const LEAST_HEX_DIGITS: usize = 16;

enum Token {
    Byte(u8),
    /// `…`.
    Anything,
    /// `…` on a line of its own, which may also stand for no line.
    Lines,
    Time,
    Hex,
}

fn hex_length(text: &[u8]) -> usize {
    text.iter().take_while(|byte| byte.is_ascii_hexdigit()).count()
}

/// The length of the RFC 3339 time with which the text begins.
fn time_length(text: &[u8]) -> Option<usize> {
    let fits = |start: usize, form: &str| {
        let is_alike = |(byte, wanted): (&u8, u8)| if wanted == b'0' { byte.is_ascii_digit() } else { *byte == wanted };
        let end = start + form.len();
        text.get(start..end)?.iter().zip(form.bytes()).all(is_alike).then_some(end)
    };
    let mut end = fits(0, "0000-00-00T00:00:00")?;
    if let Some(fraction) = fits(end, ".0") {
        end = fraction + text[fraction..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    }
    ["Z", "+00:00", "-00:00"].into_iter().find_map(|zone| fits(end, zone))
}

fn tokens(line: &str) -> Vec<Token> {
    if line == "…\n" {
        return vec![Token::Lines];
    }
    let (mut rest, mut tokens) = (line.as_bytes(), Vec::new());
    while let [first, ..] = rest {
        let (token, length) = match (time_length(rest), hex_length(rest)) {
            _ if rest.starts_with("…".as_bytes()) => (Token::Anything, "…".len()),
            (Some(length), _) => (Token::Time, length),
            (None, length @ LEAST_HEX_DIGITS..) => (Token::Hex, length),
            _ => (Token::Byte(*first), 1),
        };
        tokens.push(token);
        rest = &rest[length..];
    }
    tokens
}

/// Every place at which the token can end, if it begins at one of `starts`.
fn advance(token: &Token, text: &[u8], starts: &BTreeSet<usize>) -> BTreeSet<usize> {
    let onwards = starts.first().map_or(0..0, |first| *first..text.len() + 1);
    let each = starts.iter().copied();
    match token {
        Token::Byte(byte) => each.filter(|at| text.get(*at) == Some(byte)).map(|at| at + 1).collect(),
        Token::Anything => onwards.collect(),
        Token::Lines => onwards.filter(|at| *at == 0 || text[at - 1] == b'\n').collect(),
        Token::Time => each.filter_map(|at| Some(at + time_length(&text[at..])?)).collect(),
        Token::Hex => each.flat_map(|at| at + LEAST_HEX_DIGITS..=at + hex_length(&text[at..])).collect(),
    }
}

/// A page can show neither a carriage return nor how an output ends.
fn visible(text: &str) -> String {
    let text = text.replace("\r\n", "\n");
    let text = text.trim_end_matches('\n');
    if text.is_empty() { String::new() } else { format!("{text}\n") }
}

/// The error names the first line that differs, and gives both texts.
pub(super) fn compare(shown: &str, real: &str) -> Result<(), String> {
    let (shown, real) = (visible(shown), visible(real));
    let line_at = |places: &BTreeSet<usize>| {
        let rest = String::from_utf8_lossy(&real.as_bytes()[*places.first().unwrap()..]);
        rest.lines().next().map_or("(nothing more)".into(), str::to_owned)
    };
    let differs = |wanted: &str, found: String| {
        Err(format!("the page has: {wanted}\nbut it gave:  {found}\n--- shown\n{shown}--- real\n{real}"))
    };
    let mut places = BTreeSet::from([0]);
    for line in shown.split_inclusive('\n') {
        let after = tokens(line).iter().fold(places.clone(), |places, token| advance(token, real.as_bytes(), &places));
        if after.is_empty() {
            return differs(line.trim_end(), line_at(&places));
        }
        places = after;
    }
    if places.contains(&real.len()) { Ok(()) } else { differs("(nothing more)", line_at(&places)) }
}

#[test]
fn only_ellipses_times_and_long_hexadecimal_runs_may_differ() {
    for (shown, real, is_match) in [
        ("a\nb\n", "a\r\nb", true),
        ("a\n", "a\nb\n", false),
        ("", "a\n", false),
        ("a\n", "", false),
        ("a … d\n", "a b\nc d\n", true),
        ("a … d\n", "a b\nc e\n", false),
        ("a\n…\nb\n", "a\nb\n", true),
        ("a\n…\nb\n", "a\nx\nyb\n", false),
        ("at 2027-01-15T08:00:00.000Z,\n", "at 2031-12-01T23:59:01+01:00,\n", true),
        ("at 2027-01-15T08:00:00Z\n", "at noon\n", false),
        ("id 0123456789abcdef.\n", "id fedcba9876543210ff.\n", true),
        ("id 0123456789abcdef.\n", "id fedcba987654321.\n", false),
        ("id 0123456789abcde.\n", "id fedcba987654321.\n", false),
    ] {
        assert_eq!(compare(shown, real).is_ok(), is_match, "{shown:?} and {real:?}");
    }
}
