//! Writes a roster's user profiles and group documents into a folder.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use mcx_host::files::Readers;
use mcx_roster::{Roster, User};
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::documents::{AdHocPermission, Permission, Profile, Target, group_xml};
use sha2::{Digest, Sha256};

/// Marks a folder as one that an import may replace.
pub(super) const MARKER: &str = ".imported";
pub(super) const PROGRESS_STEP: usize = 5000;

/// Gives the number of groups.
pub(super) fn write(folder: &Path, roster: &Roster, services: &[Service], readers: &Readers) -> Result<usize> {
    let mut groups = BTreeMap::<&Uri, Vec<Uri>>::new();
    ["users", "groups"].iter().try_for_each(|part| readers.create_folder(&folder.join(part)))?;
    readers.write(&folder.join(MARKER), "`mcx import` replaces this folder whole.\n")?;
    for (done, (id, user)) in (1..).zip(&roster.users) {
        for &service in services {
            readers.write(
                &folder.join("users").join(file_name(id, &format!("{service}.xml"))),
                profile(service, id, user).to_xml_allowing(ad_hoc_permissions(user)),
            )?;
        }
        user.groups.iter().for_each(|group| groups.entry(group).or_default().push(id.clone()));
        if done % PROGRESS_STEP == 0 {
            eprintln!("{done} of {} users written", roster.users.len());
        }
    }
    for (id, members) in &groups {
        readers.write(&folder.join("groups").join(file_name(id, "xml")), group_xml(id, members))?;
    }
    Ok(groups.len())
}

/// Two IDs never share a name, even where letter case does not count.
pub(crate) fn file_name(id: &Uri, ending: &str) -> PathBuf {
    let name = id.as_str().strip_prefix("sip:").unwrap_or(id.as_str());
    let plain = name.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric() && !"@.-_+".contains(c), "_");
    let plain = plain[..plain.len().min(100)].trim_start_matches('.');
    let hash = if plain == name { String::new() } else { format!("-{:.12x}", Sha256::digest(id.as_str())) };
    format!("{plain}{hash}.{ending}").into()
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
