//! What one roster has in a site, and how that differs from what it would have.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use mcx_host::Config;
use mcx_syntax::Uri;
use mcx_syntax::text::Lines;
use mcx_wire::Service;
use mcx_wire::documents::{Document, Permission, Profile, Target};
use mcx_wire::xml::Element;
use sha2::{Digest, Sha256};

use super::bindings;

/// One thing that an import would change.
pub struct Change {
    /// "add", "change" or "remove".
    pub verb: &'static str,
    /// "user", "group", "membership", "binding" or "file".
    pub noun: &'static str,
    /// Which one.
    pub name: String,
    /// The settings that are worth showing, in words.
    pub details: Vec<String>,
}

/// The settings of one thing that are not the default, by the names of the roster's columns.
type Settings = BTreeMap<&'static str, String>;

#[derive(Default, PartialEq)]
struct Entry {
    settings: Settings,
    /// Of its documents, so that an edit by hand shows even where no column covers it.
    digests: BTreeSet<[u8; 32]>,
}

/// Each by the words that name it in the output.
type Entries = BTreeMap<String, Entry>;

#[derive(Default)]
pub(super) struct Contents {
    users: Entries,
    groups: Entries,
    memberships: Entries,
    bindings: Entries,
    /// Files that are neither a profile nor a group, which an import removes with the folder.
    files: Entries,
}

impl Contents {
    /// `settings` is the text of `config`, and `name` the roster's.
    pub(super) fn read(folder: &Path, config: &Config, settings: &str, name: &str) -> Self {
        let mut contents = Self::default();
        let files = walkdir::WalkDir::new(folder).sort_by_file_name().into_iter().flatten();
        for file in files.filter(|file| !file.file_type().is_dir() && file.file_name() != super::documents::MARKER) {
            if contents.add_document(file.path()).is_none() {
                let name = file.path().strip_prefix(folder).unwrap_or(file.path());
                contents.files.entry(name.display().to_string()).or_default();
            }
        }
        let lines = Lines::new(settings);
        let block = bindings::find_block(settings, name).unwrap_or_default();
        let block = lines.at(block.start)..lines.at(block.end);
        for table in config.bindings().iter().filter(|table| block.contains(&table.line)) {
            let [user, identity] = ["user", "identity"].map(|key| table.text(key).unwrap_or_default());
            let stated = ["contact", "kind"].into_iter().filter_map(|key| Some((key, table.text(key)?.into())));
            contents.bindings.entry(format!("{user} at {identity}")).or_default().settings = stated.collect();
        }
        contents
    }

    fn add_document(&mut self, path: &Path) -> Option<()> {
        let bytes = std::fs::read(path).ok()?;
        match Document::read(&Element::parse(&bytes).ok()?, &mut Vec::new()).ok()? {
            Document::Profile(profile) => {
                let user = self.users.entry(profile.user.to_string()).or_default();
                user.settings.extend(settings_of(&profile));
                user.digests.insert(Sha256::digest(&bytes).into());
            }
            Document::Groups(groups) => {
                for (group, _) in groups {
                    let members: BTreeSet<_> = Service::ALL.iter().flat_map(|it| group.members(*it)).collect();
                    for member in members {
                        self.memberships.entry(format!("{member} in {}", group.id)).or_default();
                    }
                    // Its members have lines of their own, so only the rest of the document counts here.
                    let lines =
                        bytes.split(|byte| *byte == b'\n').filter(|line| !line.trim_ascii().starts_with(b"<entry "));
                    let digest = lines.fold(Sha256::new(), Digest::chain_update).finalize();
                    self.groups.entry(group.id.to_string()).or_default().digests.insert(digest.into());
                }
            }
            Document::ServiceConfig(_) | Document::Other => return None,
        }
        Some(())
    }

    pub(super) fn changes_to(&self, after: &Self) -> Vec<Change> {
        let mut changes = Vec::new();
        for (noun, old, new) in [
            ("user", &self.users, &after.users),
            ("group", &self.groups, &after.groups),
            ("membership", &self.memberships, &after.memberships),
            ("binding", &self.bindings, &after.bindings),
            ("file", &self.files, &after.files),
        ] {
            for name in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
                if let Some((verb, details)) = difference(old.get(name), new.get(name)) {
                    changes.push(Change { verb, noun, name: name.clone(), details });
                }
            }
        }
        changes
    }
}

/// The verb, and the settings that are worth showing.
fn difference(old: Option<&Entry>, new: Option<&Entry>) -> Option<(&'static str, Vec<String>)> {
    match (old, new) {
        (None, Some(new)) => {
            Some(("add", new.settings.iter().map(|(key, value)| format!("{key} {value:?}")).collect()))
        }
        (Some(_), None) => Some(("remove", Vec::new())),
        (Some(old), Some(new)) if old != new => {
            let shown =
                |entry: &Entry, key| entry.settings.get(key).map_or("the default".into(), |it| format!("{it:?}"));
            let keys: BTreeSet<_> = old.settings.keys().chain(new.settings.keys()).collect();
            let changed = keys.into_iter().filter(|key| old.settings.get(*key) != new.settings.get(*key));
            let mut details: Vec<_> =
                changed.map(|key| format!("{key} from {} to {}", shown(old, key), shown(new, key))).collect();
            if details.is_empty() {
                details.push("its documents differ in what no column sets, and are written anew".into());
            }
            Some(("change", details))
        }
        _ => None,
    }
}

fn settings_of(profile: &Profile) -> Settings {
    let aliases: Vec<_> = profile.aliases.iter().map(Uri::as_str).collect();
    let settings = [
        ("organisation", profile.organisation.clone().filter(|name| !name.is_empty())),
        ("aliases", (!aliases.is_empty()).then(|| aliases.join(" "))),
        ("alert-group", if let Target::Only(group) = &profile.alert_group { Some(group.to_string()) } else { None }),
        ("may-alert", (!profile.allows(Permission::RaiseAlert)).then(|| "no".into())),
        ("may-cancel-others", profile.allows(Permission::CancelGroupEmergency).then(|| "yes".into())),
    ];
    settings.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}
