//! Reads rosters of users and groups as people keep them. Start at [`Roster::read`]. With the feature `import`,
//! `import::Import` writes a roster into a site.
//!
//! Text (`delimited`) and workbooks (`workbook`) both become sheets of cells. `table` finds the headings and the rows
//! of people in a sheet, and `users` adds those rows up. Whatever is passed over or inferred on the way gets a warning,
//! and whatever is ambiguous a fault that names the option to settle it.

mod delimited;
mod headings;
#[cfg(feature = "import")]
pub mod import;
mod layout;
mod lists;
mod merged;
mod namesakes;
mod numbers;
mod ods;
mod options;
mod report;
mod rows;
mod sheet;
mod table;
mod users;
mod values;
mod workbook;

use std::collections::{BTreeMap, BTreeSet};

use mcx_syntax::Uri;

pub use headings::Column;
pub use numbers::Region;
pub use options::{Assignment, FillDown, Options, Slash};
use report::Report;

/// What a roster says.
#[derive(Debug, Default)]
pub struct Roster {
    /// By their IDs.
    pub users: BTreeMap<Uri, User>,
    /// What stops the roster from being used. Each has its row, or 0 if no one row is the cause.
    pub faults: Vec<(u32, String)>,
    /// What was passed over or inferred, likewise.
    pub warnings: Vec<(u32, String)>,
}

/// What the rows say about one user. A setting that no row gives is `None`.
#[derive(Debug, Default, PartialEq)]
pub struct User {
    /// The groups that the user is a member of.
    pub groups: BTreeSet<Uri>,
    /// The functional aliases that the user may activate.
    pub aliases: BTreeSet<Uri>,
    /// Each public identity, and the device behind it.
    pub identities: BTreeMap<Uri, Device>,
    /// Shown with the user's alerts.
    pub organisation: Option<String>,
    /// The only group that the user may alert.
    pub alert_group: Option<Uri>,
    /// Whether the user may raise alerts and make emergency calls.
    pub may_alert: Option<bool>,
    /// Whether the user may end the emergencies of others.
    pub may_cancel_others: Option<bool>,
}

/// What the rows say about one public identity.
#[derive(Debug, Default, PartialEq)]
pub struct Device {
    /// The SIP URI at which it is reached directly.
    pub contact: Option<String>,
    /// What sort of device it is.
    pub kind: Option<Kind>,
}

/// A sort of device.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// A mission-critical client, which is the default.
    Client,
    /// An ordinary SIP phone.
    Phone,
}

impl Roster {
    /// As much as can be read of a workbook or a text file. It may be used only if it has no `faults`.
    pub fn read(bytes: &[u8], options: &Options) -> Self {
        let mut report = Report::default();
        let users = match table::all(bytes, options, &mut report) {
            Ok(tables) => users::add_up(&tables, options, &mut report),
            Err(error) => {
                report.fault(report::Place::default(), error);
                BTreeMap::new()
            }
        };
        let (mut faults, warnings) = report.finish();
        if users.is_empty() && faults.is_empty() {
            faults.push((0, "it lists no user".into()));
        }
        Self { users, faults, warnings }
    }
}
