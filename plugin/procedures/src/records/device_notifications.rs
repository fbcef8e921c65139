//! What one device alone is told: its location configuration, its areas, and the news of an ad hoc alert that is not
//! the alert itself. As with a subject, only the newest state is kept, and each MESSAGE is written from that when it leaves.

use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::location::Triggers;
use serde::{Deserialize, Serialize};

use super::device_id::DeviceId;
use super::devices::{Device, Reach, bucket};
use super::recipient::{Interest, Progress, Recipient};
use crate::event::change::Change;
use crate::event::subject::SubjectId;
use crate::event::{Context, Instant};

pub(crate) const KIND: &str = "briefings";
/// Beyond this many for one user, the oldest go.
const MOST: usize = 500;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Topic {
    Configuration,
    /// Its notification names no area, so all emergency alert areas are one topic.
    AlertArea,
    GroupArea(Uri),
    Participants(SubjectId),
    /// The response to a change of an alert's criteria.
    Criteria(SubjectId),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct DeviceNotification {
    pub(crate) topic: Topic,
    pub(crate) device: DeviceId,
    pub(crate) recipient: Recipient,
    /// The topic's areas that the device is in.
    pub(crate) areas: Vec<String>,
    /// What the latest configuration asked for.
    pub(crate) triggers: Option<Triggers>,
}

/// Those of one user's devices.
pub(crate) struct DeviceNotifications {
    pub(crate) service: Service,
    pub(crate) user: Uri,
    pub(crate) all: Vec<DeviceNotification>,
    /// As the host has it.
    pub(crate) timer: Option<Instant>,
}

impl Topic {
    pub(crate) fn is_area(&self) -> bool {
        matches!(self, Self::AlertArea | Self::GroupArea(_))
    }
}

impl DeviceNotification {
    /// For an area, `is_inside` is what it is to be told. The other topics have no opposite.
    pub(crate) fn mark_pending(&mut self, is_inside: bool) {
        self.recipient.interest = if is_inside { Interest::Member } else { Interest::Ended };
        self.recipient.note_state(is_inside);
        self.recipient.mark_pending();
    }

    /// Only an area's two states can be told from each other, so any other topic waits until its last MESSAGE has ended.
    pub(crate) fn due(&self) -> Option<Instant> {
        self.recipient.due().filter(|_| self.topic.is_area() || !self.recipient.awaits_answer())
    }

    fn is_needed(&self) -> bool {
        let is_lasting = match self.topic {
            Topic::Configuration => self.triggers.is_some(),
            Topic::AlertArea | Topic::GroupArea(_) => {
                self.recipient.is_in_audience() || self.recipient.progress == Progress::AwaitingReturn
            }
            Topic::Participants(_) | Topic::Criteria(_) => false,
        };
        is_lasting || self.recipient.due().is_some() || !self.recipient.open.is_empty()
    }
}

impl DeviceNotifications {
    pub(crate) fn load(cx: &Context, service: Service, user: &Uri) -> Self {
        let mut notifications = Self { service, user: user.clone(), all: Vec::new(), timer: None };
        (notifications.timer, notifications.all) = cx.get(&notifications.key()).unwrap_or_default();
        notifications
    }

    pub(crate) fn all_users(cx: &Context) -> Vec<(Service, Uri)> {
        cx.keys(&format!("{KIND} ")).iter().filter_map(|key| super::named_in(key)).collect()
    }

    pub(crate) fn key(&self) -> String {
        format!("{KIND} {} {}", self.service, self.user)
    }

    /// Made if need be. Nothing is pending for a new one.
    pub(crate) fn of(&mut self, device: &DeviceId, topic: Topic) -> &mut DeviceNotification {
        let known = self.all.iter().position(|it| it.topic == topic && it.device.is_same(device));
        let index = known.unwrap_or(self.all.len());
        if known.is_none() {
            let unlocated = Device {
                bucket: bucket(&self.user),
                user: self.user.clone(),
                client: device.client.clone(),
                route: None,
                reach: Reach::Unbound,
                key: Default::default(),
            };
            let recipient = Recipient::new(unlocated, Interest::EndOnly);
            self.all.push(DeviceNotification {
                topic,
                device: device.clone(),
                recipient,
                areas: Vec::new(),
                triggers: None,
            });
        }
        self.all[index].device = device.clone();
        &mut self.all[index]
    }

    /// What is due goes by the record's timer.
    pub(crate) fn save(&mut self, cx: &Context) {
        self.all.retain(DeviceNotification::is_needed);
        self.all.drain(..self.all.len().saturating_sub(MOST));
        let next = |it: &DeviceNotification| it.recipient.open.iter().map(|open| open.until).chain(it.due()).min();
        let timer = self.all.iter().filter_map(next).min().map(|due| due.max(cx.now));
        if std::mem::replace(&mut self.timer, timer) != timer {
            cx.set_timer(&self.key(), timer);
        }
        if self.all.is_empty() { cx.delete(&self.key()) } else { cx.put(&self.key(), &(self.timer, &self.all)) }
    }

    /// What is due goes when the procedure has ended.
    pub(crate) fn save_and_send(mut self, cx: &Context) {
        self.save(cx);
        cx.changed(Change::DeviceNotificationDue { service: self.service, user: self.user });
    }
}
