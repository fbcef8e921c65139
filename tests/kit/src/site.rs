//! A site made for one test.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use mcx_syntax::Uri;
use mcx_wire::documents::group_xml;

use crate::{Device, Permission, Profile, Service, Target, id};

/// mcx writes SDP for this address itself, so a test's group calls are answered. Nothing is sent there.
const MEDIA: &str = "[media]\naddress = \"127.0.0.1:9\"\n";

/// A configuration and its documents, in a temporary folder.
pub struct Site {
    pub(crate) folder: Arc<tempfile::TempDir>,
}

fn uri(name: &str) -> Uri {
    Uri::parse(&id(name)).expect("a test names a URI")
}

/// The profile of a user who may do everything.
pub fn permissive_profile(service: Service, name: &str) -> Profile {
    Profile {
        organisation: Some("City Fire".into()),
        permissions: Permission::ALL.into(),
        alert_group: Target::Any,
        alert_user: Target::Any,
        emergency_group: Target::Any,
        emergency_user: Target::Any,
        peril_group: Target::Any,
        ..Profile::new(service, uri(name))
    }
}

impl Default for Site {
    fn default() -> Self {
        Self::new()
    }
}

impl Site {
    /// A site of `mc.example` with every service on, a stand-in for a media server, and no users.
    pub fn new() -> Self {
        Self::of_domain("mc.example")
    }

    /// The same for another domain. Its functions are `sip:SERVICE-pf@DOMAIN` and `sip:SERVICE-cf@DOMAIN`.
    pub fn of_domain(domain: &str) -> Self {
        let site = Self { folder: tempfile::tempdir().expect("a temporary folder").into() };
        std::fs::create_dir(site.path("documents")).expect("a writable folder");
        let table =
            |it| format!("[{it}]\nparticipating = \"sip:{it}-pf@{domain}\"\ncontrolling = \"sip:{it}-cf@{domain}\"\n");
        site.file("mcx.toml", Service::ALL.map(table).concat() + MEDIA)
    }

    /// Takes the stand-in for a media server away, which leaves the site as it is by default.
    #[must_use]
    pub fn without_media(self) -> Self {
        let text = self.read("mcx.toml").replace(MEDIA, "");
        self.file("mcx.toml", text)
    }

    /// A path in its folder.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Its configuration file.
    pub fn config(&self) -> PathBuf {
        self.path("mcx.toml")
    }

    /// Writes a file.
    #[must_use]
    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(name, content);
        self
    }

    /// Writes a file, perhaps while the site runs.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        path.parent()
            .map(std::fs::create_dir_all)
            .transpose()
            .and_then(|_| std::fs::write(path, content))
            .expect("a writable folder");
    }

    /// A file's text.
    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).expect("the file is text")
    }

    /// Replaces text that a file must hold.
    pub fn edit(&self, name: &str, old: &str, new: &str) {
        let text = self.read(name);
        assert!(text.contains(old), "{name} does not hold {old:?}");
        self.write(name, text.replace(old, new));
    }

    /// Adds tables to the configuration. A `[media]` among them replaces the stand-in.
    #[must_use]
    pub fn settings(self, tables: &str) -> Self {
        let site = if tables.contains("[media]") { self.without_media() } else { self };
        let text = format!("{}\n{tables}\n", site.read("mcx.toml"));
        site.file("mcx.toml", text)
    }

    /// Adds a partner whose functions are named as those of [`Site::of_domain`], and whose core is `ims.DOMAIN`.
    #[must_use]
    pub fn partner(self, domain: &str) -> Self {
        let roles = |it| {
            format!("{it} = {{ participating = \"sip:{it}-pf@{domain}\", controlling = \"sip:{it}-cf@{domain}\" }}\n")
        };
        let roles = Service::ALL.map(roles).concat();
        self.settings(&format!(
            "[[partner]]\ndomain = \"{domain}\"\nasserted = [\"{domain}\", \"ims.{domain}\"]\n{roles}"
        ))
    }

    /// Adds a user who may do everything, bound to the identity of [`Device::named`].
    #[must_use]
    pub fn user(self, name: &str) -> Self {
        self.user_with(name, |_| {})
    }

    /// The same, with changed profiles.
    #[must_use]
    pub fn user_with(self, name: &str, change: impl Fn(&mut Profile)) -> Self {
        let Device { user, identity, .. } = Device::named(Service::Mcptt, name);
        self.profiles(name, change).settings(&format!("[[binding]]\nuser = \"{user}\"\nidentity = \"{identity}\""))
    }

    /// Adds a profile for each service, as `documents/NAME-SERVICE-INDEX.xml`, and no binding.
    #[must_use]
    pub fn profiles(self, name: &str, change: impl Fn(&mut Profile)) -> Self {
        for service in Service::ALL {
            let mut profile = permissive_profile(service, name);
            change(&mut profile);
            self.write(&format!("documents/{name}-{service}-{}.xml", profile.index), profile.to_xml());
        }
        self
    }

    /// Adds a service configuration document with these Resource-Priority values: normal, imminent peril, emergency.
    #[must_use]
    pub fn priorities(self, namespace: &str, values: [u8; 3]) -> Self {
        let element = |(name, value)| {
            format!(
                "<{name}-resource-priority><resource-priority-namespace>{namespace}</resource-priority-namespace>\
<resource-priority-priority>{value}</resource-priority-priority></{name}-resource-priority>"
            )
        };
        let elements: String = ["normal", "imminent-peril", "emergency"].into_iter().zip(values).map(element).collect();
        let params = format!(
            "<service-configuration-params><on-network><anyExt>{elements}</anyExt></on-network></service-configuration-params>"
        );
        self.file("documents/service.xml", format!("<service-configuration-info>{params}</service-configuration-info>"))
    }

    /// Adds a group that allows everything, as `documents/NAME.xml`.
    #[must_use]
    pub fn group(self, name: &str, members: &[&str]) -> Self {
        let members: Vec<_> = members.iter().map(|member| uri(member)).collect();
        self.file(&format!("documents/{name}.xml"), group_xml(&uri(name), &members))
    }
}
