//! Digest authentication (RFC 3261, 22.4), for a proxy that checks passwords itself.

use mcx_host::wit::Response;
use mcx_syntax::header::{Header, Headers, header, quote, split};
use md5::{Digest, Md5};

fn hash(pieces: &[&str]) -> String {
    Md5::digest(pieces.join(":")).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The header that meets the challenge of a 401 or a 407. `client_nonce` must be new.
pub(super) fn credentials(
    response: &Response,
    [user, password]: [&str; 2],
    [method, uri]: [&str; 2],
    client_nonce: &str,
) -> Option<Header> {
    let (asked, given) = match response.status {
        401 => ("WWW-Authenticate", "Authorization"),
        407 => ("Proxy-Authenticate", "Proxy-Authorization"),
        _ => return None,
    };
    let challenge = response.headers.value(asked)?;
    let field = |name: &str| {
        let mut pairs = split(challenge.split_once(' ')?.1, ',').filter_map(|pair| pair.split_once('='));
        pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim().trim_matches('"'))
    };
    let realm = field("realm")?;
    let nonce = field("nonce")?;
    let ha1 = hash(&[user, realm, password]);
    let ha2 = hash(&[method, uri]);
    let (proof, quality) = match field("qop") {
        Some(_) => (
            hash(&[&ha1, nonce, "00000001", client_nonce, "auth", &ha2]),
            format!(", qop=auth, nc=00000001, cnonce={}", quote(client_nonce)),
        ),
        None => (hash(&[&ha1, nonce, &ha2]), String::new()),
    };
    let fields = [("username", user), ("realm", realm), ("nonce", nonce), ("uri", uri), ("response", &proof)];
    let fields = fields
        .into_iter()
        .chain(field("opaque").map(|opaque| ("opaque", opaque)))
        .map(|(name, value)| format!("{name}={}", quote(value)));
    Some(header(given, format!("Digest {}{quality}", fields.collect::<Vec<_>>().join(", "))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_the_response_of_rfc_2617() {
        let challenge =
            "Digest realm=\"testrealm@host.com\", qop=\"auth,auth-int\", nonce=\"dcd98b7102dd2f0e8b11d0f600bfb0c093\"";
        let response =
            Response { headers: vec![header("WWW-Authenticate", challenge)], ..mcx_host::sip::bare_response(401) };
        let (_, value) =
            credentials(&response, ["Mufasa", "Circle Of Life"], ["GET", "/dir/index.html"], "0a4f113b").unwrap();
        assert!(String::from_utf8(value).unwrap().contains("response=\"6629fae49393a05397450978507c4ef1\""));
    }
}
