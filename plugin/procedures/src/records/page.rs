//! A subject's recipients, stored in pages of a bounded size.
//!
//! A user's recipients are all on one page, so a device's event reads and writes that page alone, whatever the size
//! of the group. A fan-out writes one record for each page, and not one for each device.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use super::devices::bucket;
use super::radio_queue;
use super::recipient::{Progress, Recipient};
use crate::event::subject::SubjectId;
use crate::event::{Context, Instant};
use crate::stored::{decode, encode_in, key_of};

pub(crate) const KIND: &str = "recipients";
/// How many recipients a page is meant for. The pages are split when one has twice as many.
pub(crate) const SIZE: usize = 128;
/// The same, in a group that one page does not hold. A member's return rewrites a page of each alert that stands.
pub(crate) const SIZE_IN_LARGE_GROUP: usize = 32;
/// Of a stored recipient whose client ID is a UUID.
const USUAL_BYTES: usize = 128;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Page {
    /// How many pages the subject has, in case its own record is damaged.
    of: u32,
    timer: Option<Instant>,
    /// By bucket, and each user's together.
    pub(crate) recipients: Vec<Recipient>,
    /// As it was read, so that a page that has not changed is not written.
    #[serde(skip)]
    stored: Option<Vec<u8>>,
}

/// The records that point at pages: whom a return should find there, and what is in the LMR queue for them.
#[derive(Default)]
pub(crate) struct Indexes {
    lagging: BTreeSet<Uri>,
    /// With what each entry says of the subject, unless it is a receipt.
    queued: BTreeMap<u64, Option<bool>>,
}

pub(crate) fn key(id: &SubjectId, number: u32) -> String {
    key_of(&[&id.key(KIND), &number.to_string()])
}

pub(crate) fn number_of(bucket: u16, pages: u32) -> u32 {
    (u32::from(bucket) * pages) >> 16
}

/// Of the keys that list the subjects on which a user lags. Each goes on with a subject's ID.
pub(super) fn lagging_prefix(service: Service, user: &Uri) -> String {
    key_of(&["owed", service.as_str(), user.as_str(), "subject", ""])
}

/// How many pages a subject has, and how many of them are stored.
pub(super) fn count(cx: &Context, id: &SubjectId) -> (u32, u32) {
    let pages = cx.scan::<Page>(&format!("{KIND} {id} "));
    (pages.first().map_or(1, |page| page.of), pages.len() as u32)
}

impl Page {
    pub(crate) fn load(cx: &Context, id: &SubjectId, number: u32) -> Self {
        let key = key(id, number);
        let read = |bytes: Vec<u8>| {
            let kept = cx.site.decoded().take(&key).and_then(|kept| Rc::into_inner(kept.downcast::<Self>().ok()?));
            let kept = kept.filter(|kept| kept.stored.as_ref() == Some(&bytes));
            let page = kept.or_else(|| decode(cx.host, &key, &bytes)).unwrap_or_default();
            Self { stored: Some(bytes), ..page }
        };
        cx.host.get(&key).map(read).unwrap_or_default()
    }

    /// Whether a subject with this many pages has a recipient of this user's.
    pub(crate) fn has_user(cx: &Context, id: &SubjectId, pages: u32, user: &Uri) -> bool {
        let bucket = bucket(user);
        !Self::load(cx, id, number_of(bucket, pages)).of_user(bucket, user).is_empty()
    }

    pub(crate) fn is_stored(&self) -> bool {
        self.stored.is_some()
    }

    /// The host has removed the timer.
    pub(crate) fn timer_fired(&mut self) {
        self.timer = None;
    }

    pub(crate) fn in_bucket(&self, bucket: u16) -> Range<usize> {
        let start = self.recipients.partition_point(|it| it.device.bucket < bucket);
        start..start + self.recipients[start..].iter().take_while(|it| it.device.bucket == bucket).count()
    }

    /// Where a user's recipients are, or where they would go.
    pub(crate) fn of_user(&self, bucket: u16, user: &Uri) -> Range<usize> {
        let all = self.in_bucket(bucket);
        let start = all.clone().find(|&index| self.recipients[index].device.user == *user).unwrap_or(all.end);
        let rest = self.recipients[start..all.end].iter().skip(1).take_while(|it| it.device.user == *user);
        start..(start + 1 + rest.count()).min(all.end)
    }

    pub(crate) fn push(&mut self, recipient: Recipient) -> usize {
        let index = self.of_user(bucket(&recipient.device.user), &recipient.device.user).end;
        self.recipients.insert(index, recipient);
        index
    }

    /// Stores it under this timer, or removes it if it is empty.
    pub(crate) fn save(&mut self, cx: &Context, key: &str, of: u32, timer: Option<Instant>) {
        if std::mem::replace(&mut self.timer, timer) != timer {
            cx.set_timer(key, timer);
        }
        self.of = of;
        let capacity = self.recipients.len() * USUAL_BYTES;
        let bytes = (!self.recipients.is_empty()).then(|| encode_in(self, capacity));
        match &bytes {
            _ if bytes == self.stored => {}
            Some(bytes) => cx.host.put(key, bytes, None),
            None => cx.delete(key),
        }
        self.stored = bytes;
    }

    /// Spares the next event the decoding, if the store then still has the same bytes.
    pub(crate) fn keep(mut self, cx: &Context, key: String) {
        if self.is_stored() {
            for recipient in &mut self.recipients {
                recipient.is_located = false;
                recipient.device.key.take();
            }
            let weight = 3 * self.recipients.len();
            cx.site.decoded().insert(&key, Rc::new(self), weight);
        }
    }
}

impl Indexes {
    pub(crate) fn add(&mut self, page: &Page) {
        for recipient in &page.recipients {
            if let Progress::Queued(id) = recipient.progress {
                self.queued.insert(id, recipient.wants().filter(|_| !recipient.is_for_receipt()));
            } else if recipient.lags() {
                self.lagging.insert(recipient.device.user.clone());
            }
        }
    }

    /// Makes the stored records, which are `before`, these.
    pub(crate) fn save(&self, cx: &Context, id: &SubjectId, before: &Self) {
        let key = |user| format!("{}{id}", lagging_prefix(id.service, user));
        for user in before.lagging.difference(&self.lagging) {
            cx.delete(&key(user));
        }
        for user in self.lagging.difference(&before.lagging) {
            cx.put(&key(user), &());
        }
        for (entry, stands) in before.queued.iter().filter(|(entry, _)| !self.queued.contains_key(entry)) {
            radio_queue::withdraw(cx, *entry, *stands);
        }
    }
}
