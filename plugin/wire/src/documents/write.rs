//! Writes user profiles and group documents, for sites that have no management server.

use super::profile::{GROUP_MODES, Modes, USER_MODES};
use super::{AdHocPermission, Permission, Profile, Target};
use crate::Service;
use crate::xml::{DECLARATION, escape};
use mcx_syntax::Uri;

const POLICY: &str = "xmlns:cp=\"urn:ietf:params:xml:ns:common-policy\"";

fn leaf(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>\n", escape(text))
}

/// `tag` may have attributes. An element with no content is left out.
fn nest(tag: &str, content: impl AsRef<str>) -> String {
    let indented: String = content.as_ref().lines().map(|line| format!("  {line}\n")).collect();
    let name = tag.split(' ').next().unwrap_or_default();
    if indented.is_empty() { indented } else { format!("<{tag}>\n{indented}</{name}>\n") }
}

fn entries(list: &str, uris: &[Uri]) -> String {
    nest(list, uris.iter().map(|uri| nest("entry", leaf("uri-entry", uri.as_str()))).collect::<String>())
}

fn document(root: &str, content: String) -> String {
    DECLARATION.replace('\r', "") + &nest(root, content)
}

impl Profile {
    /// A profile that allows no action and sets no limit.
    pub fn new(service: Service, user: Uri) -> Self {
        Self {
            service,
            user,
            index: 1,
            preselected: false,
            enabled: true,
            organisation: None,
            max_affiliations: None,
            permissions: Vec::new(),
            alert_group: Target::Nobody,
            alert_user: Target::Nobody,
            emergency_group: Target::Nobody,
            emergency_user: Target::Nobody,
            peril_group: Target::Nobody,
            implicit_groups: Vec::new(),
            aliases: Vec::new(),
            own_alerts_only: false,
        }
    }

    /// The document (TS 24.484).
    pub fn to_xml(&self) -> String {
        self.to_xml_allowing(&[])
    }

    /// The same, with these permissions too.
    pub fn to_xml_allowing(&self, ad_hoc: &[AdHocPermission]) -> String {
        let service = self.service;
        let user = escape(self.user.as_str());
        let is_data = service == Service::Mcdata;
        let namespace = if service == Service::Mcptt { "mcptt".into() } else { format!("ns:{service}") };
        let root = format!(
            "{service}-user-profile xmlns=\"urn:3gpp:{namespace}:user-profile:1.0\" {POLICY} \
             XUI-URI=\"{user}\" user-profile-index=\"{}\"",
            self.index
        );
        let on_network = [
            self.max_affiliations.map(|n2| leaf("MaxAffiliationsN2", &n2.to_string())).unwrap_or_default(),
            entries("ImplicitAffiliations", &self.implicit_groups),
            nest(
                if is_data { "One-To-One-EmergencyAlert" } else { "PrivateEmergencyAlert" },
                self.entry(&self.alert_user, USER_MODES),
            ),
            nest("anyExt", entries("FunctionalAliasList", &self.aliases)),
        ];
        let content = [
            leaf("Status", &self.enabled.to_string()),
            if self.preselected { "<Pre-selected-indication/>\n".into() } else { String::new() },
            nest("Common index=\"0\"", self.common()),
            nest("OnNetwork index=\"0\"", on_network.concat()),
            nest("cp:ruleset", nest("cp:rule id=\"user\"", nest("cp:actions", self.actions(ad_hoc)))),
        ];
        document(&root, content.concat())
    }

    /// The schema wants a URI even where `entry-info` says that any target will do.
    fn entry(&self, target: &Target, (only, any): Modes) -> String {
        match target {
            Target::Nobody => String::new(),
            Target::Any => nest(&format!("entry entry-info=\"{any}\""), leaf("uri-entry", self.user.as_str())),
            Target::Only(uri) => nest(&format!("entry entry-info=\"{only}\""), leaf("uri-entry", uri.as_str())),
        }
    }

    fn common(&self) -> String {
        let title = self.service.names().title;
        let is_data = self.service == Service::Mcdata;
        let initiation = |target| nest(&format!("{title}GroupInitiation"), self.entry(target, GROUP_MODES));
        let mut recipient = self.entry(&self.emergency_user, USER_MODES);
        if !recipient.is_empty() {
            recipient = nest(
                &format!("{title}PrivateRecipient"),
                recipient + &nest("ProSeUserID-entry", leaf("User-Info-ID", "000000000000")),
            );
        }
        let group = initiation(&self.emergency_group);
        // MCData's schema wants both in each <EmergencyCall>, and the others' only one.
        let emergency = |own: &String| {
            nest("EmergencyCall", if is_data && !own.is_empty() { group.clone() + &recipient } else { own.clone() })
        };
        let calls = [
            emergency(&group),
            nest("ImminentPerilCall", initiation(&self.peril_group)),
            nest("EmergencyAlert", self.entry(&self.alert_group, GROUP_MODES)),
        ];
        let group_call = nest(&format!("{title}-group-call"), calls.concat());
        let calls = if is_data {
            nest("One-to-One-Communication", nest("anyExt", emergency(&recipient))) + &nest("anyExt", group_call)
        } else if recipient.is_empty() {
            group_call
        } else {
            nest("PrivateCall", nest("PrivateCallList index=\"0\"", "<anyExt/>") + &emergency(&recipient)) + &group_call
        };
        let organisation =
            self.organisation.as_ref().map(|name| leaf("MissionCriticalOrganization", &name.replace('\n', " ")));
        nest(&format!("{title}UserID"), leaf("uri-entry", self.user.as_str()))
            + &organisation.unwrap_or_default()
            + &calls
    }

    fn actions(&self, ad_hoc: &[AdHocPermission]) -> String {
        let is_extension = |permission: &&Permission| {
            self.service == Service::Mcdata
                && ![Permission::RaiseAlert, Permission::CancelAlert, Permission::CancelAnyAlert].contains(permission)
        };
        let has_any_user = self.service.names().has_cancel_any_user;
        let applies = |permission: &&Permission| {
            **permission != Permission::CancelAnyAlert || (has_any_user && !self.own_alerts_only)
        };
        let (extensions, direct): (Vec<_>, Vec<_>) = self.permissions.iter().filter(applies).partition(is_extension);
        let write = |all: Vec<&Permission>| all.iter().map(|one| leaf(one.element(), "true")).collect::<String>();
        let ad_hoc: String = ad_hoc.iter().map(|one| leaf(one.element(self.service), "true")).collect();
        let mut direct = write(direct);
        let mut extensions = write(extensions) + &ad_hoc;
        if self.own_alerts_only {
            let place = if has_any_user { &mut direct } else { &mut extensions };
            *place += &leaf(Permission::CancelAnyAlert.element(), "false");
        }
        direct + &nest("anyExt", extensions)
    }
}

/// A group document (TS 24.481) that allows its members alerts, emergencies and imminent peril in every service.
pub fn group_xml(id: &Uri, members: &[Uri]) -> String {
    let names = Service::ALL.map(Service::names);
    let mut actions =
        names.map(|it| [it.group_alert_action, it.group_emergency_action, it.group_peril_action]).concat();
    actions.sort_unstable();
    actions.dedup();
    let actions: String = actions.iter().map(|action| leaf(&format!("gi:{action}"), "true")).collect();
    let rule =
        nest("cp:rule id=\"members\"", nest("cp:conditions", "<is-list-member/>") + &nest("cp:actions", actions));
    let members: String =
        members.iter().map(|member| format!("<entry uri=\"{}\"/>\n", escape(member.as_str()))).collect();
    let service = nest(
        &format!("list-service uri=\"{}\"", escape(id.as_str())),
        nest("list", members) + &nest("cp:ruleset", rule),
    );
    document(
        &format!("group xmlns=\"urn:oma:xml:poc:list-service\" {POLICY} xmlns:gi=\"urn:3gpp:ns:mcpttGroupInfo:1.0\""),
        service,
    )
}
