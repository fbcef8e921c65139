//! HTTP tokens, the identity server's keys, and certificates.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use crate::control_room::receiver::Receiver;
use crate::http::{TOKEN, call, with_interface};
use crate::prelude::*;
use crate::tokens::{self, KEY};

under_both_hosts! {
    a_key_serves_only_as_its_set_allows_and_each_refusal_says_why,
}

fn ask(port: u16, path: &str, token: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    let head = format!("GET {path} HTTP/1.1\r\nConnection: close\r\nAuthorization: Bearer ");
    stream.write_all(&[head.as_bytes(), token, b"\r\n\r\n"].concat()).unwrap();
    stream
}

fn status(mut stream: TcpStream) -> u16 {
    let mut start = [0; 12];
    stream.set_read_timeout(Some(PATIENCE)).and(stream.read_exact(&mut start)).unwrap();
    String::from_utf8_lossy(&start[9..]).parse().unwrap()
}

#[test]
fn wrong_tokens_wait_their_turn_and_are_logged_while_the_right_one_is_served() {
    for table in ["admin", "lmr"] {
        let (site, port) = with_interface(site(), table);
        let server = Server::start(Host::Edge, site);
        let guesses: Vec<_> = (0..100).map(|n| ask(port, "/openapi.json", format!("guess-{n}").as_bytes())).collect();
        server.process.says(&format!("[{table}] has refused a wrong token from 127.0.0.1 (100 lately)"));
        assert_eq!(call(port, "/openapi.json", TOKEN, None).0, 200);
        let statuses: Vec<_> = guesses.into_iter().map(status).collect();
        assert!(statuses.contains(&401) && statuses.contains(&429), "{statuses:?}");
        let log = server.process.output();
        assert!(log.matches("wrong token").count() < 10 && !log.contains("guess-"), "{log}");
    }
}

#[test]
fn a_token_is_refused_by_the_check_or_works_as_a_bearer() {
    for table in ["[admin]", "[lmr]", "[[operator]]\nname = \"Kim\""] {
        for (token, cause) in [
            ("fifteen letters", "could be guessed"),
            ("a long one with a space at its end ", "white space"),
            ("a long one\\nof two lines", "line break"),
        ] {
            fails(&mut mcx(&site().settings(&format!("{table}\ntoken = \"{token}\"")), "check"), cause);
        }
        let in_file = site().file("short", "1234\n").settings(&format!("{table}\ntoken-file = \"short\""));
        fails(&mut mcx(&in_file, "check"), "could be guessed");
    }
    let token = "lösenord: för  räddningen";
    let (site, port) = with_interface(site(), "admin");
    site.edit("mcx.toml", TOKEN, token);
    let _server = Server::start(Host::Edge, site);
    let latin: Vec<_> = token.chars().map(|letter| letter as u8).collect();
    assert_eq!([token.as_bytes(), &latin].map(|token| status(ask(port, "/v1/session", token))), [200; 2]);
}

#[test]
fn a_listener_beyond_loopback_needs_tls_or_says_that_it_has_none() {
    for table in ["admin", "lmr"] {
        let site = site().settings(&format!("[{table}]\nlisten = \"0.0.0.0:9060\"\ntoken = \"{TOKEN}\""));
        fails(&mut mcx(&site, "check"), "would travel in clear");
        succeeds(&mut mcx(&site.settings("tls = false"), "check"));
    }
}

fn shell(site: &Site, script: &str) -> Vec<u8> {
    let output = Command::new("sh").args(["-ec", script]).current_dir(site.path("")).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn a_key_serves_only_as_its_set_allows_and_each_refusal_says_why(host: Host) {
    use Algorithm::{ES256, HS256, PS256, RS256};
    let site = tokens::trusting(site()).settings("algorithms = [\"ES256\", \"RS256\", \"PS256\", \"HS256\"]");
    let server = Server::start(host, site);
    let frank = Device::named(Mcptt, "frank");
    let [rsa, small] = [2048, 1024].map(|bits| {
        EncodingKey::from_rsa_der(&shell(
            &server.site,
            &format!("openssl genrsa {bits} | openssl rsa -traditional -outform DER"),
        ))
    });
    let [secret, short] = [32, 16].map(|length| EncodingKey::from_secret(&vec![7; length]).unwrap());
    let public = |key: &EncodingKey, algorithm, more: Value| {
        let mut entry = json!(Jwk::from_encoding_key(key, algorithm).unwrap());
        (entry["kid"], entry["alg"]) = ("one".into(), Value::Null);
        entry.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        entry.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        entry
    };
    let token = |key: &EncodingKey, algorithm, more: Value| {
        let mut claims = tokens::claims(&frank);
        claims.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        jsonwebtoken::encode(&Header { kid: Some("one".into()), ..Header::new(algorithm) }, &claims, key).unwrap()
    };
    let good = token(&KEY, ES256, json!({}));
    let of = |more| vec![public(&KEY, ES256, more)];
    let critical = Header { crit: Some(vec!["exp".into()]), ..Header::new(ES256) };
    let strange = vec![json!({ "kty": "unheard-of" }), json!(7), public(&small, RS256, json!({}))];
    for (keys, token, cause) in [
        (of(json!({ "use": "sig", "key_ops": ["verify"], "alg": "ES256" })), good.clone(), ""),
        ([strange, of(json!({}))].concat(), good.clone(), ""),
        (vec![public(&rsa, RS256, json!({}))], token(&rsa, PS256, json!({})), ""),
        (vec![public(&secret, HS256, json!({}))], token(&secret, HS256, json!({})), ""),
        (of(json!({})), token(&KEY, ES256, json!({ "aud": ["account", "mcx"] })), ""),
        (of(json!({ "use": "enc" })), good.clone(), "its use is \"enc\""),
        (of(json!({ "key_ops": ["deriveKey"] })), good.clone(), "its key_ops lack \"verify\""),
        (of(json!({ "alg": "ECDH-ES" })), good.clone(), "its alg, \"ECDH-ES\", is no way to sign"),
        (of(json!({ "crv": "secp256k1" })), good.clone(), "its curve is \"secp256k1\""),
        (of(json!({ "kid": "two" })), good.clone(), "none has its kid, \"one\""),
        (vec![], good.clone(), "the set is empty"),
        (
            vec![public(&rsa, RS256, json!({ "alg": "RS256" }))],
            token(&rsa, PS256, json!({})),
            "it is for RS256, and the token is signed with PS256",
        ),
        (of(json!({})), token(&secret, HS256, json!({})), "it is for ES256, and the token is signed with HS256"),
        (vec![public(&small, RS256, json!({}))], token(&small, RS256, json!({})), "an RSA key of 1024 bits"),
        (vec![public(&short, HS256, json!({}))], token(&short, HS256, json!({})), "a secret of 16 bytes"),
        (of(json!({})), token(&tokens::new_key(), ES256, json!({})), "its signature is not that of the key \"one\""),
        (of(json!({})), jsonwebtoken::encode(&critical, &tokens::claims(&frank), &KEY).unwrap(), "its header has crit"),
        (of(json!({})), token(&KEY, ES256, json!({ "iss": "sts\nFORGED" })), "its issuer is \"sts\\nFORGED\""),
        (of(json!({})), token(&KEY, ES256, json!({ "aud": "account" })), "its audience is \"account\""),
    ] {
        // As a new file, so that the node sees a change however coarse the file system's clock is.
        server.site.write("next.json", json!({ "keys": keys }).to_string());
        std::fs::rename(server.site.path("next.json"), server.site.path("keys.json")).unwrap();
        let response = server.request(tokens::third_party(&frank, &[tokens::nested(&frank, &token)]));
        assert_eq!(response.code(), if cause.is_empty() { 200 } else { 403 }, "{cause} {keys:?}");
        server.process.says(cause);
    }
    server.site.write("keys.json", json!({ "keys": [public(&small, RS256, json!({}))] }).to_string());
    assert!(
        server.run("check").contains("warning: tokens.jwks: the key \"one\" is not used: it is an RSA key of 1024")
    );
}

/// `make NAME ISSUER DAYS [EXTENSION]...` writes NAME.pem and NAME.key. An issuer of "self" signs it itself.
const MAKE: &str = r#"
    make() {
        name=$1 issuer=$2 days=$3; shift 3
        signer="-CA $issuer.pem -CAkey $issuer.key"; [ $issuer != self ] || signer="-signkey $name.key"
        subject=$name; [ $name != own ] || subject=${COMMON:-own}
        printf '%s\n' "$@" >extensions; extensions=; [ $# = 0 ] || extensions="-extfile extensions"
        openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$subject -keyout $name.key -out request
        openssl x509 -req -in request -days $days $signer $extensions -out $name.pem
    }
    CA=basicConstraints=critical,CA:TRUE LEAF=basicConstraints=CA:FALSE IP=subjectAltName=IP:127.0.0.1
    make root self 2 $CA; cp root.pem ca.pem
"#;

/// The receiver shows `own.pem`. curl is asked too, so the table is what curl does and not only what we do.
#[test]
fn a_certificate_in_ca_is_trusted_as_curl_trusts_it() {
    const CHAIN: &str = "cat middle.pem >>own.pem";
    for (script, cause) in [
        ("make own root 2 $LEAF $IP".to_owned(), ""),
        ("make own self 2 $CA $IP; cp own.pem ca.pem".into(), ""),
        ("make own root 2 $LEAF $IP; cp own.pem ca.pem".into(), ""),
        ("make own root 2 $CA $IP".into(), ""),
        ("COMMON=127.0.0.1; make own root 2".into(), ""),
        ("COMMON=127.0.0.1; make own self 2 $CA; cp own.pem ca.pem".into(), ""),
        ("make middle root 2 $CA; make own middle 2 $LEAF $IP; cp middle.pem ca.pem".into(), ""),
        (format!("make middle root 2 $CA; make own middle 2 $CA $IP; {CHAIN}"), ""),
        ("make own self 2 $CA $IP".into(), "is self-signed, and is not among the trusted"),
        ("make middle root 2 $CA; make own middle 2 $LEAF $IP".into(), "comes from the authority \"CN=middle\""),
        ("make own self -1 $CA $IP; cp own.pem ca.pem".into(), "its certificate expired at"),
        ("make own root -1 $LEAF $IP".into(), "its certificate expired at"),
        ("make root self -1 $CA; cp root.pem ca.pem; make own root 2 $LEAF $IP".into(), "\"CN=root\" expired at"),
        (format!("make middle root -1 $CA; make own middle 2 $CA $IP; {CHAIN}"), "\"CN=middle\" expired at"),
        (
            "COMMON=127.0.0.1; make own self 2 $CA subjectAltName=DNS:cad.example; cp own.pem ca.pem".into(),
            "does not name 127.0.0.1; it names \"cad.example\"",
        ),
        ("make own root 2 $CA $IP extendedKeyUsage=clientAuth".into(), "not meant for a TLS server"),
        ("make own root 2 $CA $IP 1.2.3.4=critical,DER:05:00".into(), "critical extension"),
        ("make root self 2 $CA; make own root 2 $CA $IP".into(), "another of that name"),
        ("make root self 2 $LEAF; cp root.pem ca.pem; make own root 2 $LEAF $IP".into(), "does not allow it to issue"),
        (format!("make middle root 2 $LEAF; make own middle 2 $CA $IP; {CHAIN}"), "does not allow it to issue"),
        (format!("make middle root 2; make own middle 2 $CA $IP; {CHAIN}"), "does not allow it to issue"),
        (
            format!(
                "make root self 2 $CA,pathlen:0; cp root.pem ca.pem; make middle root 2 $CA; make own middle 2 $CA $IP; {CHAIN}"
            ),
            "does not allow it to issue",
        ),
        (
            format!(
                "make middle root 2 $CA 'nameConstraints=permitted;IP:10.0.0.0/255.0.0.0'; make own middle 2 $CA $IP; {CHAIN}"
            ),
            "name constraints",
        ),
    ] {
        let site = Site::new();
        shell(&site, &format!("{MAKE}{script}"));
        let receiver = Receiver::start(Some(&site));
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--noproxy", "*", "--data", "x", "--cacert", "ca.pem", &receiver.url]);
        assert_eq!(
            curl.current_dir(site.path("")).output().unwrap().status.success(),
            cause.is_empty(),
            "curl: {script}"
        );
        let site = site.settings(&format!("{}\nca = \"ca.pem\"", receiver.table()));
        let output = mcx(&site, "webhook test").output().unwrap();
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() == cause.is_empty() && said.contains(cause), "{script}: {said}");
    }
}

#[test]
fn sip_peers_may_trust_each_others_self_signed_certificates() {
    let police = "police@partner.example";
    let alice = Device::named(Mcptt, "alice");
    let theirs = Site::of_domain("partner.example").partner("mc.example").profiles("alice", |_| {});
    let [ours, theirs] = [site(), theirs.group(police, &["alice"])];
    for (site, other) in [(&ours, &theirs), (&theirs, &ours)] {
        other.write("peer.pem", shell(site, &format!("{MAKE}make own self 2 $CA $IP; cat own.pem")));
    }
    let tls = "tls = { certificate = \"own.pem\", key = \"own.key\", ca = \"peer.pem\", client-certificates = true }";
    let listen = format!("listen = [\"udp:127.0.0.1:PORT\", \"tls:127.0.0.1:PORT\"]\n{tls}");
    let theirs = Server::behind(Core::new().into(), Host::Edge, theirs, &listen);
    let hop = format!("next-hop = \"sip:127.0.0.1:{};transport=tls\"\n{tls}", theirs.port);
    Server::behind(Core::new().into(), Host::Edge, ours, &hop).accepted(alice.alert(police));
}
