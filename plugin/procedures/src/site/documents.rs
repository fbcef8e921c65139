//! Turns the operator's documents into state, and reviews them as a whole.

use mcx_contract::site::{Definition, Finding, Reading};
use mcx_wire::Service;
use mcx_wire::documents::{Document, Group, Permission, Profile, Target};
use mcx_wire::xml::{Element, Fault};

use super::settings::Home;
use super::{Site, Sourced, define, group_key, profiles_prefix, service_config_prefix};
use crate::stored::decode;

pub(crate) fn read(name: &str, content: &[u8]) -> Reading {
    let mut warnings = Vec::new();
    let read = Element::parse(content).and_then(|root| Ok((Document::read(&root, &mut warnings)?, root.line)));
    let finding = |fault, Fault { line, cause }| Finding { fault, line, cause };
    let mut findings: Vec<_> = warnings.into_iter().map(|warning| finding(false, warning)).collect();
    let mut definitions = Vec::new();
    match read {
        Ok((document, line)) => definitions = define_document(name, document, line),
        Err(fault) if is_meant_as_xml(name, content) => findings.push(finding(true, fault)),
        Err(_) => findings.push(Finding { fault: false, line: 0, cause: "it is not XML; the file is ignored".into() }),
    }
    Reading { definitions, findings }
}

/// A folder of documents may hold a README too, but a damaged document must never be passed over.
fn is_meant_as_xml(name: &str, content: &[u8]) -> bool {
    let first = content.iter().find(|byte| byte.is_ascii_graphic());
    name.to_ascii_lowercase().ends_with(".xml") || first == Some(&b'<')
}

fn define_document(name: &str, document: Document, line: u32) -> Vec<Definition> {
    match document {
        Document::Profile(profile) => {
            let Profile { service, user, index, .. } = &*profile;
            let key = format!("{}{index:020}", profiles_prefix(*service, user));
            let subject = format!("{service} profile {index} of {user}");
            vec![define(key, &Sourced::new(name, &profile), subject, line)]
        }
        Document::Groups(groups) => {
            let define = |(group, line): &(Group, u32)| {
                define(group_key(&group.id), &Sourced::new(name, group), format!("group {}", group.id), *line)
            };
            groups.iter().map(define).collect()
        }
        Document::ServiceConfig(config) => {
            let define = |service: &Service| {
                let key = service_config_prefix(*service) + &config.domain;
                define(key, &Sourced::new(name, &config), format!("the {service} service configuration"), line)
            };
            config.services.iter().map(define).collect()
        }
        Document::Other => Vec::new(),
    }
}

pub(crate) fn review(site: Site) -> Vec<String> {
    let mut warnings = Vec::new();
    for service in Service::ALL.into_iter().filter(|service| site.settings.controlling(*service).is_some()) {
        if site.service_config(service).is_none() {
            warnings.push(format!("{service} has no service configuration document: calls carry no Resource-Priority"));
        }
    }
    for (key, bytes) in site.host.scan("site profile ") {
        let Some(profile) = decode::<Sourced<Profile>>(site.host, &key, &bytes) else { continue };
        let is_missing = |group| {
            site.settings.group_home(profile.service, group).is_some_and(Home::is_here) && site.group(group).is_none()
        };
        let dedicated = if let Target::Only(group) = &profile.alert_group { Some(group) } else { None };
        for group in dedicated.into_iter().chain(&profile.implicit_groups).filter(|group| is_missing(group)) {
            warnings.push(format!("{}: it names group {group}, which has no document", profile.file));
        }
        let aims_nowhere = profile.alert_group == Target::Nobody && profile.alert_user == Target::Nobody;
        if profile.allows(Permission::RaiseAlert) && aims_nowhere {
            warnings.push(format!("{}: it allows alerts, but has no <EmergencyAlert> entry to aim them", profile.file));
        }
    }
    warnings
}
