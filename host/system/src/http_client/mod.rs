//! What our requests over HTTP share: whom they trust, a URL's credentials, and the words for a failure.

mod secure;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;
use ureq::config::ConfigBuilder;
use ureq::http::Uri;
use ureq::http::header::AUTHORIZATION;
use ureq::typestate::{AgentScope, WithBody, WithoutBody};
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{Connector, TcpConnector};
use ureq::{Agent, Error, RequestBuilder};

use crate::tls;

/// It takes no proxy from the environment.
pub fn settings(timeout: Duration) -> ConfigBuilder<AgentScope> {
    Agent::config_builder().proxy(None).timeout_global(Some(timeout))
}

/// It trusts the certificates in `ca`, or else the system's.
pub fn agent(settings: ConfigBuilder<AgentScope>, ca: Option<&Path>) -> Result<Agent> {
    let secure = secure::Securing(tls::client(ca)?.with_no_client_auth().into());
    Ok(Agent::with_parts(settings.build(), TcpConnector::default().chain(secure), DefaultResolver::default()))
}

/// Why a request has failed. It never quotes the URL. `deadline` is the key of `[timeouts]` that applies.
pub fn cause(error: &Error, deadline: &str) -> String {
    match error {
        Error::Io(error) => tls::cause(error).unwrap_or_else(|| error.to_string()),
        Error::Timeout(_) => format!("no response within timeouts.{deadline}"),
        Error::StatusCode(status) => format!("it answered {status}"),
        Error::RequireHttpsOnly(_) => "it is not, or it leads to what is not, a URL that begins with https://".into(),
        Error::BadUri(_) => "its URL is malformed".into(),
        other => other.to_string(),
    }
}

/// A URL, apart from its user and password. It is shown without them.
#[derive(Clone, PartialEq)]
pub struct Target {
    url: String,
    /// ureq would send the credentials with their escapes, which are only the URL's way to write them (RFC 3986, 3.2.1).
    authorization: Option<String>,
}

impl Target {
    /// Splits the credentials off a URL.
    pub fn of(url: &str) -> Result<Self> {
        let advice =
            "it is not a URL; in a user or a password, write signs such as / ? # and spaces as %2F %3F %23 %20";
        let parsed = url.parse::<Uri>().ok().context(advice)?;
        let authority = parsed.authority().context(advice)?.as_str();
        let (login, server) = authority.rsplit_once('@').unwrap_or(("", authority));
        // With a bare slash in the password, the user would be taken for the host and the password for its port.
        let port = server.strip_prefix(parsed.host().unwrap_or_default()).and_then(|rest| rest.strip_prefix(':'));
        anyhow::ensure!(port.is_none_or(|port| port.is_empty() || port.parse::<u16>().is_ok()), advice);
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let pair: Vec<u8> = percent_decode_str(user).chain(*b":").chain(percent_decode_str(password)).collect();
        Ok(Self {
            url: url.replacen(authority, server, 1),
            authorization: Some(format!("Basic {}", STANDARD.encode(pair))).filter(|_| !login.is_empty()),
        })
    }

    /// Begins a GET.
    pub fn get(&self, agent: &Agent) -> RequestBuilder<WithoutBody> {
        self.authorised(agent.get(&self.url))
    }

    /// Begins a POST.
    pub fn post(&self, agent: &Agent) -> RequestBuilder<WithBody> {
        self.authorised(agent.post(&self.url))
    }

    fn authorised<B>(&self, request: RequestBuilder<B>) -> RequestBuilder<B> {
        match &self.authorization {
            Some(credentials) => request.header(AUTHORIZATION, credentials),
            None => request,
        }
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.url)
    }
}

/// The first is the example of RFC 7617, 2, and the second that of its 2.1.
#[test]
fn credentials_are_decoded_and_never_shown() {
    for (login, sent) in [
        ("Aladdin:open%20sesame@", Some("Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ==")),
        ("test:123%C2%A3@", Some("Basic dGVzdDoxMjPCow==")),
        ("a%40b:c:d%2F@", Some("Basic YUBiOmM6ZC8=")),
        ("key@", Some("Basic a2V5Og==")),
        ("", None),
    ] {
        let target = Target::of(&format!("https://{login}[::1]:8443/a@b?c")).unwrap();
        assert_eq!((target.authorization.as_deref(), &*target.to_string()), (sent, "https://[::1]:8443/a@b?c"));
    }
    assert!(Target::of("https://cad:pass/word@cad.example/").is_err());
}
