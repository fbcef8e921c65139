//! Turns the operator's documents into state, and reviews them as a whole.

use mcx_contract::site::{Definition, Finding, Reading};
use mcx_protection::kms::Response;
use mcx_protection::spk::Spk;
use mcx_wire::Service;
use mcx_wire::documents::{Document, Group, IS_IGNORED, Permission, Profile, Protection, Target, is_recognised};
use mcx_wire::xml::{Element, Fault};

use super::protection::{define_response, define_spk, define_switches, define_user};
use super::settings::Home;
use super::{
    Remark, Site, Sourced, ad_hoc, areas, define, group_key, key_review, profiles_prefix, service_config_prefix,
    warning,
};
use crate::stored::decode;

/// What editors, `patch`, package managers and downloads add to the name of a copy.
const BACKUP_ENDINGS: [&str; 19] = [
    ".bak",
    ".backup",
    ".bkp",
    ".old",
    ".orig",
    ".rej",
    ".save",
    ".swp",
    ".tmp",
    ".part",
    ".crdownload",
    ".dpkg-old",
    ".dpkg-new",
    ".dpkg-dist",
    ".ucf-old",
    ".rpmsave",
    ".rpmnew",
    ".xml#",
    "json#",
];

/// The folder may hold a README or a GIS tool's sidecars too, but a damaged document must never be passed over.
pub(crate) fn read(name: &str, content: &[u8]) -> Reading {
    let ignored = |cause| Reading { definitions: Vec::new(), findings: vec![Finding { fault: false, line: 0, cause }] };
    if is_backup(name) {
        return ignored(format!("it is named as a backup, and {IS_IGNORED}"));
    }
    if let Some(areas) = areas::read(name, content) {
        return areas;
    }
    if !is_recognised(name, content) {
        return ignored(format!("it {IS_IGNORED}"));
    }
    let mut warnings = Vec::new();
    let read = Element::parse(content).and_then(|root| define_document(name, &root, &mut warnings));
    warnings.dedup_by(|one, other| (one.line, &one.cause) == (other.line, &other.cause));
    let finding = |fault, Fault { line, cause }| Finding { fault, line, cause };
    let mut findings: Vec<_> = warnings.into_iter().map(|warning| finding(false, warning)).collect();
    let mut definitions = Vec::new();
    match read {
        Ok(defined) => definitions = defined,
        Err(fault) => findings.push(finding(true, fault)),
    }
    Reading { definitions, findings }
}

/// A backup would define all a second time, or bring back what was removed. Its name may end in a date or a number.
fn is_backup(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let undated = name.trim_end_matches(|c: char| c.is_ascii_digit() || "-_.".contains(c));
    BACKUP_ENDINGS.iter().any(|ending| undated.ends_with(ending))
}

fn define_document(name: &str, root: &Element, warnings: &mut Vec<Fault>) -> Result<Vec<Definition>, Fault> {
    let line = root.line;
    if let Some(response) = Response::read(root, warnings) {
        return Ok(define_response(name, response?));
    } else if let Some(spk) = Spk::read(root) {
        return Ok(define_spk(&spk?, line));
    }
    Ok(match Document::read(root, warnings)? {
        Document::Profile(profile) => {
            let Profile { service, user, index, .. } = &*profile;
            let key = format!("{}{index:020}", profiles_prefix(*service, user));
            let subject = format!("{service} profile {index} of {user}");
            let own = [define(key, &Sourced::new(name, &profile), subject, line), define_user(user, line)];
            own.into_iter().chain(ad_hoc::define_permissions(&profile, root)?).collect()
        }
        Document::Groups(groups) => {
            let define = |(group, line): &(Group, u32)| {
                define(group_key(&group.id), &Sourced::new(name, group), format!("group {}", group.id), *line)
            };
            groups.iter().map(define).collect()
        }
        Document::ServiceConfig(config) => {
            let define = |service: &Service| {
                let key = service_config_prefix(*service);
                let subject = format!("the {service} service configuration");
                let switches = Protection::read(root, *service, warnings);
                [
                    define(key + &config.domain, &Sourced::new(name, &config), subject, line),
                    define_switches(*service, &config.domain, switches, line),
                ]
            };
            config.services.iter().flat_map(define).collect()
        }
        Document::Other => Vec::new(),
    })
}

pub(crate) fn review(site: Site) -> Vec<Remark> {
    let mut warnings = key_review::review(site, site.host.now() / 1000);
    warnings.extend(areas::review(site));
    for service in Service::ALL.into_iter().filter(|service| site.settings.controlling(*service).is_some()) {
        if site.service_config(service).is_none() {
            warnings.push(warning(
                None,
                format!("{service} has no service configuration document: calls carry no Resource-Priority"),
            ));
        }
    }
    for (key, bytes) in site.host.scan_definitions("profile ") {
        let Some(profile) = decode::<Sourced<Profile>>(site.host, &key, &bytes) else { continue };
        let is_missing = |group| {
            site.settings.group_home(profile.service, group).is_some_and(Home::is_here) && site.group(group).is_none()
        };
        let dedicated = if let Target::Only(group) = &profile.alert_group { Some(group) } else { None };
        for group in dedicated.into_iter().chain(&profile.implicit_groups).filter(|group| is_missing(group)) {
            warnings.push(warning(Some(&profile.file), format!("it names group {group}, which has no document")));
        }
        let aims_nowhere = profile.alert_group == Target::Nobody && profile.alert_user == Target::Nobody;
        if profile.allows(Permission::RaiseAlert) && aims_nowhere {
            warnings.push(warning(
                Some(&profile.file),
                "it allows alerts, but has no <EmergencyAlert> entry to aim them".into(),
            ));
        }
    }
    warnings
}
