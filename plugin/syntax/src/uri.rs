//! URIs as identities: comparison by RFC 3261 19.1.4 for `sip:`, and by RFC 3966 4 for `tel:`.

use std::borrow::Cow;
use std::fmt::{self, Write};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

/// A URI in canonical form: equivalent URIs are equal, so it serves as a key.
///
/// It is ASCII without spaces, quotes or angle brackets. A SIP URI keeps only the parameters that always count.
/// Clones share their text.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Uri(Arc<str>);

const MAX_LENGTH: usize = 1000;
const COUNTED_PARAMETERS: [&str; 5] = ["maddr", "method", "transport", "ttl", "user"];

impl Uri {
    /// Reads a URI of any scheme.
    pub fn parse(text: &str) -> Result<Self> {
        if text.len() <= MAX_LENGTH && is_plain(text) {
            return Ok(Self(text.into()));
        }
        let text = text.trim();
        let too_long = || format!("a URI is longer than the limit of {MAX_LENGTH} bytes");
        ensure!(text.len() <= MAX_LENGTH, too_long());
        let canonical = canonical(text).with_context(|| format!("{text:?} is not a URI"))?;
        // Escaping may lengthen it, and what we write must be readable again.
        ensure!(canonical.len() <= MAX_LENGTH, too_long());
        Ok(Self(canonical.into()))
    }

    /// What a person types: a URI, or `name@domain`, or a name in `domain`.
    pub fn named(name: &str, domain: Option<&str>) -> Result<Self> {
        let has_scheme =
            ["sip:", "sips:", "tel:", "urn:"].iter().any(|scheme| name.to_ascii_lowercase().starts_with(scheme));
        let text = match domain {
            _ if has_scheme => name.to_owned(),
            _ if name.contains('@') => format!("sip:{name}"),
            Some(domain) => format!("sip:{name}@{domain}"),
            None => name.to_owned(),
        };
        Self::parse(&text).ok().with_context(|| format!("{name:?} is neither a URI nor a plain name"))
    }

    /// The canonical text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The host of a SIP URI, in lower case.
    pub fn host(&self) -> Option<&str> {
        let after_user = memchr::memchr(b'@', self.0.as_bytes()).filter(|_| self.0.starts_with("sip:"));
        let rest = after_user.map(|at| &self.0[at + 1..]);
        let alone = rest.filter(|rest| memchr::memchr3(b':', b';', b'?', rest.as_bytes()).is_none());
        alone.or_else(|| SipUri::split(&self.0).map(|uri| uri.host))
    }

    /// Most have none, and are spared the work of looking for one.
    fn may_have_parameters(&self) -> bool {
        memchr::memchr(b';', self.0.as_bytes()).is_some()
    }

    /// The one spelling of a public identity. For a telephone number, as `tel:` or with `user=phone`, that is the
    /// `tel:` URI without the parameters that networks add on the way (TS 24.229, 4.2; RFC 3261, 19.1.6).
    pub fn as_identity(&self) -> Cow<'_, Self> {
        let in_sip = || {
            let uri =
                (self.may_have_parameters() && self.0.contains(";user=phone")).then(|| SipUri::split(&self.0))??;
            Some(uri.user?.replacen("%2B", "+", 1)).filter(|it| it.starts_with('+') || it.contains(";phone-context="))
        };
        let Some(subscriber) = self.0.strip_prefix("tel:").map(str::to_owned).or_else(in_sip) else {
            return Cow::Borrowed(self);
        };
        let canonical = canonical_tel(&subscriber);
        let counts = |piece: &&str| {
            piece.starts_with("ext=")
                || piece.starts_with("isub=")
                || (piece.starts_with("phone-context=") && !canonical.starts_with('+'))
        };
        let mut pieces = canonical.split(';');
        let kept: Vec<_> = pieces.next().into_iter().chain(pieces.filter(counts)).collect();
        Cow::Owned(Self(format!("tel:{}", kept.join(";")).into()))
    }

    /// Whether the two are one public identity.
    pub fn is_same_identity(&self, other: &Self) -> bool {
        self == other || self.as_identity() == other.as_identity()
    }

    /// Whether the two differ in nothing but `transport`.
    pub fn is_same_server(&self, other: &Self) -> bool {
        if !(self.may_have_parameters() || other.may_have_parameters()) {
            return self == other;
        }
        self.pieces_without_transport().eq(other.pieces_without_transport())
    }

    fn pieces_without_transport(&self) -> impl Iterator<Item = &str> {
        self.0.split(';').filter(|piece| !piece.starts_with("transport="))
    }

    /// The same URI without `transport`, which says how to reach a server and not which one it is.
    pub fn without_transport(&self) -> Self {
        if !self.may_have_parameters() {
            return self.clone();
        }
        Self(self.pieces_without_transport().collect::<Vec<_>>().join(";").into())
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.0)
    }
}

/// With one allocation, where serde's own way to an `Arc` takes two.
impl<'de> Deserialize<'de> for Uri {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(Text).map(Self)
    }
}

struct Text;

impl Visitor<'_> for Text {
    type Value = Arc<str>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a URI")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Arc<str>, E> {
        Ok(text.into())
    }
}

impl std::str::FromStr for Uri {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text)
    }
}

/// The parts of a `sip:` or `sips:` URI, as written.
pub struct SipUri<'a> {
    /// Whether the scheme is `sips`.
    pub secure: bool,
    /// The user and password.
    pub user: Option<&'a str>,
    /// A name or an address; IPv6 keeps its brackets.
    pub host: &'a str,
    /// The port, if one is written.
    pub port: Option<u16>,
    parameters: &'a str,
    headers: &'a str,
}

impl<'a> SipUri<'a> {
    /// None for another scheme, or a bad host or port.
    pub fn split(text: &'a str) -> Option<Self> {
        let (scheme, rest) = text.split_once(':')?;
        let secure = scheme.eq_ignore_ascii_case("sips");
        if !secure && !scheme.eq_ignore_ascii_case("sip") {
            return None;
        }
        let (user, rest) = rest.split_once('@').map_or((None, rest), |(user, rest)| (Some(user), rest));
        let (rest, headers) = rest.split_once('?').unwrap_or((rest, ""));
        let (address, parameters) = rest.split_once(';').unwrap_or((rest, ""));
        let (host, port) = host_and_port(address)?;
        (user != Some("")).then_some(Self { secure, user, host, port, parameters, headers })
    }

    /// A parameter's value; "" for one that has none.
    pub fn parameter(&self, name: &str) -> Option<&'a str> {
        pairs(self.parameters, ';').find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }
}

/// A SIP URI that has no headers, less one of its parameters.
pub fn without_parameter(uri: &str, name: &str) -> String {
    let (user, rest) = uri.split_at(uri.find('@').unwrap_or_default());
    let is_kept = |piece: &&str| !piece.split('=').next().is_some_and(|key| key.eq_ignore_ascii_case(name));
    user.to_owned() + &rest.split(';').filter(is_kept).collect::<Vec<_>>().join(";")
}

/// The identities in one item of a list such as P-Associated-URI. Some cores put several in one pair of brackets,
/// or leave a bracket open, so an item that cannot be read whole is searched.
pub fn identities_in(item: &str) -> Vec<Uri> {
    let text = if item.contains('<') { crate::header::address_uri(item) } else { item };
    match Uri::parse(text) {
        Ok(whole) if !whole.0.contains(',') || whole.host().is_some() && !whole.0.contains(",tel:") => vec![whole],
        _ => {
            let unquoted = item.split('"').step_by(2);
            let words = unquoted.flat_map(|text| text.split([',', '<', '>', ' ', '\t']));
            let is_identity = |uri: &Uri| uri.host().is_some() || uri.0.starts_with("tel:");
            words.filter_map(|word| Uri::parse(word).ok()).filter(is_identity).collect()
        }
    }
}

/// Splits `host[:port]`.
pub fn host_and_port(address: &str) -> Option<(&str, Option<u16>)> {
    let (host, port) = match address.rsplit_once(':') {
        Some((host, port)) if !address.ends_with(']') => (host.trim(), Some(port.trim().parse().ok()?)),
        _ => (address, None),
    };
    let valid = match host.strip_prefix('[') {
        Some(inner) => inner.strip_suffix(']')?.parse::<std::net::Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)),
    };
    valid.then_some((host, port))
}

/// Undoes percent-encoding. A stray `%` stays.
pub fn percent_decode(text: &str) -> String {
    let bytes: Vec<u8> = octets(text).map(|(byte, _)| byte).collect();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Each octet, and whether it was percent-encoded.
fn octets(text: &str) -> impl Iterator<Item = (u8, bool)> {
    let mut rest = text.as_bytes();
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    std::iter::from_fn(move || {
        if let [b'%', high, low, tail @ ..] = rest
            && let (Some(high), Some(low)) = (digit(high), digit(low))
        {
            rest = tail;
            return Some(((high * 16 + low) as u8, true));
        }
        rest.split_off_first().map(|&byte| (byte, false))
    })
}

fn pairs(text: &str, separator: char) -> impl Iterator<Item = (&str, &str)> {
    text.split(separator).filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or((pair, "")))
}

/// Gives each octet its one spelling. Only a reserved character differs from its escape.
fn normalise(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for (byte, escaped) in octets(text) {
        let unreserved = byte.is_ascii_alphanumeric() || b"-_.!~*'()".contains(&byte);
        if unreserved || (!escaped && b";/?:@&=+$,".contains(&byte)) {
            out.push(char::from(byte));
        } else {
            let _ = write!(out, "%{byte:02X}");
        }
    }
    out
}

/// Whether it is of the usual kind, `sip:user@host`, and canonical as it is.
fn is_plain(text: &str) -> bool {
    let Some(address) = text.as_bytes().strip_prefix(b"sip:") else { return false };
    let user = address
        .iter()
        .take_while(|byte| matches!(byte, b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'+' | b'-' | b'.' | b'_'));
    let ([_, ..], [b'@', host @ ..]) = address.split_at(user.count()) else { return false };
    !host.is_empty() && host.iter().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.'))
}

fn canonical(text: &str) -> Option<String> {
    if text.contains(|c: char| c.is_control() || c.is_whitespace() || matches!(c, '<' | '>' | '"')) {
        return None;
    }
    let (scheme, rest) = text.split_once(':')?;
    let scheme = scheme.to_ascii_lowercase();
    let scheme_is_valid = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
        && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
    let rest = match scheme.as_str() {
        "sip" | "sips" => canonical_sip(&SipUri::split(text)?),
        "tel" => canonical_tel(rest),
        _ => normalise(rest),
    };
    (scheme_is_valid && !rest.is_empty()).then(|| scheme + ":" + &rest)
}

fn canonical_sip(uri: &SipUri) -> String {
    let mut out = uri.user.map(|user| normalise(user) + "@").unwrap_or_default();
    out += &uri.host.to_ascii_lowercase();
    if let Some(port) = uri.port {
        let _ = write!(out, ":{port}");
    }
    let parameters = normalise(uri.parameters).to_ascii_lowercase();
    for name in COUNTED_PARAMETERS {
        if let Some((_, value)) = pairs(&parameters, ';').find(|(key, _)| *key == name) {
            let _ = write!(out, ";{name}={value}");
        }
    }
    let mut headers: Vec<_> = pairs(uri.headers, '&')
        .map(|(name, value)| format!("{}={}", normalise(name).to_ascii_lowercase(), normalise(value)))
        .collect();
    if !headers.is_empty() {
        headers.sort();
        out = out + "?" + &headers.join("&");
    }
    out
}

fn canonical_tel(text: &str) -> String {
    let text = normalise(text).to_ascii_lowercase();
    let without_separators = |digits: &str| digits.replace(['-', '.', '(', ')'], "");
    let is_number = |piece: &str| piece.starts_with("phone-context=+") || piece.starts_with("ext=");
    let mut pieces = text.split(';');
    let number = without_separators(pieces.next().unwrap_or_default());
    let mut parameters: Vec<_> = pieces
        .map(|piece| match piece.split_once('=') {
            Some((name, digits)) if is_number(piece) => format!(";{name}={}", without_separators(digits)),
            _ => format!(";{piece}"),
        })
        .collect();
    parameters.sort();
    number + &parameters.concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn equivalent(one: &str, other: &str) -> bool {
        Uri::parse(one).unwrap() == Uri::parse(other).unwrap()
    }

    #[test]
    fn a_plain_uri_is_canonical() {
        assert!(is_plain("sip:+1-555_Al.x@mc-1.example"));
        for byte in 0..128 {
            let odd = char::from(byte);
            for text in [format!("sip:a{odd}@b"), format!("sip:a@b{odd}"), format!("sip:{odd}"), format!("sip:{odd}b")]
            {
                assert!(!is_plain(&text) || canonical(&text).as_ref() == Some(&text), "{text:?}");
            }
        }
    }

    #[test]
    fn equivalent_uris_are_equal() {
        for (one, other) in [
            ("sip:%61nn@mc.example;transport=TCP", "SIP:ann@MC.Example;Transport=tcp"),
            ("sip:ann@mc.example", "sip:ann@mc.example;other=5"),
            ("sip:h;transport=tcp;method=MESSAGE?a=1&b=2", "sip:h;method=MESSAGE;transport=tcp?b=2&a=1"),
            ("sip:josé@h", "sip:jos%c3%a9@h"),
            ("tel:+1-555-(0001)", "TEL:+15550001"),
            ("tel:70;phone-context=+1-555;ext=1", "tel:7-0;EXT=1;phone-context=+1555"),
        ] {
            assert!(equivalent(one, other), "{one} {other}");
        }
    }

    #[test]
    fn different_uris_differ() {
        for other in [
            "sip:ANN+1@h;x=1",
            "sips:ann+1@h",
            "sip:ann%2B1@h",
            "sip:ann+1@h:5060",
            "sip:ann+1@h;transport=udp",
            "sip:ann+1@h;user=phone",
            "sip:ann+1@h?subject=x",
        ] {
            assert!(!equivalent("sip:ann+1@h;x=1", other), "{other}");
        }
    }

    #[test]
    fn a_number_is_one_identity_however_it_is_written() {
        let same = |one: &str, other: &str| Uri::parse(one).unwrap().is_same_identity(&Uri::parse(other).unwrap());
        for other in ["sip:+1-555-01@h;user=phone", "sips:%2B155501;npdi@i;USER=Phone", "tel:+1(555)01;cpc=priority"] {
            assert!(same("tel:+155501", other), "{other}");
        }
        for other in ["sip:+155501@h", "sip:155501@h;user=phone", "tel:+155501;ext=2", "tel:155501"] {
            assert!(!same("tel:+155501", other), "{other}");
        }
        assert!(same("tel:70;phone-context=a.example", "sip:7-0;phone-context=A.example@h;user=phone"));
        assert!(!same("tel:70;phone-context=a.example", "sip:70;phone-context=b.example@h;user=phone"));
    }

    #[test]
    fn identities_are_found_in_malformed_items() {
        for item in ["<sip:a@h, tel:+1>", "<sip:a@h,tel:+1>", "\"tel:+2\" <sip:a@h, <tel:+1>", "<sip:a@h x:y tel:+1"] {
            assert_eq!(
                identities_in(item).iter().map(Uri::as_str).collect::<Vec<_>>(),
                ["sip:a@h", "tel:+1"],
                "{item}"
            );
        }
        assert_eq!(identities_in("<sip:a,b@h>")[0].as_str(), "sip:a,b@h");
    }

    #[test]
    fn other_text_is_refused() {
        for text in ["", "ann", "sip:", "sip:@h", "sip:a@", "sip:a b@h", "sip:a@h\r\nX: y", "sip:a@h:65536", "tel:"] {
            assert!(Uri::parse(text).is_err(), "{text:?}");
        }
    }
}
