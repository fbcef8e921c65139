//! The participating function, which serves users. The IWF's participating role (TS 29.582, X.1) is the same code.

pub(crate) mod affiliations;
pub(crate) mod alert;
mod aliases;
pub(crate) mod authorisation;
pub(crate) mod bindings;
pub(crate) mod forward;
pub(crate) mod implicit;
pub(crate) mod owner;
pub(crate) mod publish;
pub(crate) mod reported;
pub(crate) mod terminating;

use mcx_syntax::Uri;
use mcx_wire::Service;

use crate::context::Context;
use crate::site::settings::Home;
use affiliations::Affiliations;

/// Whether a user is one of ours that can be reached: a client with a binding, or a radio that the IWF knows.
pub(crate) fn serves(cx: &Context, service: Service, user: &Uri) -> bool {
    match cx.site.settings.user_home(service, user) {
        Some(Home::Local(_)) => bindings::has_any(cx, service, user),
        Some(Home::Iwf(_)) => {
            cx.site.profile(service, user, None).is_some() || !Affiliations::load(cx, service, user).clients.is_empty()
        }
        Some(Home::Partner(..)) | None => false,
    }
}
