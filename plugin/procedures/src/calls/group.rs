//! The call of one of our groups. It lasts until its last member leaves; the group's state outlasts it.

use mcx_syntax::{Header, Uri, header};
use mcx_wire::documents::Priority;
use mcx_wire::{Field, Info, Service};
use serde::{Deserialize, Serialize};

use super::inbound::Acceptance;
use super::outbound::Offer;
use super::ruling::Ruling;
use super::session::{Party, Role, Session};
use super::set_up::{Refused, is_urgent};
use super::{News, bridge, content, release};
use crate::answer::{Answer, Refusable, warning};
use crate::context::Context;
use crate::controlling::standing::Alert;
use crate::controlling::{self, Notification, Target, affiliation, audience, group_state, roster};
use crate::delivery::Addressee;
use crate::incoming::Incoming;
use crate::site::GroupDocument;

#[derive(Serialize, Deserialize)]
pub(crate) struct Call {
    service: Service,
    group: Uri,
    /// The controlling function's.
    identity: Uri,
    initiator: Uri,
    /// The first request's session type or request type.
    kind: Option<String>,
    /// The first offer, on which the others are modelled.
    #[serde(with = "serde_bytes")]
    model: Vec<u8>,
    seats: Vec<Seat>,
}

/// A session in the call.
#[derive(Serialize, Deserialize)]
struct Seat {
    key: String,
    party: Party,
    /// False while it is being invited.
    has_joined: bool,
}

fn key(service: Service, group: &Uri) -> String {
    format!("call {service} {group}")
}

impl Call {
    /// The communication that is ongoing in a group.
    pub(crate) fn load(cx: &Context, service: Service, group: &Uri) -> Option<Self> {
        cx.get(&key(service, group))
    }

    fn save(&self, cx: &Context) {
        cx.put(&key(self.service, &self.group), self);
    }

    /// 6.3.7.1.11: invites those of these clients that are not in the call.
    pub(crate) fn invite(mut self, cx: &Context, addressees: &[Addressee], news: &mut News) {
        news.info = self.introduction(cx, &news.info, news.priority);
        let mut seated: std::collections::HashSet<_> = self.seats.iter().map(|seat| seat.party.place()).collect();
        for Addressee { user, client, routes } in addressees {
            for (party, hop) in
                routes.iter().filter_map(|route| content::party_at(cx, self.service, user, client, route))
            {
                if !seated.insert(party.place()) {
                    continue;
                }
                let mut session = Session::towards(cx, self.service, party.clone(), hop, &self.identity);
                (session.role, session.is_anchored) = (Role::Member(self.group.clone()), true);
                session.invite(Offer { sdp: Some(self.model.clone()), ..news.offer_for(cx, &party) });
                self.seats.push(Seat { key: session.key(), party, has_joined: false });
                session.run(cx);
            }
        }
        self.save(cx);
    }

    /// What a newcomer is told: the news, the kind of call, and the group's state.
    fn introduction(&self, cx: &Context, news: &Info, priority: Priority) -> Info {
        let kind = if self.service == Service::Mcdata { Field::RequestType } else { Field::SessionType };
        let user = news.uri(Field::CallingUser).ok().flatten().unwrap_or(self.initiator.clone());
        let info = news
            .clone()
            .with_optional(kind, self.kind.as_ref())
            .with(Field::CallingUser, &user)
            .with(Field::CallingGroup, &self.group);
        let info = info.with_optional(Field::Emergency, (priority == Priority::Emergency).then_some(true));
        self.with_alert_indicator(
            cx,
            info.with_optional(Field::ImminentPeril, (priority == Priority::ImminentPeril).then_some(true)),
        )
    }

    /// An emergency without an alert says so, unless that would read as the end of an alert that stands.
    fn with_alert_indicator(&self, cx: &Context, info: Info) -> Info {
        let stands = |user| Alert::find(cx, self.service, &self.group, &user).is_some();
        let lacks_alert = info.flag(Field::Emergency) == Some(true) && info.flag(Field::Alert).is_none();
        if lacks_alert && !info.uri(Field::CallingUser).ok().flatten().is_some_and(stands) {
            info.with(Field::Alert, false)
        } else {
            info
        }
    }

    /// 6.3.7.1.1: a re-INVITE to each member in the call but `actor`. One who is still being invited gets it on joining.
    pub(crate) fn tell_joined(&self, cx: &Context, news: &mut News, actor: Option<&Uri>) {
        news.info = self.with_alert_indicator(cx, news.info.clone());
        for seat in &self.seats {
            let Some(mut session) = Session::load(cx, &seat.key) else { continue };
            session.priority = news.priority;
            if Some(&seat.party.user) != actor {
                // A re-INVITE that waits for a member to pick up must not hold back the MESSAGE.
                let offer = if seat.has_joined {
                    news.offer_for(cx, &seat.party)
                } else {
                    news.copy().offer_for(cx, &seat.party)
                };
                session.invite(offer);
            }
            session.run(cx);
        }
    }

    /// The keys of a user's sessions.
    fn sessions_of<'a>(&'a self, user: &'a Uri) -> impl Iterator<Item = &'a str> {
        self.seats.iter().filter(move |seat| seat.party.user == *user).map(|seat| seat.key.as_str())
    }
}

impl Party {
    /// A partner's server stands for all of a user's clients.
    fn place(&self) -> (Uri, Option<Uri>) {
        (self.user.clone(), (!self.is_server).then(|| self.address.clone()))
    }
}

fn admit(cx: &Context, call: &Notification, group: &GroupDocument, headers: &[Header]) -> Refusable<Ruling> {
    let service = call.service();
    // Only an urgent call affiliates implicitly.
    if !call.authority(cx).is_member("6.3.5", group)
        || !(is_urgent(&call.info) || roster::includes(cx, service, &group.id, &call.caller))
    {
        cx.note("6.3.5", format_args!("{} is not affiliated to {}", call.caller, group.id));
        return Err(Answer::refusal(403, warning::NOT_AFFILIATED));
    }
    if group.preconfigured_only {
        return Err(Answer::refusal(403, warning::PRECONFIGURED_CALL));
    }
    if group.disabled {
        return Err(Answer::refusal(403, "the group is disabled"));
    }
    Ruling::on(cx, call, headers, &Target::Group(group.clone()), group_state::priority(cx, service, &group.id), true)
}

/// A member starts the group's call, or joins it. The one who starts it invites the rest, except in a chat.
pub(super) fn join(
    cx: &Context,
    mut session: Session,
    identity: &Uri,
    request: &Notification,
    group: &GroupDocument,
    headers: &[Header],
) -> Result<(), Refused> {
    let (service, user) = (session.service, &request.caller);
    let ruling = match admit(cx, request, group, headers) {
        Ok(ruling) => ruling,
        Err(refusal) => return Err((session.into(), refusal)),
    };
    let kind = request.info.text(Field::SessionType).or(request.info.text(Field::RequestType)).map(str::to_owned);
    let ongoing = Call::load(cx, service, &group.id);
    let invites = ongoing.is_none() && kind.as_deref() != Some("chat");
    let (identity, initiator, model) = (identity.clone(), user.clone(), session.offer().to_vec());
    let mut call = ongoing.unwrap_or(Call {
        service,
        group: group.id.clone(),
        identity,
        initiator,
        kind,
        model,
        seats: Vec::new(),
    });
    call.seats.push(Seat { key: session.key(), party: session.party.clone(), has_joined: true });
    call.save(cx);
    (session.role, session.is_anchored) = (Role::Member(group.id.clone()), true);
    accept(cx, session, &call.identity, request, &ruling);
    affiliation::implicitly(cx, service, group, user, &request.client);
    let mut news = spread(cx, &call.identity, request, group, &ruling);
    if let Some(call) = Call::load(cx, service, &group.id).filter(|_| invites) {
        let mut others = audience::of(cx, service, group).to_vec();
        others.retain(|addressee| addressee.user != *user);
        call.invite(cx, &others, &mut news);
    }
    news.finish(cx);
    Ok(())
}

/// Someone who enters a call of a higher priority than they asked for is told so in the 200.
fn accept(cx: &Context, mut session: Session, identity: &Uri, request: &Notification, ruling: &Ruling) {
    let state = group_state::indicators(request.service(), Priority::Normal, ruling.priority);
    let is_surprise = ruling.priority > Priority::Normal && !is_urgent(&request.info);
    let info = is_surprise.then(|| state.with(Field::CallingGroup, &request.target).to_xml());
    session.priority = ruling.priority;
    session.promise(ruling.correction.clone().map(|correction| correction.with(Field::CallingGroup, &request.target)));
    session.accept(
        cx,
        Acceptance { headers: vec![header("P-Asserted-Identity", format!("<{identity}>"))], info, sdp: None },
    );
    session.run(cx);
}

/// Carries out a ruling. What is left of the news is for the caller to finish.
fn spread(cx: &Context, identity: &Uri, request: &Notification, group: &GroupDocument, ruling: &Ruling) -> News {
    let mut news = ruling.carry_out(cx, identity, request, &Target::Group(group.clone()));
    let current = group_state::priority(cx, request.service(), &group.id);
    let field = if current == Priority::Emergency { Field::Emergency } else { Field::ImminentPeril };
    if ruling.priority != current || request.info.flag(field) == Some(true) {
        group_state::set(cx, identity, group, &request.caller, true, &mut news);
    }
    news
}

/// An upgrade, a cancellation or an alert from a member in the call.
pub(super) fn reinvite(cx: &Context, session: Session, group: &Uri, request: &Incoming) -> Refusable<()> {
    let service = session.service;
    let document = controlling::owned_group(cx, service, group).ok_or(Answer::refusal(404, warning::UNKNOWN_GROUP))?;
    let identity = Call::load(cx, service, group).ok_or(Answer::new(481))?.identity;
    let (_, call) = bridge::read_reinvite(cx, &session, group, request)?;
    let ruling = Ruling::on(
        cx,
        &call,
        request.headers,
        &Target::Group(document.clone()),
        group_state::priority(cx, service, group),
        false,
    )?;
    accept(cx, session, &identity, &call, &ruling);
    spread(cx, &identity, &call, &document, &ruling).finish(cx);
    Ok(())
}

pub(super) fn joined(cx: &Context, service: Service, group: &Uri, key: &str) {
    if let Some(mut call) = Call::load(cx, service, group) {
        call.seats.iter_mut().filter(|seat| seat.key == key).for_each(|seat| seat.has_joined = true);
        call.save(cx);
    }
}

pub(super) fn left(cx: &Context, service: Service, group: &Uri, session: &str) {
    let Some(mut call) = Call::load(cx, service, group) else { return };
    call.seats.retain(|seat| seat.key != session);
    if call.seats.iter().any(|seat| seat.has_joined) {
        return call.save(cx);
    }
    cx.delete(&key(service, group));
    call.seats.iter().filter_map(|seat| Session::load(cx, &seat.key)).for_each(|invited| release(cx, invited));
}

/// Someone who is no longer affiliated leaves the call.
pub(crate) fn dismiss(cx: &Context, service: Service, group: &Uri, user: &Uri) {
    let Some(call) = Call::load(cx, service, group) else { return };
    for session in call.sessions_of(user).filter_map(|key| Session::load(cx, key)) {
        if session.is_pre_established {
            super::pre_established::detach(cx, session, "terminated")
        } else {
            release(cx, session)
        }
    }
}
