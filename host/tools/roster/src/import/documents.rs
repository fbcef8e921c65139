//! Writes a roster's user profiles and group documents into a folder.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use mcx_host::files::Readers;
use mcx_site::file_name;
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::documents::{AdHocPermission, Permission, Profile, Target, group_xml};

use crate::{Roster, User};

/// Marks a folder as one that an import may replace.
pub(super) const MARKER: &str = ".imported";
pub(super) const PROGRESS_STEP: usize = 5000;

/// Gives the number of groups.
pub(super) fn write(
    folder: &Path,
    roster: &Roster,
    services: &[Service],
    readers: &Readers,
    progress: fn(&str),
) -> Result<usize> {
    let mut groups = BTreeMap::<&Uri, Vec<Uri>>::new();
    readers.create_folder(&folder.join("users"))?;
    readers.create_folder(&folder.join("groups"))?;
    readers.write(&folder.join(MARKER), "`mcx import` replaces this folder whole.\n")?;
    for (done, (id, user)) in (1..).zip(&roster.users) {
        for &service in services {
            readers.write(
                &folder.join("users").join(file_name(id, &format!("{service}.xml"))),
                profile(service, id, user).to_xml_allowing(ad_hoc_permissions(user)),
            )?;
        }
        for group in &user.groups {
            groups.entry(group).or_default().push(id.clone());
        }
        if done % PROGRESS_STEP == 0 {
            progress(&format!("{done} of {} users written", roster.users.len()));
        }
    }
    for (id, members) in &groups {
        readers.write(&folder.join("groups").join(file_name(id, "xml")), group_xml(id, members))?;
    }
    Ok(groups.len())
}

/// Each participant who may have the lists is sent them at each change, so they are for those who are in charge.
fn ad_hoc_permissions(user: &User) -> &'static [AdHocPermission] {
    use AdHocPermission::{Call, Cancel, Raise, SeeParticipants};
    match (user.may_alert != Some(false), user.may_cancel_others == Some(true)) {
        (true, true) => &[Raise, Cancel, SeeParticipants, Call],
        (true, false) => &[Raise, Cancel, Call],
        (false, true) => &[Cancel, SeeParticipants],
        (false, false) => &[],
    }
}

fn profile(service: Service, id: &Uri, user: &User) -> Profile {
    let may_cancel_others = user.may_cancel_others.unwrap_or(false);
    let is_granted = |permission: &Permission| match permission {
        Permission::CancelAnyAlert | Permission::CancelGroupEmergency | Permission::CancelImminentPeril => {
            may_cancel_others
        }
        Permission::CancelAlert | Permission::CancelPrivateEmergency => {
            may_cancel_others || user.may_alert != Some(false)
        }
        _ => user.may_alert != Some(false),
    };
    Profile {
        organisation: user.organisation.clone(),
        permissions: Permission::ALL.into_iter().filter(is_granted).collect(),
        alert_group: user.alert_group.clone().map_or(Target::Any, Target::Only),
        alert_user: Target::Any,
        emergency_group: Target::Any,
        emergency_user: Target::Any,
        peril_group: Target::Any,
        aliases: user.aliases.iter().cloned().collect(),
        own_alerts_only: !may_cancel_others,
        ..Profile::new(service, id.clone())
    }
}
