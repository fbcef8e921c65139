//! Alerts, group states and the LMR queue as format 1 had them.
//!
//! Postcard reads by position, so fields that are not needed must stay.

use mcx_syntax::Uri;
use mcx_wire::documents::Priority;
use mcx_wire::{Info, Service};
use serde::Deserialize;

use crate::event::Instant;
use crate::records::devices::Route;
use crate::sip::location::Location;

/// Under "alert SERVICE TARGET USER".
#[derive(Deserialize)]
pub(super) struct Alert {
    _service: Service,
    _target: Uri,
    pub(super) is_for_group: bool,
    _user: Uri,
    pub(super) raised: Instant,
}

/// Under "priority SERVICE GROUP".
#[derive(Deserialize)]
pub(super) struct GroupState {
    _service: Service,
    _group: Uri,
    pub(super) priority: Priority,
    _identity: Uri,
    pub(super) user: Uri,
    pub(super) since: Instant,
    pub(super) follows_peril: bool,
}

/// Under "delivery SERVICE TARGET", then "USER", "state", "USER receipt", or for a partner's "SUBJECT for USER".
#[derive(Deserialize)]
pub(super) struct Delivery {
    _service: Service,
    pub(super) notice: Notice,
    pub(super) sender: Uri,
    pub(super) raises: bool,
    pub(super) lifetime: Lifetime,
    _audited: Option<(Service, Uri, Uri)>,
    _round: u64,
    _timer: Option<Instant>,
    pub(super) recipients: Vec<Recipient>,
}

#[derive(Deserialize)]
pub(super) struct Notice {
    service: Service,
    template: String,
    _recipient_at: usize,
    pub(super) location: Option<Location>,
    _told_state: Option<(Uri, Priority)>,
}

impl Notice {
    /// Format 1 could store a body that is too deep to read back. Its fields all come before the extensions.
    pub(super) fn info(&self) -> Info {
        let service = self.service;
        let template = &self.template;
        let without_extensions = || {
            let fields = template.split("<anyExt>").next().unwrap_or_default();
            Info::parse(service, format!("{fields}</{service}-Params></{service}info>").as_bytes())
        };
        Info::parse(service, template.as_bytes()).or_else(|_| without_extensions()).unwrap_or(Info::new(service))
    }
}

#[derive(Deserialize)]
pub(super) enum Lifetime {
    /// In this group of ours, if any.
    Standing(Option<Uri>),
    /// In this group of a partner's.
    Relayed(Uri),
    Until(Instant),
}

#[derive(Deserialize)]
pub(super) struct Recipient {
    pub(super) user: Uri,
    pub(super) client: String,
    pub(super) route: Option<Route>,
    pub(super) receipt: Option<Notice>,
    pub(super) progress: Progress,
    pub(super) attempts: u32,
    pub(super) failure: Option<u16>,
    pub(super) may_show: bool,
    pub(super) is_indexed: bool,
    _owed_since: u64,
    _turned: u64,
    pub(super) open: u32,
    pub(super) contrary: u32,
    pub(super) open_until: Instant,
    pub(super) contrary_until: Instant,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
pub(super) enum Progress {
    Due(Instant),
    Queued(u64),
    Told,
    Refused,
    NotNeeded,
}

/// Under "radio ID".
#[derive(Deserialize)]
pub(super) struct RadioEntry {
    pub(super) id: u64,
    pub(super) queued: Instant,
    pub(super) user: Uri,
    pub(super) content: RadioContent,
}

#[derive(Deserialize)]
pub(super) enum RadioContent {
    Notice { _notice: Box<Notice>, _delivery: String, _number: u64 },
    Refusal { service: Service, group: Uri, cause: String },
}
