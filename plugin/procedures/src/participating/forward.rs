//! A notification on its way to the controlling function, and what follows its response (16.2.2.1, from step 6).

use mcx_contract::types::Outcome;
use mcx_syntax::Uri;
use mcx_wire::charging::Charging;
use mcx_wire::headers::accept_contact;
use mcx_wire::{Body, Field, Part, Service};
use serde::{Deserialize, Serialize};

use super::implicit::Pending;
use crate::controlling::ServiceRequest;
use crate::event::change::{Change, Confirmation};
use crate::event::subject::SubjectId;
use crate::event::{Context, TRANSACTION_LIFETIME};
use crate::records::refusals::Refusal;
use crate::records::{forwarded, radio_queue};
use crate::sip::location::Location;
use crate::sip::outgoing;
use crate::sip::response::{Refusable, Response, reply};
use crate::site::settings::Partner;
use crate::trust::protection::Hop;
use crate::trust::{Caller, content};

pub(crate) const KIND: &str = "forward";

/// Who is told the response.
#[derive(Serialize, Deserialize)]
pub(crate) enum ReplyTo {
    /// By this server transaction.
    Client(String),
    Radio,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Forward {
    service: Service,
    user: Uri,
    target: Uri,
    raises: bool,
    implicit: Option<Pending>,
    reply_to: ReplyTo,
    /// That of the client's request, for our response to it.
    charging: Option<Charging>,
    /// To the partner, whose response may be protected.
    hop: Option<Hop>,
    /// The alert's, for the record of a refusal.
    location: Option<Location>,
}

/// Step 11, and TS 29.582 X.1.1 step 11: the user's public identity, or our own.
pub(crate) fn asserted_identity<'a>(cx: &Context<'a>, caller: &'a Caller) -> &'a Uri {
    let users = caller.identity.as_ref().filter(|_| !cx.site.settings.policy.assert_server);
    let own = cx.site.settings.user_home(caller.service, &caller.user).map(|home| home.identity());
    users.or(own).unwrap_or(&caller.user)
}

/// From the function that serves the caller to a partner's.
pub(super) fn hop_to(cx: &Context, caller: &Caller, controller: &Uri) -> Hop {
    let own = cx.site.settings.user_home(caller.service, &caller.user).map(|home| home.identity());
    Hop::server(caller.service, controller, own.unwrap_or(&caller.user))
}

/// The hop whose response the record with this key awaits.
pub(crate) fn hop(cx: &Context, key: &str) -> Option<Hop> {
    cx.get::<Forward>(key)?.hop
}

impl Forward {
    pub(super) fn new(caller: &Caller, request: &ServiceRequest, implicit: Option<Pending>, reply_to: ReplyTo) -> Self {
        let raises = request.info.flag(Field::Alert) == Some(true);
        Self {
            service: caller.service,
            user: caller.user.clone(),
            target: request.target.clone(),
            raises,
            implicit,
            reply_to,
            charging: None,
            hop: None,
            location: None,
        }
    }

    pub(super) fn send(
        mut self,
        cx: &Context,
        caller: &Caller,
        request: &ServiceRequest,
        controller: &Uri,
        partner: &Partner,
    ) {
        let key = format!("{KIND} {}", cx.unique());
        let identity = asserted_identity(cx, caller);
        let mut headers = outgoing::asserting(identity, self.service);
        if request.names_service {
            headers.extend(accept_contact(self.service));
        }
        let info = request.info.clone().with(Field::RequestUri, &request.target).to_xml();
        let parts = [Part::new(self.service.names().info_type, &info)].into_iter();
        let body = Body(parts.chain(request.location.iter().map(Location::part)).collect());
        let copy = outgoing::copy(0, controller.to_string(), partner.next_hop.clone());
        let message = outgoing::single(&key, "MESSAGE", identity.as_str(), headers, &Body::default(), copy);
        let hop = hop_to(cx, caller, controller);
        hop.sealing(cx).send(cx, outgoing::with_parts(message, &body, &request.attachments));
        if self.raises {
            self.location.clone_from(&request.location);
            let id = SubjectId::alert(self.service, &self.target, &self.user);
            let who = request.requester(Confirmation::Receipt).who;
            cx.changed(Change::ReceiptOutdated { id: id.clone(), of: who.clone(), stands: false });
            cx.changed(Change::ForwardedToPartner { id, by: who });
        }
        let noted = forwarded::Request {
            client: request.client.clone(),
            identity: caller.identity.clone(),
            has_client_id: request.info.text(Field::ClientId).is_some(),
            target: request.target.clone(),
            alert: request.info.flag(Field::Alert),
        };
        forwarded::note(cx, self.service, &self.user, partner, noted);
        self.charging = cx.charging().cloned();
        self.hop = Some(hop);
        cx.put(&key, &self);
        cx.set_timer(&key, Some(cx.now + TRANSACTION_LIFETIME));
    }

    /// "Upon receipt of a SIP 2xx response", or of any other.
    pub(super) fn conclude(&self, cx: &Context, mut response: Response) -> Refusable {
        let own = cx.site.settings.imposed_identity(self.service);
        if !response.is_success() {
            if let Some(affiliation) = &self.implicit {
                affiliation.roll_back(cx);
            }
            return Err(response.reasserted(own));
        }
        if let Some(affiliation) = &self.implicit {
            affiliation.complete(cx, !self.raises);
        }
        response.headers.retain(|(name, _)| name == "P-Asserted-Identity");
        let mut ok = Response::ok();
        ok.headers = response.headers;
        Ok(match own {
            Some(own) => ok.asserted_by(own),
            None => ok,
        })
    }
}

pub(crate) fn on_outcome(cx: &Context, key: &str, outcome: &Outcome) {
    finish(cx, key, |service| content::refusal(service, &outcome.response));
}

/// The outcome died with a host.
pub(crate) fn on_timer(cx: &Context, key: &str) {
    finish(cx, key, |_| Response::new(408));
}

fn finish(cx: &Context, key: &str, response: impl FnOnce(Service) -> Response) {
    let Some(forward) = cx.get::<Forward>(key) else { return };
    cx.delete(key);
    cx.set_timer(key, None);
    let response = response(forward.service);
    if forward.raises && !response.is_success() {
        let refusal = Refusal::new(cx, forward.service, forward.user.as_str(), Some(&forward.target), &response);
        refusal.by_partner().at(forward.location.as_ref()).record(cx);
    }
    match (&forward.reply_to, forward.conclude(cx, response)) {
        (ReplyTo::Client(transaction), Ok(response) | Err(response)) => {
            reply(cx, transaction, response.charged(cx, forward.charging.as_ref()))
        }
        (ReplyTo::Radio, Err(response)) => {
            radio_queue::push_refusal(cx, forward.service, &forward.user, &forward.target, &response)
        }
        (ReplyTo::Radio, Ok(_)) => {}
    }
}
