//! One subject, and those pages of its recipients that an event has read.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use mcx_syntax::Uri;

use crate::event::{Context, Instant};
use crate::records::devices::{Device, Reach, bucket};
use crate::records::page::{self, Indexes, Page};
use crate::records::recipient::{Interest, Progress, Recipient, Relevance};
use crate::records::subject::{self, Subject};

pub(super) struct SubjectDelivery {
    pub(super) subject: Subject,
    pub(super) pages: BTreeMap<u32, Page>,
    /// As the pages had them when they were read.
    indexes: Indexes,
    /// The subject's own record must be written again.
    pub(super) has_changed: bool,
}

impl SubjectDelivery {
    pub(super) fn of_stored(subject: Subject) -> Self {
        Self { subject, pages: BTreeMap::new(), indexes: Indexes::default(), has_changed: false }
    }

    pub(super) fn of_new(subject: Subject) -> Self {
        Self { has_changed: true, ..Self::of_stored(subject) }
    }

    /// An end or a receipt is retried only for a time, which starts now.
    pub(super) fn renew_deadline(&mut self, cx: &Context) {
        self.subject.deadline = subject::retry_deadline(cx);
        self.has_changed = true;
    }

    pub(super) fn page(&mut self, cx: &Context, number: u32) -> &mut Page {
        self.pages.entry(number).or_insert_with(|| {
            let mut page = Page::load(cx, &self.subject.id, number);
            self.indexes.add(&page);
            // An end that was too large for one event reaches each page as it is read.
            let has_ended = self.subject.is_paged() && !self.subject.stands() && self.subject.end.is_some();
            if has_ended && page.recipients.iter().any(Recipient::is_in_audience) {
                for recipient in &mut page.recipients {
                    apply_state(recipient, false);
                }
            }
            page
        })
    }

    pub(super) fn page_of(&mut self, cx: &Context, bucket: u16) -> &mut Page {
        self.page(cx, page::number_of(bucket, self.subject.pages))
    }

    pub(super) fn of_user(&mut self, cx: &Context, user: &Uri) -> &mut [Recipient] {
        let bucket = bucket(user);
        let page = self.page_of(cx, bucket);
        let range = page.of_user(bucket, user);
        &mut page.recipients[range]
    }

    fn load_all_pages(&mut self, cx: &Context) {
        for number in 0..self.subject.pages {
            self.page(cx, number);
        }
    }

    pub(super) fn all(&mut self, cx: &Context) -> impl Iterator<Item = &mut Recipient> {
        self.load_all_pages(cx);
        self.loaded()
    }

    /// Loads the recipients that a start, a repeat or an end must update.
    ///
    /// An ad hoc alert with more than about 5,000 recipients is too large for one transaction, so only the pages that
    /// hold `users` are loaded. After a cancellation, each other page's timer fires at once and sends its MESSAGEs. A
    /// repeated alert is not sent again to those pages.
    pub(super) fn load_recipients_to_update<'a>(
        &mut self,
        cx: &Context,
        users: impl Iterator<Item = &'a Uri>,
    ) -> impl Iterator<Item = &mut Recipient> {
        if self.subject.is_paged() {
            for user in users {
                self.page_of(cx, bucket(user));
            }
            let unread = (0..self.subject.pages).filter(|it| !self.subject.stands() && !self.pages.contains_key(it));
            for number in unread {
                cx.set_timer(&page::key(&self.subject.id, number), Some(cx.now));
            }
        } else {
            self.load_all_pages(cx);
        }
        self.loaded()
    }

    pub(super) fn in_buckets(
        &mut self,
        cx: &Context,
        buckets: RangeInclusive<u16>,
    ) -> impl Iterator<Item = &mut Recipient> {
        let [first, last] = [buckets.start(), buckets.end()].map(|it| page::number_of(*it, self.subject.pages));
        for number in first..=last {
            self.page(cx, number);
        }
        self.loaded().filter(move |it| buckets.contains(&it.device.bucket))
    }

    pub(super) fn loaded(&mut self) -> impl Iterator<Item = &mut Recipient> {
        self.pages.values_mut().flat_map(|page| &mut page.recipients)
    }

    /// The device's recipient for the subject itself, or for a receipt. A new one has nothing pending.
    pub(super) fn place(&mut self, cx: &Context, device: &Device, is_for_receipt: bool) -> &mut Recipient {
        let page = self.page_of(cx, device.bucket);
        let range = page.of_user(device.bucket, &device.user);
        let is_meant = |it: &Recipient| it.is_for_receipt() == is_for_receipt && is_at(it, device);
        let index = range.clone().find(|&index| is_meant(&page.recipients[index])).unwrap_or(range.end);
        if index == range.end {
            let interest = if is_for_receipt { Interest::OutdatedReceipt } else { Interest::EndOnly };
            page.recipients.insert(index, Recipient::new(device.clone(), interest));
        }
        let recipient = &mut page.recipients[index];
        // An unbound device keeps its last address, where it may have to be told of the end.
        recipient.device.reach = device.reach;
        recipient.is_located = device.reach != Reach::Unbound;
        recipient.device.key.clone_from(&device.key);
        recipient
    }

    /// Notes that another subject's MESSAGE, or an INVITE, tells the device how this one stands.
    pub(super) fn mention(&mut self, cx: &Context, device: &Device, stands: bool, number: u32, until: Instant) {
        let service = self.subject.id.service;
        let is_there = |it: &Recipient| !it.is_for_receipt() && it.device.hears_with(cx, service, device);
        if !self.of_user(cx, &device.user).iter().any(is_there) {
            self.place(cx, device, false);
        }
        for recipient in self.of_user(cx, &device.user).iter_mut().filter(|it| is_there(it)) {
            if recipient.is_due(cx.now) && recipient.wants() == Some(stands) {
                recipient.attempted(cx.now, 0);
            }
            recipient.sent(number, stands, until);
        }
    }

    /// Whether the subject stands, as far as this user is to know.
    pub(super) fn stands_for(&mut self, cx: &Context, user: &Uri) -> bool {
        let stands = self.subject.stands();
        let is_partners = self.subject.is_partners;
        let mut recipients = self.of_user(cx, user).iter().filter(|it| is_partners && !it.is_for_receipt());
        recipients.find_map(Recipient::wants).unwrap_or(stands)
    }

    /// Spreads the recipients over enough pages for this many.
    pub(super) fn make_room(&mut self, cx: &Context, count: usize) {
        if count <= self.subject.pages as usize * page::SIZE {
            return;
        }
        let is_of_roster = !self.subject.id.is_ad_hoc() && self.subject.criteria().is_none();
        let pages = count.div_ceil(if is_of_roster { page::SIZE_IN_LARGE_GROUP } else { page::SIZE }) as u32;
        self.load_all_pages(cx);
        let recipients: Vec<_> =
            self.pages.values_mut().flat_map(|page| std::mem::take(&mut page.recipients)).collect();
        self.subject.pages = pages;
        self.has_changed = true;
        for recipient in recipients {
            self.pages.entry(page::number_of(recipient.device.bucket, pages)).or_default().recipients.push(recipient);
        }
    }

    /// Allocates once in each loaded page, for its share of this many recipients.
    pub(super) fn reserve(&mut self, count: usize) {
        let share = count / self.subject.pages.max(1) as usize + 2;
        for page in self.pages.values_mut() {
            page.recipients.reserve_exact(share.saturating_sub(page.recipients.len()));
        }
    }

    /// Acts on the passing of time: outcomes that never came, and the deadline.
    pub(super) fn expire(&mut self, cx: &Context) {
        let is_past_deadline = cx.now >= self.subject.deadline;
        for page in self.pages.values_mut() {
            for index in 0..page.recipients.len() {
                if page.recipients[index].expire(cx.now) {
                    resend_state(page, index);
                }
            }
            for recipient in page.recipients.iter_mut().filter(|it| is_past_deadline && has_deadline(&self.subject, it))
            {
                recipient.may_show &= recipient.interest == Interest::Addressee;
                recipient.interest =
                    if recipient.is_for_receipt() { Interest::OutdatedReceipt } else { Interest::EndOnly };
                recipient.mark_pending();
            }
        }
    }

    pub(super) fn save(mut self, cx: &Context) {
        if self.pages.values().any(|page| page.recipients.len() > 2 * page::SIZE) {
            let count = self.all(cx).count();
            self.make_room(cx, count);
        }
        let mut indexes = Indexes::default();
        let stored_before = self.subject.stored_pages;
        for (number, mut page) in self.pages {
            let key = page::key(&self.subject.id, number);
            let was_stored = page.is_stored();
            prune(&self.subject, &mut page);
            indexes.add(&page);
            let timer = page.recipients.iter().filter_map(|recipient| next_event(&self.subject, recipient)).min();
            page.save(cx, &key, self.subject.pages, timer);
            let stored = self.subject.stored_pages + u32::from(page.is_stored());
            self.subject.stored_pages = stored.saturating_sub(was_stored.into());
            page.keep(cx, key);
        }
        let subject = &self.subject;
        indexes.save(cx, &subject.id, &self.indexes);
        if subject.stored_pages == 0 && (subject.is_partners || !subject.stands()) {
            subject::delete(cx, &subject.id);
        } else if self.has_changed || subject.stored_pages != stored_before {
            subject::save(cx, subject, None);
        }
    }
}

/// Whether a recipient is that of this device, which may have no address just now.
pub(super) fn is_at(recipient: &Recipient, device: &Device) -> bool {
    recipient.device.client == device.client && (device.route.is_none() || recipient.device.route == device.route)
}

/// The subject has begun or ended, for a recipient that is not in its audience. Only an end is sent, and only to a
/// device that may be showing the subject.
pub(super) fn apply_state(recipient: &mut Recipient, stands: bool) {
    recipient.note_state(stands);
    if recipient.is_for_receipt() {
        if recipient.wants() == Some(stands) {
            return;
        }
        recipient.interest = Interest::OutdatedReceipt;
    } else if !stands && (recipient.may_show || recipient.interest == Interest::Ended) {
        recipient.interest = Interest::Ended;
    } else {
        recipient.interest = Interest::EndOnly;
    }
    recipient.mark_pending();
}

/// A request that told the opposite has ended, and may have been the last to reach the device at this index. So the
/// present state is sent again.
pub(super) fn resend_state(page: &mut Page, index: usize) {
    let device = page.recipients[index].device.clone();
    let range = page.of_user(device.bucket, &device.user);
    for recipient in page.recipients[range].iter_mut().filter(|it| it.device.may_be(&device)) {
        recipient.may_show |= recipient.interest == Interest::Ended;
        recipient.mark_pending();
    }
}

/// Whether it is kept only until the subject's deadline. A start that nobody has asked for is not chased for ever.
fn has_deadline(subject: &Subject, recipient: &Recipient) -> bool {
    match recipient.interest {
        Interest::Member | Interest::Nearby | Interest::OutdatedReceipt => false,
        Interest::Addressee => subject.is_for_group,
        Interest::EndOnly => subject.may_have_ended() && recipient.may_show,
        Interest::Ended => true,
        Interest::Receipt(_) => subject.is_partners || !subject.stands(),
    }
}

/// Whether it must be remembered, even with nothing pending or in flight.
fn is_lasting(subject: &Subject, recipient: &Recipient) -> bool {
    match recipient.interest {
        Interest::Member | Interest::Addressee | Interest::Nearby => true,
        Interest::EndOnly => recipient.may_show,
        Interest::Ended | Interest::OutdatedReceipt => false,
        Interest::Receipt(_) => subject.stands() && !subject.is_partners && recipient.wants() == Some(true),
    }
}

fn prune(subject: &Subject, page: &mut Page) {
    let is_needed = |it: &Recipient| is_lasting(subject, it) || it.is_waiting() || !it.open.is_empty();
    if page.recipients.iter().all(is_needed) {
        return;
    }
    let is_contradicted = |it: &&Recipient| it.open.iter().any(|open| open.relevance == Relevance::Stale);
    let contradicted: Vec<_> = page.recipients.iter().filter(is_contradicted).map(|it| it.device.bucket).collect();
    page.recipients.retain(|it| is_needed(it) || contradicted.contains(&it.device.bucket));
}

fn next_event(subject: &Subject, recipient: &Recipient) -> Option<Instant> {
    let is_lasting = is_lasting(subject, recipient);
    let awaited = recipient.open.iter().filter(|it| it.relevance == Relevance::Stale || !is_lasting);
    let is_kept = is_lasting || recipient.progress != Progress::Told;
    let deadline = (is_kept && has_deadline(subject, recipient)).then_some(subject.deadline);
    awaited.map(|transaction| transaction.until).chain(recipient.due()).chain(deadline).min()
}
