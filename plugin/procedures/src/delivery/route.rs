//! Where a notification for a user goes (16.2.2.2, and TS 29.582 X.1.2).

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::participating::bindings::{self, Binding};
use crate::site::settings::Home;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Route {
    /// To a public identity or a partner's participating function, by `hop` or else by the host's next hop.
    Sip { uri: Uri, hop: Option<String> },
    /// Into the LMR queue.
    Radio,
}

/// One client of a user, and the ways to it. It has none while the user has no binding.
#[derive(Clone)]
pub(crate) struct Addressee {
    pub(crate) user: Uri,
    pub(crate) client: String,
    pub(crate) routes: Vec<Route>,
}

/// The addressees for these clients of these users. An empty client ID stands for all of a user's devices.
pub(crate) fn resolve(cx: &Context, service: Service, members: Vec<(Uri, Vec<String>)>) -> Vec<Addressee> {
    let authorised = bindings::of_each(cx, service, members.iter().map(|(user, _)| user));
    resolve_with(cx, service, members, authorised)
}

/// The same, given each user's `authorised` bindings.
pub(crate) fn resolve_with(
    cx: &Context,
    service: Service,
    members: Vec<(Uri, Vec<String>)>,
    authorised: Vec<Vec<Binding>>,
) -> Vec<Addressee> {
    let mut addressees = Vec::with_capacity(members.len());
    for ((user, clients), authorised) in members.into_iter().zip(authorised) {
        let home = cx.site.settings.user_home(service, &user);
        for client in clients {
            let routes = match home {
                Some(Home::Local(_)) => bindings::routes(cx, service, &user, &client, &authorised),
                Some(Home::Iwf(_)) => vec![Route::Radio],
                Some(Home::Partner(uri, partner)) => {
                    vec![Route::Sip { uri: uri.clone(), hop: partner.next_hop.clone() }]
                }
                None => Vec::new(),
            };
            addressees.push(Addressee { user: user.clone(), client, routes });
        }
    }
    addressees
}

pub(crate) fn resolve_one(cx: &Context, service: Service, user: &Uri, client: &str) -> Vec<Addressee> {
    resolve(cx, service, vec![(user.clone(), vec![client.to_owned()])])
}
