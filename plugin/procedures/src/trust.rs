//! Who is speaking. Only a trusted hop's word counts, and a subscriber never speaks as a server.

use anyhow::Context as _;
use mcx_contract::types::Origin;
use mcx_syntax::Uri;
use mcx_syntax::header::{Header, Headers, address_uri};
use mcx_wire::Service;

use crate::answer::{Answer, Refusable, warning};
use crate::context::Context;
use crate::incoming::Incoming;
use crate::participating::bindings;
use crate::site::UserProfile;
use crate::site::settings::Home;

/// A user whom we serve, and who has asked for something.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) service: Service,
    pub(crate) user: Uri,
    /// The public identity that they spoke from. A radio has none.
    pub(crate) identity: Option<Uri>,
    /// The client that was authorised on that identity.
    pub(crate) client: Option<String>,
    pub(crate) profile: Option<UserProfile>,
}

impl Caller {
    /// A user for whom the host or the LMR side speaks.
    pub(crate) fn vouched(cx: &Context, service: Service, user: Uri) -> Self {
        Self { service, profile: cx.site.profile(service, &user, None), user, identity: None, client: None }
    }
}

pub(crate) fn require_trusted(origin: &Origin) -> Refusable<()> {
    if *origin == Origin::Untrusted {
        Err(Answer::refusal(403, "the request comes from an untrusted address"))
    } else {
        Ok(())
    }
}

/// The public identities that the network vouches for.
pub(crate) fn asserted(request: &Incoming) -> Refusable<Vec<Uri>> {
    asserted_in(request.headers, &request.arrival.origin)
}

pub(crate) fn asserted_in(headers: &[Header], origin: &Origin) -> Refusable<Vec<Uri>> {
    let texts = match origin {
        Origin::Authenticated(identity) => vec![identity.clone()],
        Origin::Trusted => headers.items("P-Asserted-Identity"),
        Origin::Untrusted => Vec::new(),
    };
    let read = |text: &String| {
        // Unlike From, this header has no parameters of its own: all of a bare value is the URI.
        let uri = if text.contains('<') { address_uri(text) } else { text };
        Uri::parse(uri).context("P-Asserted-Identity is unreadable")
    };
    Ok(texts.iter().map(read).collect::<Result<_, _>>()?)
}

/// TS 24.282 16.2.2.1 step 2: the user bound to an asserted identity.
pub(crate) fn caller(cx: &Context, request: &Incoming) -> Refusable<Caller> {
    let client = request.info.as_ref().and_then(|info| info.text(mcx_wire::Field::ClientId));
    let identities = asserted(request)?;
    let found = identities.iter().find_map(|identity| bindings::caller(cx, request.service, identity, client));
    let Some(caller) = found else {
        cx.note("16.2.2.1 step 2", format_args!("no user is bound to the P-Asserted-Identity"));
        return Err(Answer::refusal(404, warning::UNKNOWN_USER));
    };
    cx.note("16.2.2.1 step 2", format_args!("the P-Asserted-Identity is bound to {}", caller.user));
    Ok(caller)
}

/// Whether a partner's server sent the request. An identity of one of our own users never counts as one.
pub(crate) fn is_from_server(cx: &Context, request: &Incoming) -> bool {
    let identities = asserted(request).unwrap_or_default();
    let partners = &cx.site.settings.partners;
    identities.iter().any(|identity| partners.iter().any(|partner| partner.is_asserted_by(identity)))
        && !identities.iter().any(|identity| bindings::is_bound(cx, identity))
}

pub(crate) fn require_server(cx: &Context, request: &Incoming) -> Refusable<()> {
    if is_from_server(cx, request) {
        return Ok(());
    }
    cx.note("trust", format_args!("the asserted identity is a subscriber's, or on no [[partner]]'s asserted list"));
    Err(Answer::refusal(403, "the asserted identity is not a partner's server"))
}

/// Requires, after [`require_server`], that the server be of the `home` of `subject`, a user or a group.
pub(crate) fn require_partner(cx: &Context, request: &Incoming, subject: &Uri, home: Option<Home>) -> Refusable<()> {
    let identities = asserted(request)?;
    match home {
        Some(Home::Partner(_, partner)) if identities.iter().any(|identity| partner.is_asserted_by(identity)) => {
            cx.note("trust", format_args!("partner {} speaks for {subject}", partner.domain));
            Ok(())
        }
        _ => Err(Answer::refusal(403, format!("this partner may not speak for {subject}"))),
    }
}
