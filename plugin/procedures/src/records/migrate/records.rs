//! The old forms of the records whose types are in `records/`.

use mcx_syntax::Uri;
use postcard::{Error, Result};

use super::format_1::{RadioContent, RadioEntry};
use super::old_value::OldValue;
use crate::event::{Context, Instant};
use crate::records::affiliations::Client;
use crate::records::bindings::{Binding, Identity};
use crate::records::positions::Reload;
use crate::records::radio_queue::{Content, Entry};
use crate::records::subject::Subject;
use crate::records::{aliases, named_in};

/// Format 1 did not say whether the user had a profile, and kept no index of aliases.
pub(super) fn affiliations(cx: &Context, mut old: OldValue) -> Result<()> {
    let clients: Vec<Client> = old.take()?;
    let (service, user) = named_in(old.key).ok_or(Error::SerdeDeCustom)?;
    aliases::index(cx, service, &user, std::iter::empty(), clients.iter().flat_map(|client| &client.aliases));
    old.replace(cx, &(clients, false))
}

/// The registrations, and then the keys, were lists of their own after the bindings.
pub(super) fn bindings(cx: &Context, mut old: OldValue) -> Result<()> {
    type OldBinding = (String, Uri, Vec<Uri>, Instant, Option<u64>, Option<String>);
    let old_bindings: Vec<OldBinding> = old.take()?;
    let mut registrations = old.appended::<Vec<_>>()?.into_iter();
    let mut csks = old.appended::<Vec<_>>()?.into_iter();
    let mut bindings = Vec::new();
    for (client, identity, associated, expires, profile, entity_tag) in old_bindings {
        let registration = registrations.next().flatten();
        let csk = csks.next().flatten();
        bindings.push(Binding { client, identity, associated, expires, profile, entity_tag, registration, csk });
    }
    old.replace(cx, &bindings)
}

/// Where it was not noted whether a client has a key, it may have one.
pub(super) fn identity(cx: &Context, mut old: OldValue) -> Result<()> {
    let entry = Identity { user: old.take()?, may_have_key: old.appended::<Option<bool>>()?.unwrap_or(true) };
    old.replace(cx, &entry)
}

/// A retention that was not noted is 0. That differs from any setting, so the next reload applies the setting anew.
pub(super) fn location_settings(cx: &Context, mut old: OldValue) -> Result<()> {
    let settings = Reload { time: old.take()?, triggers: old.take()?, keep: old.appended()? };
    old.replace(cx, &settings)
}

pub(super) fn subject(cx: &Context, mut old: OldValue) -> Result<()> {
    let mut subject = Subject {
        id: old.take()?,
        is_for_group: old.take()?,
        is_partners: old.take()?,
        start: old.take()?,
        since: old.take()?,
        begun_by: old.take()?,
        end: old.take()?,
        last_denied: old.take()?,
        last_granted: 0,
        deadline: old.take()?,
        pages: old.take()?,
        stored_pages: old.take()?,
        acknowledged: old.appended()?,
        selection: old.appended()?,
        trail: old.appended()?,
    };
    // Format 2 took 0, 0 for a position.
    if let Some(trail) = &mut subject.trail {
        trail.latest = trail.latest.filter(|(position, _)| position.is_fix());
    }
    old.replace(cx, &subject)
}

/// The notifications that are still true have been rewritten with their deliveries.
pub(super) fn radio_entry(cx: &Context, mut old: OldValue) -> Result<()> {
    let RadioEntry { id, queued, user, content } = old.take()?;
    match content {
        RadioContent::Refusal { service, group, cause } => {
            old.replace(cx, &Entry { id, queued, user, content: Content::Refusal { service, group, cause } })
        }
        RadioContent::Notice { .. } => {
            cx.delete(old.key);
            Ok(())
        }
    }
}
