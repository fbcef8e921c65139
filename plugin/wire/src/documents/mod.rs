//! The documents that management servers export, reduced to what the procedures ask of them.

mod ad_hoc;
mod group;
mod profile;
mod recognition;
mod service_config;
mod switches;
mod write;

pub use ad_hoc::AdHocPermission;
pub use group::Group;
pub use profile::{Permission, Profile, Target};
pub use recognition::is_recognised;
pub use service_config::{Priority, ServiceConfig};
pub use switches::{Protection, Switches};
pub use write::group_xml;

use crate::Service;
use crate::xml::{Element, Fault};

/// The warning about a file that is none of ours, after its subject.
pub const IS_IGNORED: &str = "is ignored: mcx reads user profiles, groups, service configurations and keys as 3GPP's XML, \
                              and areas as GeoJSON";

/// A document, known by its root element.
#[derive(Debug)]
pub enum Document {
    /// A user profile (TS 24.484).
    Profile(Box<Profile>),
    /// A group document (TS 24.481): each of its groups, and the line where it starts.
    Groups(Vec<(Group, u32)>),
    /// A service configuration (TS 24.484).
    ServiceConfig(ServiceConfig),
    /// Some other document, such as a UE configuration.
    Other,
}

impl Document {
    /// Reads a document. `warnings` gets whatever was passed over.
    pub fn read(root: &Element, warnings: &mut Vec<Fault>) -> Result<Self, Fault> {
        if let Some(service) = Service::ALL.into_iter().find(|service| root.is(&format!("{service}-user-profile"))) {
            Ok(Self::Profile(Box::new(Profile::read(service, root)?)))
        } else if root.is("group") {
            let lists = root.all(&["list-service"]);
            if lists.is_empty() {
                return Err(root.fault("has no <list-service>"));
            }
            let groups = lists.into_iter().map(|list| Ok((Group::read(list, warnings)?, list.line)));
            groups.collect::<Result<_, _>>().map(Self::Groups)
        } else if root.is("service-configuration-info") {
            ServiceConfig::read(root).map(Self::ServiceConfig)
        } else {
            warnings.push(root.fault(IS_IGNORED));
            Ok(Self::Other)
        }
    }
}

/// Whether any of these elements is true. All of them must be readable.
fn any_true(elements: Vec<&Element>) -> Result<bool, Fault> {
    elements.into_iter().try_fold(false, |any, element| Ok(element.boolean()? || any))
}
