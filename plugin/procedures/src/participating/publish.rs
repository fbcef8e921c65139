//! A client's PUBLISH of its affiliations (8.3.2.3) or its functional aliases, with RFC 3903.

use anyhow::Context as _;
use mcx_syntax::Uri;
use mcx_wire::pidf::{self, Presence, Topic};
use mcx_wire::{Field, headers, xml};

use super::{n2, owner};
use crate::controlling::affiliation::selected_expiry;
use crate::event::Context;
use crate::event::change::StatusChange;
use crate::records::affiliations::{Affiliations, Status};
use crate::sip::incoming::{Incoming, client_id};
use crate::sip::response::{Refusable, Response, warning};
use crate::trust::Caller;
use crate::trust::content::may_hold_alias;

/// The most groups or aliases that one client may ask for.
const MAX_ITEMS: usize = 1000;

/// What a PUBLISH asks for.
struct Publication {
    client: String,
    topic: Topic,
    /// The client's whole list of groups or aliases. None keeps the list as it is.
    wanted: Option<Vec<Uri>>,
    p_id: Option<String>,
    /// None when the publication is removed.
    entity_tag: Option<String>,
}

pub(crate) fn receive(cx: &Context, caller: &Caller, request: &Incoming) -> Refusable {
    require_own(request, caller)?;
    let record = Affiliations::load(cx, caller.service, &caller.user);
    let matched =
        request.entity_tag().map(|tag| find_publication(&record, &tag).ok_or(Response::new(412))).transpose()?;
    let commands = request.body.part(pidf::COMMAND_MEDIA_TYPE);
    let expires = if commands.is_some() { headers::FOREVER } else { selected_expiry(request)? };
    let named = request.info.as_ref().and_then(|info| info.text(Field::ClientId)).map(client_id).transpose()?;
    let (client, topic) = matched
        .clone()
        .unwrap_or_else(|| (named.unwrap_or_else(|| caller.unnamed_client(&record)), Topic::UserAffiliations));
    let entity_tag = cx.unique();
    let mut publication = Publication { client, topic, wanted: None, p_id: None, entity_tag: Some(entity_tag.clone()) };
    if let Some(part) = request.body.part(pidf::MEDIA_TYPE) {
        read_presence(&mut publication, &part.bytes, caller)?;
    } else if let Some(part) = commands {
        publication.wanted = Some(apply_commands(&record, &publication.client, pidf::parse_commands(&part.bytes)?));
    } else if expires != 0 {
        matched.context("the body has no application/pidf+xml part")?;
    }
    if expires == 0 {
        publication.wanted = Some(Vec::new());
        publication.entity_tag = None;
    }
    if publication.wanted.as_ref().is_some_and(|wanted| wanted.len() > MAX_ITEMS) {
        return Err(Response::refusal(403, format!("the list is longer than the limit of {MAX_ITEMS}")));
    }
    let response = Response::ok().header("Expires", expires.to_string()).header("SIP-ETag", entity_tag);
    if publication.topic == Topic::Aliases {
        publish_aliases(cx, caller, record, publication)?;
        return Ok(response);
    }
    Ok(if publish(cx, caller, record, publication) {
        response
    } else {
        response.because(warning::TOO_MANY_AFFILIATIONS)
    })
}

/// Nobody may publish or watch the state of another user.
pub(crate) fn require_own(request: &Incoming, caller: &Caller) -> Refusable<()> {
    match request.info.as_ref().map(|info| info.uri(Field::RequestUri)).transpose()?.flatten() {
        Some(served) if served != caller.user => Err(for_another_user()),
        _ => Ok(()),
    }
}

fn for_another_user() -> Response {
    Response::refusal(403, "the request is about another user than the caller")
}

/// The client and the topic that an entity tag stands for.
fn find_publication(record: &Affiliations, tag: &str) -> Option<(String, Topic)> {
    record.clients.iter().find_map(|client| {
        let tags = [(&client.entity_tag, Topic::UserAffiliations), (&client.alias_entity_tag, Topic::Aliases)];
        tags.into_iter().find(|(own, _)| own.as_deref() == Some(tag)).map(|(_, topic)| (client.id.clone(), topic))
    })
}

fn read_presence(publication: &mut Publication, bytes: &[u8], caller: &Caller) -> Refusable<()> {
    let presence = Presence::parse(bytes, Topic::UserAffiliations)?;
    if presence.entity != caller.user {
        return Err(for_another_user());
    }
    if presence.tuples.len() > 1 {
        return Err(Response::refusal(400, "the pidf has more than one <tuple>: a client publishes only its own"));
    }
    let tuple = presence.tuples.first();
    if let Some(tuple) = tuple.filter(|tuple| !tuple.id.is_empty()) {
        publication.client = client_id(&tuple.id)?;
    }
    // An empty list under the entity tag of the aliases is about aliases, whatever its namespaces.
    if presence.topic == Topic::Aliases || tuple.is_some_and(|tuple| !tuple.items.is_empty()) {
        publication.topic = presence.topic;
    }
    let is_aliases = publication.topic == Topic::Aliases;
    let items = tuple.map_or(&[][..], |tuple| if is_aliases { &tuple.aliases } else { &tuple.items });
    let wanted = items.iter().map(|item| xml::identity(&item.id)).collect::<Result<_, _>>();
    publication.wanted = Some(wanted.context("unreadable pidf")?);
    publication.p_id = if is_aliases { presence.alias_p_id } else { presence.p_id };
    Ok(())
}

fn apply_commands(record: &Affiliations, client: &str, commands: Vec<(Uri, bool)>) -> Vec<Uri> {
    let mut wanted = record.groups_of(client);
    for (group, affiliate) in commands {
        wanted.retain(|other| *other != group);
        if affiliate {
            wanted.push(group);
        }
    }
    wanted
}

/// Clause 22, and TS 24.379 9A. A user may hold the aliases that their profile lists.
fn publish_aliases(cx: &Context, caller: &Caller, mut record: Affiliations, publication: Publication) -> Refusable<()> {
    if let Some(alias) = publication.wanted.iter().flatten().find(|alias| !may_hold_alias(caller, alias)) {
        return Err(Response::refusal(403, format!("the user profile does not list functional alias {alias}")));
    }
    let client = record.client(&publication.client, caller.identity.as_ref());
    client.alias_entity_tag = publication.entity_tag;
    if let Some(mut wanted) = publication.wanted {
        wanted.sort();
        wanted.dedup();
        client.aliases = wanted;
        cx.changed(StatusChange {
            alias_p_id: publication.p_id,
            ..StatusChange::of_aliases(caller.service, &caller.user)
        });
    }
    record.save_quietly(cx);
    Ok(())
}

/// Whether every group fitted within N2.
fn publish(cx: &Context, caller: &Caller, mut record: Affiliations, publication: Publication) -> bool {
    record.client(&publication.client, caller.identity.as_ref()).entity_tag = publication.entity_tag;
    let Some(wanted) = publication.wanted else {
        record.save_quietly(cx);
        return true;
    };
    cx.changed(StatusChange { p_id: publication.p_id, ..StatusChange::of_user(caller.service, &caller.user) });
    set_groups(cx, caller, record, &publication.client, &wanted)
}

/// Makes these a client's groups, as far as N2 allows, and tells their owners. Whether all fitted.
pub(crate) fn set_groups(
    cx: &Context,
    caller: &Caller,
    mut record: Affiliations,
    client: &str,
    wanted: &[Uri],
) -> bool {
    let identity = caller.identity.as_ref();
    record.client(client, identity);
    let mut changed = record.groups_of(client);
    changed.retain(|group| !wanted.contains(group));
    for group in &changed {
        record.client(client, identity).set(cx, group, Status::Deaffiliating);
    }
    let mut all_fit = true;
    for group in wanted {
        if !n2::has_room(cx, caller, &record, client, group) {
            cx.note("8.3.2.3", format_args!("{group} is left out: it would pass <MaxAffiliationsN2>"));
            all_fit = false;
        } else if !changed.contains(group) {
            owner::note_joining(cx, &record, group);
            let entry = record.client(client, identity);
            if entry.status(group) != Some(Status::Affiliated) {
                entry.set(cx, group, Status::Affiliating);
            }
            changed.push(group.clone());
        }
    }
    record.save(cx);
    for group in &changed {
        owner::tell_from(cx, &mut record, group);
    }
    record.save(cx);
    all_fit
}
