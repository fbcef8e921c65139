//! Who may do what (6.3.7.2), from the user profile and the group document.

use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::documents::{self, AdHocPermission, Permission, Priority};

use super::request::{ServiceRequest, Target};
use crate::event::Context;
use crate::event::subject::is_ad_hoc_group;
use crate::site::{GroupDocument, UserProfile};

/// One user's standing under one clause. Each check notes the document and the element that decided it.
pub(crate) struct Authority<'a> {
    pub(crate) cx: &'a Context<'a>,
    pub(crate) service: Service,
    pub(crate) user: &'a Uri,
    pub(crate) profile: Option<&'a UserProfile>,
}

impl Authority<'_> {
    /// 6.3.7.2.1, for a group and for a user.
    pub(crate) fn may_raise_alert(&self, target: &Target) -> bool {
        const CLAUSE: &str = "6.3.7.2.1";
        self.has(CLAUSE, Permission::RaiseAlert)
            && match target {
                Target::Group(group) => {
                    self.aims(CLAUSE, "EmergencyAlert", |profile| &profile.alert_group, &group.id)
                        && self.group_allows(CLAUSE, group, self.service.names().group_alert_action)
                }
                Target::User(user) => self.aims(CLAUSE, "one-to-one alert", |profile| &profile.alert_user, user),
            }
    }

    /// 6.3.7.2.2. Another's alert may be cancelled only by someone whom it was aimed at.
    pub(crate) fn may_cancel_alert(&self, originator: &Uri, target: &Target) -> bool {
        const CLAUSE: &str = "6.3.7.2.2";
        let may_cancel_others = || {
            !self.is_limited_to_own_alerts(CLAUSE)
                && (!self.service.names().has_cancel_any_user || self.has(CLAUSE, Permission::CancelAnyAlert))
                && match target {
                    Target::Group(group) => self.is_member(CLAUSE, group),
                    Target::User(user) => user == self.user,
                }
        };
        self.has(CLAUSE, Permission::CancelAlert) && (originator == self.user || may_cancel_others())
    }

    /// Whether the profile says outright that the user may not cancel another's alert. That holds in every service.
    pub(crate) fn is_limited_to_own_alerts(&self, clause: &str) -> bool {
        let Some(profile) = self.profile.filter(|profile| profile.own_alerts_only) else { return false };
        self.cx.note(clause, format_args!("{}: <{}> is false", profile.file, Permission::CancelAnyAlert.element()));
        true
    }

    /// 6.3.7.2.6. `target` is None for a group whose document only its owner has.
    pub(crate) fn may_start_emergency(&self, id: &Uri, target: Option<&Target>) -> bool {
        const CLAUSE: &str = "6.3.7.2.6";
        if is_ad_hoc_group(id) && target.is_some() {
            return self.profile.is_some_and(|profile| self.cx.site.allows_ad_hoc(profile, AdHocPermission::Call));
        }
        if let Some(Target::User(user)) = target {
            return self.has(CLAUSE, Permission::PrivateEmergency)
                && self.aims(CLAUSE, "private EmergencyCall", |profile| &profile.emergency_user, user);
        }
        self.has(CLAUSE, Permission::GroupEmergency)
            && self.aims(CLAUSE, "EmergencyCall", |profile| &profile.emergency_group, id)
            && self.document_allows(CLAUSE, target, self.service.names().group_emergency_action)
    }

    /// 6.3.7.2.4. Imminent peril is only for groups.
    pub(crate) fn may_start_peril(&self, id: &Uri, target: Option<&Target>) -> bool {
        const CLAUSE: &str = "6.3.7.2.4";
        // The entry only narrows the permission: a profile may have none.
        let has_entry = self.profile.is_some_and(|profile| profile.peril_group != documents::Target::Nobody);
        !matches!(target, Some(Target::User(_)))
            && self.has(CLAUSE, Permission::ImminentPeril)
            && (!has_entry || self.aims(CLAUSE, "ImminentPerilCall", |profile| &profile.peril_group, id))
            && self.document_allows(CLAUSE, target, self.service.names().group_peril_action)
    }

    /// 6.3.7.2.3 and 6.3.7.2.5.
    pub(crate) fn may_end(&self, state: Priority, target: &Target) -> bool {
        match (state, target) {
            (_, Target::User(_)) => self.has("6.3.7.2.3", Permission::CancelPrivateEmergency),
            (Priority::Emergency, Target::Group(group)) => {
                self.has("6.3.7.2.3", Permission::CancelGroupEmergency) && self.is_member("6.3.7.2.3", group)
            }
            (_, Target::Group(group)) => {
                self.has("6.3.7.2.5", Permission::CancelImminentPeril) && self.is_member("6.3.7.2.5", group)
            }
        }
    }

    fn document_allows(&self, clause: &str, target: Option<&Target>, action: &str) -> bool {
        if let Some(Target::Group(group)) = target { self.group_allows(clause, group, action) } else { true }
    }

    pub(crate) fn is_member(&self, clause: &str, group: &GroupDocument) -> bool {
        let found = group.has_member(self.service, self.user);
        let has = if found { "has" } else { "has no" };
        self.cx.note(clause, format_args!("{}: <list> {has} <entry> for {}", group.file, self.user));
        found
    }

    fn has(&self, clause: &str, permission: Permission) -> bool {
        let Some(profile) = self.profile else {
            self.cx.note(clause, format_args!("{} has no {} user profile", self.user, self.service));
            return false;
        };
        let allowed = profile.allows(permission);
        let (element, value) = if profile.enabled { (permission.element(), allowed) } else { ("Status", false) };
        self.cx.note(clause, format_args!("{}: <{element}> is {}", profile.file, shown(value)));
        allowed
    }

    fn aims(&self, clause: &str, entry: &str, target: fn(&documents::Profile) -> &documents::Target, id: &Uri) -> bool {
        self.profile.is_some_and(|profile| {
            let file = &profile.file;
            match target(profile) {
                documents::Target::Nobody => self.cx.note(clause, format_args!("{file}: it has no {entry} <entry>")),
                documents::Target::Any => {
                    self.cx.note(clause, format_args!("{file}: the {entry} <entry> allows any target"))
                }
                documents::Target::Only(only) => {
                    self.cx.note(clause, format_args!("{file}: the {entry} <entry> allows only {only}"));
                }
            }
            target(profile).includes(id)
        })
    }

    fn group_allows(&self, clause: &str, group: &GroupDocument, action: &str) -> bool {
        let allowed = group.allows(self.user, action);
        let (element, value) = if group.disabled { ("on-network-disabled", true) } else { (action, allowed) };
        self.cx.note(clause, format_args!("{}: <{element}> is {}", group.file, shown(value)));
        allowed
    }
}

fn shown(value: bool) -> &'static str {
    if value { "true" } else { "false or absent" }
}

impl ServiceRequest {
    pub(crate) fn authority<'a>(&'a self, cx: &'a Context<'a>) -> Authority<'a> {
        Authority { cx, service: self.service(), user: &self.caller, profile: self.profile.as_ref() }
    }
}
