//! A request in a dialog speaks only as the party that the dialog is with.

use mcx_syntax::Uri;
use mcx_wire::Service;

use super::{Speaker, Subscriber};
use crate::event::Context;
use crate::records::{bindings, users};
use crate::sip::response::{Refusable, Response, warning};

/// Who is at the far end of a dialog.
pub(crate) enum Peer {
    /// One of our users, and the identity at which the dialog began, if that is known.
    Subscriber { service: Service, user: Uri, identity: Option<Uri> },
    /// A partner's server, by an identity of it.
    Server(Uri),
}

impl Speaker {
    /// For a request that names a dialog from outside it, and so must assert that dialog's user.
    pub(crate) fn require_user(&self, cx: &Context, service: Service, user: &Uri) -> Refusable<()> {
        match Subscriber::among(cx, service, &self.identities).and_then(|subscriber| subscriber.caller(cx, None)) {
            Some(caller) if caller.user == *user => Ok(()),
            Some(_) => Err(Response::refusal(403, "the session is another user's")),
            None => Err(Response::refusal(404, warning::UNKNOWN_USER)),
        }
    }

    /// Many cores assert nobody inside a dialog, and then its tags must do. Whoever has lost their rights since
    /// may still end what they began.
    pub(crate) fn require_peer(&self, cx: &Context, peer: &Peer, method: &str) -> Refusable<()> {
        let only_ends = ["ACK", "CANCEL", "BYE"].contains(&method);
        let is_peer = match peer {
            Peer::Subscriber { service, user, identity } => {
                if !only_ends && users::is_barred(cx, *service, user) {
                    return Err(Response::refusal(404, warning::UNKNOWN_USER));
                }
                let is_theirs = |asserted: &Uri| match bindings::user_at(cx, *service, asserted) {
                    Some(owner) => owner == *user,
                    None => identity.as_ref().is_some_and(|own| own.is_same_identity(asserted)),
                };
                self.identities.is_empty() || self.identities.iter().any(is_theirs)
            }
            Peer::Server(address) => {
                let mut partners = cx.site.settings.partners.iter().filter(|it| it.is_reached_at(address)).peekable();
                match (partners.peek(), self.identities.is_empty()) {
                    (None, is_anonymous) => only_ends && (is_anonymous || self.identities.contains(address)),
                    (_, true) => true,
                    (_, false) => self.server_identity(cx).is_some_and(|own| partners.any(|it| it.is_asserted_by(own))),
                }
            }
        };
        if is_peer {
            Ok(())
        } else {
            Err(Response::refusal(403, "the asserted identity is not the other party of this dialog"))
        }
    }
}
