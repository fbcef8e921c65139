//! Turns format 1's deliveries into subjects and their recipients.
//!
//! A delivery was a stored copy of one MESSAGE, with all its recipients. Those of one group or user are taken together.

use std::collections::BTreeMap;

use mcx_syntax::Uri;
use mcx_wire::{Field, Info, Service};

use super::format_1::{self, Delivery, Lifetime};
use super::old_value::OldValue;
use crate::event::Context;
use crate::event::subject::{Kind, Receipt, SubjectId};
use crate::records::affiliations::Affiliations;
use crate::records::devices::{Device, Reach, bucket};
use crate::records::page::{self, Indexes, Page};
use crate::records::radio_queue::{self, Content, Entry};
use crate::records::recipient::{Interest, Progress, Recipient, Relevance, Transaction};
use crate::records::subject::{self, Statement, Subject};
use crate::records::{named_in, roster};
use crate::stored::decode;

struct Conversion<'a> {
    cx: &'a Context<'a>,
    service: Service,
    target: &'a Uri,
    subjects: BTreeMap<Kind, (Subject, Vec<Recipient>)>,
}

/// Converts this delivery, and the others of its group or user, unless that has been done.
pub(super) fn convert(cx: &Context, old: OldValue) -> postcard::Result<()> {
    let (service, target) = named_in(old.key).ok_or(postcard::Error::SerdeDeCustom)?;
    let deliveries = cx.host.scan(&format!("delivery {service} {target} "));
    if deliveries.is_empty() {
        return Ok(());
    }
    let mut conversion = Conversion { cx, service, target: &target, subjects: BTreeMap::new() };
    for (key, bytes) in &deliveries {
        cx.delete(key);
        cx.set_timer(key, None);
        let Some(old) = decode::<Delivery>(cx.host, key, bytes) else { continue };
        for recipient in old.recipients.iter().filter(|recipient| recipient.is_indexed) {
            cx.delete(&format!("owed {service} {} {key}", recipient.user));
        }
        conversion.take(&key.split(' ').skip(3).collect::<Vec<_>>(), &old);
    }
    conversion.take_alerts();
    conversion.take_group_state();
    for (subject, recipients) in conversion.subjects.into_values() {
        save(cx, subject, recipients);
    }
    Ok(())
}

impl Conversion<'_> {
    /// `words` are those of its key, after the group or user.
    fn take(&mut self, words: &[&str], old: &Delivery) {
        let info = old.notice.info();
        let states = Kind::STATES.into_iter().filter(|state| info.flag(state.indicator()).is_some());
        let is_partners = words.len() == 3;
        match *words {
            ["state"] => {
                for state in states {
                    self.add(state, false, old, &info);
                }
            }
            [user, "receipt"] | ["receipt", "for", user] => {
                let Ok(kind) = user.parse().map(Kind::Alert) else { return };
                let recipients: Vec<_> = old.recipients.iter().map(|it| self.receipt(old, it, &kind)).collect();
                self.entry(kind, is_partners, &info).1.extend(recipients);
            }
            [name] | [name, "for", _] => {
                let Some(kind) = Kind::parse(name) else { return };
                self.add(kind.clone(), is_partners, old, &info);
                // A state that went with an alert was counted as told once the alert was pending.
                for state in states.filter(|state| *state != kind) {
                    self.add_state_beside(state, is_partners, old, &info);
                }
            }
            _ => {}
        }
    }

    fn entry(&mut self, kind: Kind, is_partners: bool, info: &Info) -> &mut (Subject, Vec<Recipient>) {
        let id = SubjectId::new(self.service, self.target, kind.clone());
        let is_for_group = info.text(Field::CallingGroup).is_some();
        self.subjects.entry(kind).or_insert_with(|| (Subject::new(self.cx, &id, is_for_group, is_partners), Vec::new()))
    }

    fn add(&mut self, kind: Kind, is_partners: bool, old: &Delivery, info: &Info) {
        let stands = info.flag(kind.indicator()).unwrap_or(old.raises);
        let mut recipients = Vec::new();
        for one in &old.recipients {
            if one.receipt.is_some() {
                recipients.push(self.receipt(old, one, &kind));
                // The sender of a standing alert shows it.
                if stands {
                    recipients.push(Recipient { may_show: true, ..Recipient::new(device(one), Interest::EndOnly) });
                }
            } else {
                recipients.push(self.recipient(one, self.interest(old, one, stands), &kind));
            }
        }
        let statement = Statement::read(self.cx, &old.sender, info, old.notice.location.clone());
        let (subject, known) = self.entry(kind, is_partners, info);
        if stands {
            subject.start = Some(statement);
        } else {
            subject.end = Some(statement);
        }
        if let Lifetime::Until(deadline) = old.lifetime {
            subject.deadline = deadline;
        }
        let earlier = known.len();
        for recipient in recipients {
            let is_same = |it: &&mut Recipient| it.device == recipient.device && it.interest == recipient.interest;
            match known[..earlier].iter_mut().find(is_same) {
                Some(same) if recipient.is_waiting() => *same = recipient,
                Some(_) => {}
                None => known.push(recipient),
            }
        }
    }

    fn add_state_beside(&mut self, state: Kind, is_partners: bool, old: &Delivery, info: &Info) {
        // For our own groups only the state's own delivery is sure to be true, and it comes last.
        let is_in_progress = info.flag(state.indicator()) == Some(true);
        if is_partners || is_in_progress == self.stored_state().is_some_and(|it| it.priority == state.priority()) {
            let told = [Field::CallingUser, Field::CallingGroup, state.indicator()];
            let info = told.into_iter().fold(Info::new(self.service), |copy, it| copy.with_optional(it, info.text(it)));
            self.add(state.clone(), is_partners, old, &info);
            self.entry(state, is_partners, &info).1.retain(|recipient| !recipient.is_for_receipt());
        }
    }

    fn interest(&self, old: &Delivery, one: &format_1::Recipient, stands: bool) -> Interest {
        let clients = match &old.lifetime {
            _ if !stands => return Interest::Ended,
            Lifetime::Standing(Some(group)) => roster::clients(self.cx, self.service, group, &one.user),
            Lifetime::Relayed(group) => Affiliations::load(self.cx, self.service, &one.user).clients_in(group),
            Lifetime::Standing(None) | Lifetime::Until(_) => return Interest::Addressee,
        };
        // One recipient stood for all the clients at an address.
        if clients.is_empty() || one.progress == format_1::Progress::NotNeeded {
            Interest::EndOnly
        } else {
            Interest::Member
        }
    }

    fn receipt(&self, old: &Delivery, one: &format_1::Recipient, kind: &Kind) -> Recipient {
        let info = one.receipt.as_ref().unwrap_or(&old.notice).info();
        let receipt = Receipt::read(&old.sender, &info);
        let is_outdated = one.progress == format_1::Progress::NotNeeded;
        self.recipient(
            one,
            if is_outdated { Interest::OutdatedReceipt } else { Interest::Receipt(receipt.into()) },
            kind,
        )
    }

    fn recipient(&self, old: &format_1::Recipient, interest: Interest, kind: &Kind) -> Recipient {
        let mut recipient = Recipient::new(device(old), interest);
        recipient.may_show = old.may_show;
        recipient.attempts = old.attempts;
        let stands = recipient.wants().unwrap_or(true);
        recipient.progress = match old.progress {
            format_1::Progress::Told => Progress::Told,
            _ if recipient.wants().is_none() => Progress::Idle,
            format_1::Progress::Due(due) => Progress::Pending { due, failure: old.failure },
            format_1::Progress::Queued(id) if self.move_radio_entry(id, kind) => Progress::Queued(id),
            format_1::Progress::Queued(_) | format_1::Progress::Refused => {
                Progress::Pending { due: 0, failure: old.failure }
            }
            format_1::Progress::NotNeeded => Progress::Idle,
        };
        // Their outcomes bear tokens of format 1, and are not followed.
        if old.open > 0 {
            recipient.open.push(Transaction {
                number: 0,
                stands,
                relevance: Relevance::Earlier,
                until: old.open_until,
            });
        }
        if old.contrary > 0 {
            let until = old.contrary_until;
            recipient.open.push(Transaction { number: 0, stands: !stands, relevance: Relevance::Stale, until });
        }
        recipient
    }

    /// The entry keeps its ID, which a gateway may have read. False if another subject has taken it.
    fn move_radio_entry(&self, id: u64, kind: &Kind) -> bool {
        let cx = self.cx;
        let key = radio_queue::key(id);
        let bytes = cx.host.get(&key).filter(|bytes| bytes.first() == Some(&1));
        let Some(format_1::RadioEntry { queued, user, .. }) = bytes.and_then(|it| decode(cx.host, &key, &it)) else {
            return false;
        };
        let content = Content::Subject(SubjectId::new(self.service, self.target, kind.clone()));
        cx.put(&key, &Entry { id, queued, user, content });
        true
    }

    fn take_alerts(&mut self) {
        let prefix = format!("alert {} {} ", self.service, self.target);
        for key in self.cx.keys(&prefix) {
            let found = Kind::parse(&key[prefix.len()..]).and_then(|kind| self.subjects.get_mut(&kind));
            if let (Some((subject, _)), Some(alert)) = (found, self.cx.get::<format_1::Alert>(&key)) {
                subject.since = alert.raised;
                subject.is_for_group = alert.is_for_group;
                subject.is_partners = false;
            }
            self.cx.delete(&key);
        }
    }

    fn state_key(&self) -> String {
        format!("priority {} {}", self.service, self.target)
    }

    fn stored_state(&self) -> Option<format_1::GroupState> {
        self.cx.get(&self.state_key())
    }

    /// Its timer goes on as it is.
    fn take_group_state(&mut self) {
        let cx = self.cx;
        let stored = self.stored_state();
        cx.delete(&self.state_key());
        let emergency = self.subjects.get(&Kind::Emergency);
        if let Some((emergency, recipients)) = emergency.filter(|_| stored.as_ref().is_some_and(|it| it.follows_peril))
        {
            let mut peril = Subject::new(cx, &emergency.id.beside(Kind::ImminentPeril), true, false);
            peril.end.clone_from(&emergency.start);
            let mut pending = Vec::new();
            for member in recipients.iter().filter(|it| it.is_waiting() || !it.is_in_audience()) {
                let mut recipient = Recipient::new(member.device.clone(), Interest::Ended);
                recipient.mark_pending();
                pending.push(recipient);
            }
            self.subjects.entry(Kind::ImminentPeril).or_insert((peril, pending));
        }
        for (kind, (subject, recipients)) in &mut self.subjects {
            if subject.id.originator().is_some() || subject.is_partners {
                continue;
            }
            if let Some(state) = stored.as_ref().filter(|state| state.priority == kind.priority()) {
                subject.since = state.since;
                subject.begun_by = Some(state.user.clone());
            } else if let Some(start) = subject.start.take() {
                // It timed out while the group had no document.
                subject.finish(cx, start);
                for recipient in recipients {
                    recipient.interest = Interest::Ended;
                    recipient.mark_pending();
                }
            }
        }
    }
}

fn device(old: &format_1::Recipient) -> Device {
    let reach = if old.route.is_some() { Reach::Bound } else { Reach::Unbound };
    Device {
        key: Default::default(),
        bucket: bucket(&old.user),
        user: old.user.clone(),
        client: old.client.clone(),
        route: old.route.clone(),
        reach,
    }
}

/// Each page's timer fires at once, and delivery takes it from there.
fn save(cx: &Context, mut subject: Subject, recipients: Vec<Recipient>) {
    subject.pages = recipients.len().div_ceil(page::SIZE).max(1) as u32;
    let mut pages = BTreeMap::<u32, Page>::new();
    let mut indexes = Indexes::default();
    for recipient in recipients {
        pages.entry(page::number_of(recipient.device.bucket, subject.pages)).or_default().push(recipient);
    }
    for (number, page) in &mut pages {
        page.save(cx, &page::key(&subject.id, *number), subject.pages, Some(cx.now));
        indexes.add(page);
    }
    indexes.save(cx, &subject.id, &Indexes::default());
    subject.stored_pages = pages.len() as u32;
    if subject.stands() || !pages.is_empty() {
        subject::save(cx, &subject, None);
    }
}
