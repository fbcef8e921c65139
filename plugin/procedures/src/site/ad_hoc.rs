//! What profiles allow with ad hoc alerts, and the document that stands in for an ad hoc group's.

use mcx_contract::site::Definition;
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::documents::{AdHocPermission, Group, Profile};
use mcx_wire::xml::{Element, Fault};

use super::{GroupDocument, Site, Sourced, define, load};

fn key(Profile { service, user, index, .. }: &Profile) -> String {
    format!("ad-hoc {service} {user} {index}")
}

/// With no user, it says that the service has some.
fn list_reader_key(service: Service, user: &str) -> String {
    format!("list-reader {service} {user}")
}

pub(super) fn define_permissions(profile: &Profile, root: &Element) -> Result<Vec<Definition>, Fault> {
    let granted = AdHocPermission::read_all(root, profile.service)?;
    let mut definitions = Vec::new();
    let subject = || format!("what {} profile {} of {} allows", profile.service, profile.index, profile.user);
    if granted.contains(&AdHocPermission::SeeParticipants) {
        let keys = ["", profile.user.as_str()].map(|user| list_reader_key(profile.service, user));
        definitions.extend(keys.map(|key| define(key, &(), subject(), root.line)));
    }
    if !granted.is_empty() {
        definitions.push(define(key(profile), &granted, subject(), root.line));
    }
    Ok(definitions)
}

impl Site<'_> {
    pub(crate) fn allows_ad_hoc(self, profile: &Profile, permission: AdHocPermission) -> bool {
        let granted = || load::<Vec<AdHocPermission>>(self.host, &key(profile));
        profile.enabled && granted().is_some_and(|granted| granted.contains(&permission))
    }

    pub(crate) fn has_list_readers(self, service: Service) -> bool {
        *self.cache.list_readers[service as usize]
            .get_or_init(|| self.host.definition(&list_reader_key(service, "")).is_some())
    }

    /// For each user, whether any of their profiles lets them be sent the lists of participants.
    pub(crate) fn may_read_lists<'u>(self, service: Service, users: impl Iterator<Item = &'u Uri>) -> Vec<bool> {
        let keys: Vec<_> = users.map(|user| list_reader_key(service, user.as_str())).collect();
        self.host.definitions(&keys).iter().map(Option::is_some).collect()
    }
}

/// For one participant's request.
pub(crate) fn document(group: &Uri, participant: &Uri) -> GroupDocument {
    Sourced::new("the ad hoc alert", Group::without_document(group.clone(), participant.clone())).into()
}
