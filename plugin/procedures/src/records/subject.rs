//! A subject's current state. Every notification is written from it at the moment of sending.

use mcx_syntax::Uri;
use mcx_wire::location::Position;
use mcx_wire::{Field, Info};
use serde::{Deserialize, Serialize};

use super::audit::Operator;
use super::criteria::Criteria;
use super::device_id::DeviceId;
use super::page;
use super::sweep::{self, Sweep};
use crate::event::subject::SubjectId;
use crate::event::{Context, Instant};
use crate::sip::location::Location;

#[derive(Serialize, Deserialize)]
pub(crate) struct Subject {
    pub(crate) id: SubjectId,
    pub(crate) is_for_group: bool,
    /// A partner controls it, and we only serve users who are told of it.
    pub(crate) is_partners: bool,
    /// How it began or was last repeated. None unless it stands.
    pub(crate) start: Option<Statement>,
    /// When it began, and at whose request.
    pub(crate) since: Instant,
    pub(crate) begun_by: Option<Uri>,
    /// How it ended. A partner's subject may have both: some users have been sent an end that others have not.
    pub(crate) end: Option<Statement>,
    /// When a partner last said that it does not stand, even if only in a receipt.
    pub(crate) last_denied: Instant,
    /// When a partner last granted it to a client of ours, which is sent no notification of its start.
    pub(crate) last_granted: Instant,
    /// When to give up on its end, and on all else that is retried only for a time.
    pub(crate) deadline: Instant,
    /// How many pages its recipients are spread over, and how many of those are stored.
    pub(crate) pages: u32,
    pub(crate) stored_pages: u32,
    /// The operator who has taken charge of an alert since it began, and when.
    pub(crate) acknowledged: Option<(Operator, Instant)>,
    pub(crate) selection: Option<Selection>,
    pub(crate) trail: Option<Trail>,
}

/// Whom an ad hoc alert reaches; or a group's alert, beside the affiliated.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Selection {
    pub(crate) criteria: Criteria,
    /// For people.
    pub(crate) reason: Option<String>,
    /// The name of the operator who raised it.
    pub(crate) operator: Option<String>,
    /// The keys under which it is watched for.
    pub(crate) watched: Vec<String>,
    pub(crate) sweep: Sweep,
}

/// The device that raised an alert, and where it was last.
#[derive(Serialize, Deserialize)]
pub(crate) struct Trail {
    /// None where it is not known. The first of the originator's devices to report is then taken for it.
    pub(crate) device: Option<DeviceId>,
    pub(crate) latest: Option<(Position, Instant)>,
}

/// What notifications say of a subject's start or of its end.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Statement {
    /// The controlling function's identity.
    pub(crate) sender: Uri,
    /// The calling user.
    pub(crate) by: Option<Uri>,
    pub(crate) time: Instant,
    /// In a cancellation that names the alert's originator.
    pub(crate) originated_by: Option<Uri>,
    pub(crate) organisation: Option<String>,
    pub(crate) alias: Option<String>,
    pub(crate) location: Option<Location>,
    /// For a group's state: the originator of the alert that the same request raised or cancelled.
    pub(crate) with_alert: Option<Uri>,
}

impl Statement {
    pub(crate) fn new(cx: &Context, sender: &Uri, by: Option<&Uri>) -> Self {
        Self {
            sender: sender.clone(),
            by: by.cloned(),
            time: cx.now,
            originated_by: None,
            organisation: None,
            alias: None,
            location: None,
            with_alert: None,
        }
    }

    /// What an info body says of the one subject that it leads with.
    pub(crate) fn read(cx: &Context, sender: &Uri, info: &Info, location: Option<Location>) -> Self {
        let uri = |field| info.uri(field).ok().flatten();
        Self {
            originated_by: uri(Field::OriginatedBy).filter(|_| info.flag(Field::Alert) == Some(false)),
            organisation: info.text(Field::Organisation).map(str::to_owned),
            alias: info.text(Field::FunctionalAlias).map(str::to_owned),
            location,
            ..Self::new(cx, sender, uri(Field::CallingUser).as_ref())
        }
    }

    /// What the same request says of a group's state. With an alert, the alert has the details.
    pub(crate) fn of_state(&self, with_alert: Option<&Uri>) -> Self {
        let location = self.location.clone().filter(|_| with_alert.is_none());
        Self { originated_by: None, organisation: None, location, with_alert: with_alert.cloned(), ..self.clone() }
    }
}

impl Subject {
    /// One that does not stand, and of which nobody has been told.
    pub(crate) fn new(cx: &Context, id: &SubjectId, is_for_group: bool, is_partners: bool) -> Self {
        Self {
            id: id.clone(),
            is_for_group,
            is_partners,
            start: None,
            since: cx.now,
            begun_by: None,
            end: None,
            last_denied: 0,
            last_granted: 0,
            deadline: retry_deadline(cx),
            pages: 1,
            stored_pages: 0,
            acknowledged: None,
            selection: None,
            trail: None,
        }
    }

    pub(crate) fn stands(&self) -> bool {
        self.start.is_some()
    }

    /// Whether the last that was heard of it is not its start.
    pub(crate) fn may_have_ended(&self) -> bool {
        self.start.as_ref().is_none_or(|start| self.is_partners && self.last_denied >= start.time)
    }

    pub(crate) fn group(&self) -> Option<&Uri> {
        self.is_for_group.then_some(&self.id.target)
    }

    pub(crate) fn criteria(&self) -> Option<&Criteria> {
        self.selection.as_ref().map(|selection| &selection.criteria)
    }

    /// An ad hoc alert with more recipients than one event should read. Its audience may be the whole site.
    pub(crate) fn is_paged(&self) -> bool {
        self.id.is_ad_hoc() && self.pages as usize * page::SIZE > sweep::STEP
    }

    /// The operator who raised it.
    pub(crate) fn operator(&self) -> Option<&str> {
        self.selection.as_ref()?.operator.as_deref()
    }

    /// None unless it has a trail.
    pub(crate) fn newest_position(&self) -> Option<Position> {
        Some(self.newest_fix()?.0)
    }

    /// The same, with its time.
    pub(crate) fn newest_fix(&self) -> Option<(Position, Instant)> {
        self.trail.as_ref()?.latest
    }

    /// The position that its start gives, and the time of that start.
    pub(crate) fn own_fix(&self) -> Option<(Position, Instant)> {
        let start = self.start.as_ref()?;
        Some((Position::from_xml(&start.location.as_ref()?.bytes)?, start.time))
    }

    /// Starts it, or repeats it with new content.
    pub(crate) fn raise(&mut self, cx: &Context, statement: Statement) {
        if !self.stands() {
            self.since = cx.now;
            self.begun_by = statement.by.clone();
            self.acknowledged = None;
        }
        self.start = Some(statement);
        if !self.is_partners {
            self.end = None;
        }
        self.deadline = retry_deadline(cx);
    }

    pub(crate) fn finish(&mut self, cx: &Context, statement: Statement) {
        self.start = None;
        self.end = Some(statement);
        self.deadline = retry_deadline(cx);
        self.trail = None;
    }

    /// An ad hoc alert is withdrawn in the name of its start.
    pub(crate) fn statement(&self, stands: bool) -> Option<&Statement> {
        if stands || (self.stands() && self.id.is_ad_hoc()) { self.start.as_ref() } else { self.end.as_ref() }
    }
}

pub(crate) fn retry_deadline(cx: &Context) -> Instant {
    cx.after_seconds(cx.site.settings.policy.cancellation_retry_seconds)
}

pub(super) const STANDING: &str = "standing";
pub(super) const ENDED: &str = "ended";

/// Ended subjects have keys of their own, so that a newcomer never reads them.
pub(super) fn keys(id: &SubjectId) -> [String; 2] {
    [id.key(STANDING), id.key(ENDED)]
}

/// `stood` is how it was stored, if it was.
pub(crate) fn save(cx: &Context, subject: &Subject, stood: Option<bool>) {
    let [standing, ended] = keys(&subject.id);
    let (key, other) = if subject.stands() { (standing, ended) } else { (ended, standing) };
    if stood == Some(!subject.stands()) {
        cx.delete(&other);
    }
    cx.put(&key, subject);
}

pub(crate) fn delete(cx: &Context, id: &SubjectId) {
    for key in keys(id) {
        cx.delete(&key);
    }
}
