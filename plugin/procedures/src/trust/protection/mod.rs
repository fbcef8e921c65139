//! Signalling protection, hop by hop (TS 24.379 6.6): whose key opens what comes in, and whose seals what goes out.
//!
//! The procedures see only clear text. Each names the [`Hop`] that it speaks with.

mod authorisation;
mod opening;
mod pace;
mod proof;
mod replies;
mod sealing;
mod upload;

use std::rc::Rc;

use mcx_protection::Key;
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::documents::Switches;
use serde::{Deserialize, Serialize};

use crate::event::Context;
use crate::records::bindings;
use crate::site::settings::Partner;
pub(crate) use opening::Exchange;
pub(crate) use proof::Proof;
pub(crate) use replies::{ReplyProtection, seal_replies};
pub(crate) use sealing::{Sealing, count_sealed, seal_copies};

/// The far end of one hop.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Hop {
    /// One of our users' clients. Its ID is empty if it is known only by its identity.
    Client { service: Service, user: Uri, client: String, identity: Option<Uri> },
    /// A partner's server, by an identity of it, and the function of ours that it deals with.
    Server { service: Service, address: Uri, own: Uri },
}

/// What the site asks of a hop.
#[derive(Clone, Copy)]
struct Terms {
    switches: Switches,
    /// Whether that holds even where there is no key.
    is_required: bool,
}

impl Terms {
    fn for_clients(cx: &Context, service: Service) -> Self {
        let protection = cx.site.protection();
        Self { switches: protection.switches(service).clients, is_required: protection.policy.is_required }
    }

    fn required_if(self, condition: bool) -> Self {
        Self { is_required: self.is_required || condition, ..self }
    }
}

impl Hop {
    pub(crate) fn server(service: Service, address: &Uri, own: &Uri) -> Self {
        Self::Server { service, address: address.clone(), own: own.clone() }
    }

    /// Damage to a stored key must not turn a protected hop into a clear one.
    fn terms(&self, cx: &Context) -> Terms {
        let protection = cx.site.protection();
        match self {
            Self::Client { service, user, identity, .. } => {
                let has_lost_key = identity.as_ref().is_some_and(|it| bindings::has_lost_key(cx, *service, user, it));
                Terms::for_clients(cx, *service).required_if(has_lost_key)
            }
            Self::Server { service, address, .. } => {
                Terms { switches: protection.switches(*service).servers, is_required: protection.policy.is_required }
                    .required_if(partners_at(cx, address).into_iter().any(|it| protection.has_lost_spk_of(it)))
            }
        }
    }

    /// The key to send under now.
    pub(crate) fn key(&self, cx: &Context) -> Option<Rc<Key>> {
        match self {
            Self::Client { service, user, client, identity } => {
                bindings::key_among(&bindings::of(cx, *service, user), client, identity.as_ref())
            }
            Self::Server { address, own, .. } => {
                let spk = partners_at(cx, address).into_iter().find_map(|it| cx.site.protection().sending_spk(it));
                spk.map(|spk| spk.key_of(own.as_str()).into())
            }
        }
    }
}

/// Those that have this function; or else those for which this identity may speak.
fn partners_at<'a>(cx: &Context<'a>, address: &Uri) -> Vec<&'a Partner> {
    let all = cx.site.settings.partners.iter();
    let owners: Vec<_> = all.clone().filter(|partner| partner.functions().any(|it| it == address)).collect();
    if owners.is_empty() { all.filter(|partner| partner.is_asserted_by(address)).collect() } else { owners }
}
