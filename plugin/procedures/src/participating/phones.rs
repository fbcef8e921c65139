//! Ordinary SIP phones. They cannot affiliate, so we keep each affiliated to all of its user's groups.

use std::collections::{BTreeMap, BTreeSet};

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use super::publish::set_groups;
use crate::event::Context;
use crate::records::affiliations::{Affiliations, phone_client};
use crate::records::users;
use crate::site::settings::Home;
use crate::trust::Caller;

/// The key of the record of all phones, and of its timer.
pub(crate) const KIND: &str = "phones";
/// A partner may be down, or may drop an affiliation, and no phone would ask again.
const PARTNER_RETRY_SECONDS: u64 = 60;

#[derive(Serialize, Deserialize)]
struct Phone {
    service: Service,
    user: Uri,
    identity: Uri,
    groups: BTreeSet<Uri>,
}

impl Phone {
    fn affiliate(&self, cx: &Context) {
        let record = Affiliations::load(cx, self.service, &self.user);
        let client = phone_client(&self.identity);
        if BTreeSet::from_iter(record.groups_of(&client)) != self.groups {
            let caller = Caller::reported(cx, self.service, self.user.clone());
            let caller = Caller { identity: Some(self.identity.clone()), ..caller };
            set_groups(cx, &caller, record, &client, &Vec::from_iter(self.groups.iter().cloned()));
        }
    }

    fn has_partners_group(&self, cx: &Context) -> bool {
        self.groups.iter().any(|group| cx.site.settings.partner_controls(self.service, group))
    }
}

/// After a change of the site.
pub(crate) fn review(cx: &Context) {
    let before = cx.get::<Vec<Phone>>(KIND).unwrap_or_default();
    let now = configured(cx);
    if before.is_empty() && now.is_empty() {
        return;
    }
    let staying: BTreeSet<_> = now.iter().map(|phone| (phone.service, &phone.user, &phone.identity)).collect();
    for phone in before.into_iter().filter(|it| !staying.contains(&(it.service, &it.user, &it.identity))) {
        Phone { groups: BTreeSet::new(), ..phone }.affiliate(cx);
    }
    for phone in &now {
        phone.affiliate(cx);
    }
    cx.put(KIND, &now);
    let needs_timer = now.iter().any(|phone| phone.has_partners_group(cx));
    cx.set_timer(KIND, needs_timer.then(|| cx.after_seconds(PARTNER_RETRY_SECONDS)));
}

pub(crate) fn on_timer(cx: &Context) {
    let phones = cx.get::<Vec<Phone>>(KIND).unwrap_or_else(|| configured(cx));
    for phone in phones.iter().filter(|phone| phone.has_partners_group(cx)) {
        phone.affiliate(cx);
    }
    cx.set_timer(KIND, Some(cx.after_seconds(PARTNER_RETRY_SECONDS)));
}

/// A user's groups are those whose documents list them, and the partners' that their profile affiliates implicitly.
fn configured(cx: &Context) -> Vec<Phone> {
    let site = cx.site;
    let settings = cx.site.settings;
    let mut groups = BTreeMap::<Service, BTreeMap<&Uri, BTreeSet<Uri>>>::new();
    for (service, user) in Service::ALL.into_iter().flat_map(|it| site.phones().values().map(move |user| (it, user))) {
        if matches!(settings.user_home(service, user), Some(Home::Local(_))) && !users::is_barred(cx, service, user) {
            let implicit = site.profile(service, user, None).map(|it| it.implicit_groups.clone()).unwrap_or_default();
            let partners = implicit.into_iter().filter(|group| settings.partner_controls(service, group));
            groups.entry(service).or_default().insert(user, partners.collect());
        }
    }
    if groups.is_empty() {
        return Vec::new();
    }
    for group in site.all_groups() {
        for (service, users) in groups.iter_mut().filter(|(it, _)| settings.group_home(**it, &group.id).is_some()) {
            for member in group.members(*service) {
                if let Some(groups) = users.get_mut(member) {
                    groups.insert(group.id.clone());
                }
            }
        }
    }
    let mut phones = Vec::new();
    for (&service, users) in &groups {
        phones.extend(site.phones().iter().filter_map(|(identity, user)| {
            Some(Phone { service, user: user.clone(), identity: identity.clone(), groups: users.get(user)?.clone() })
        }));
    }
    phones
}
