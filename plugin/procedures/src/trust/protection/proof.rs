//! Whose key a request has proved, and as whom it may therefore speak.

use std::rc::Rc;

use mcx_protection::{Fault, Key, Received, Secret};
use mcx_syntax::Uri;
use mcx_wire::pidf::{self, Presence, Topic};
use mcx_wire::{Body, Field, Part, Service};

use super::opening::{refusal, stripped};
use crate::event::Context;
use crate::records::affiliations::Affiliations;
use crate::records::bindings::{self, Csk};
use crate::sip::incoming::Incoming;
use crate::sip::response::{Refusable, Response};
use crate::site::settings::Partner;
use crate::trust::{Caller, Speaker, Subscriber};

/// Whose key a request was protected with.
#[derive(Clone)]
pub(crate) enum Proof {
    /// That which this client has.
    Held { user: Uri, client: String, key: Rc<Key> },
    /// One that came with it, under this user's signature.
    Uploaded { user: Uri, csk: Csk },
    /// The SPK with this secret.
    Shared(Secret<16>),
}

pub(super) fn demands_signatures(cx: &Context, service: Service) -> bool {
    cx.site.protection().switches(service).clients.integrity
}

pub(super) fn anothers_key() -> Fault {
    Fault::Integrity("it speaks as a client that has a key, and is signed with another client's".into())
}

impl Speaker {
    /// Which of a subscriber's clients is speaking: the one that it names there, else the one whose key it has proved.
    pub(in crate::trust) fn client_among<'a>(&'a self, subscriber: &Subscriber, named: Option<&'a str>) -> &'a str {
        let is_there = |named: &&str| subscriber.binding(Some(named)).is_some_and(|it| it.client == *named);
        match &self.proof {
            Some(Proof::Held { client, .. }) => named.filter(is_there).unwrap_or(client),
            _ => named.unwrap_or_default(),
        }
    }

    /// A procedure may act as the caller's own client, or as any that the request names. Each of those that has a key
    /// must have signed. An upload is judged by [`Speaker::authorised_key`].
    pub(in crate::trust) fn require_signatures(
        &self,
        cx: &Context,
        Subscriber { service, identity, user, bindings: all }: &Subscriber,
        caller: &Caller,
        request: &Incoming,
    ) -> Refusable<()> {
        let has_keys = all.iter().any(|binding| binding.csk.is_some());
        let has_only_a_tag = || request.entity_tag().is_some() && !request.body.0.iter().any(Part::is_xml);
        if !has_keys || !demands_signatures(cx, *service) || self.has_uploaded() || has_only_a_tag() {
            return Ok(());
        }
        let mut clients = named_clients(request);
        clients.extend(caller.client.clone());
        if clients.is_empty() {
            clients.push(caller.unnamed_client(&Affiliations::load(cx, *service, user)));
        }
        for client in &clients {
            let fault = match &self.proof {
                Some(Proof::Held { key, .. }) => {
                    let own = all.iter().find(|binding| binding.client == *client).and_then(|it| it.csk.as_ref());
                    own.filter(|own| own.key != *key).map(|_| anothers_key())
                }
                _ => bindings::key_among(all, client, Some(identity)).map(|_| stripped()),
            };
            if let Some(fault) = fault {
                return Err(refusal(cx, &fault, Some(identity)));
            }
        }
        Ok(())
    }

    /// Whether a server's request is signed with this partner's key, where that is required.
    pub(in crate::trust) fn has_signed_for(&self, cx: &Context, service: Service, partner: &Partner) -> bool {
        let protection = cx.site.protection();
        let has_key = protection.sending_spk(partner).is_some() || protection.has_lost_spk_of(partner);
        let is_proved = |secret: &Secret<16>| protection.spks_of(partner).any(|spk| spk.secret == *secret);
        !(has_key && protection.switches(service).servers.integrity)
            || matches!(&self.proof, Some(Proof::Shared(secret)) if is_proved(secret))
    }

    /// The SIP core may renew or end any binding. A subscriber's own REGISTER must be signed to touch one with a key.
    pub(crate) fn may_renew(&self, cx: &Context, service: Service, identity: &Uri, bodies: &[Body]) -> bool {
        if self.is_core(cx) || !demands_signatures(cx, service) {
            return true;
        }
        let all = bindings::authorised_user(cx, service, identity).map(|user| bindings::of(cx, service, &user));
        let there = all.iter().flatten().filter(|binding| binding.covers(identity));
        let keys: Vec<_> = there.filter_map(|binding| Some(&binding.csk.as_ref()?.key)).collect();
        let mut signed = bodies.iter().map(Received::new).filter(Received::is_signed);
        keys.is_empty() || signed.any(|received| keys.iter().any(|key| received.open(key).is_ok()))
    }

    /// A user who is authorised at an identity ends its last user's bindings. If one of those has a key, the request
    /// must have proved a key too.
    pub(crate) fn may_take_over(&self, cx: &Context, service: Service, user: &Uri, identity: &Uri) -> bool {
        if self.proof.is_some() || !demands_signatures(cx, service) {
            return true;
        }
        let Some(last) = bindings::authorised_user(cx, service, identity).filter(|last| last != user) else {
            return true;
        };
        !bindings::of(cx, service, &last).iter().any(|binding| binding.covers(identity) && binding.csk.is_some())
    }

    /// The refusal of a REGISTER that may renew nothing.
    pub(crate) fn refuse_unsigned(&self, cx: &Context) -> Response {
        refusal(cx, &stripped(), self.identities.first())
    }
}

/// The clients that a request names, in its info part and in its presence document.
fn named_clients(request: &Incoming) -> Vec<String> {
    let presence = request.body.part(pidf::MEDIA_TYPE).map(|it| Presence::parse(&it.bytes, Topic::UserAffiliations));
    let tuples = presence.into_iter().flatten().flat_map(|presence| presence.tuples);
    let named = request.info.iter().filter_map(|info| info.text(Field::ClientId).map(str::to_owned));
    named.chain(tuples.map(|tuple| tuple.id).filter(|id| !id.is_empty())).collect()
}
