//! The participants of an ad hoc alert, as its pages have them.

use std::collections::BTreeMap;

use mcx_syntax::Uri;
use mcx_wire::Service;

use super::devices::bucket;
use super::page::{self, Page};
use super::recipient::{Progress, Recipient};
use super::subject::Subject;
use super::{subjects, sweep};
use crate::event::Context;

/// The alert that stands for an ad hoc group.
pub(crate) fn alert_of(cx: &Context, service: Service, group: &Uri) -> Option<Subject> {
    subjects::standing_for(cx, service, group)
        .into_iter()
        .find(|subject| subject.id.is_ad_hoc() && !subject.is_partners)
}

/// The originator counts.
pub(crate) fn includes(cx: &Context, alert: &Subject, user: &Uri) -> bool {
    let page = Page::load(cx, &alert.id, page::number_of(bucket(user), alert.pages));
    alert.id.originator() == Some(user)
        || page.recipients[page.of_user(bucket(user), user)].iter().any(Recipient::is_in_audience)
}

/// The recipients that match, and the originator's that may be showing it. Each user's are together.
pub(crate) fn all(cx: &Context, alert: &Subject) -> Vec<Recipient> {
    on_pages(cx, alert, 0..alert.pages)
}

/// The same for the lists, which are too short for all of a paged alert's: its first pages, and the originator's.
pub(crate) fn listed(cx: &Context, alert: &Subject) -> Vec<Recipient> {
    let own = alert.id.originator().map(|user| page::number_of(bucket(user), alert.pages));
    on_pages(cx, alert, (0..alert.pages).filter(|it| *it as usize * page::SIZE < sweep::STEP || Some(*it) == own))
}

fn on_pages(cx: &Context, alert: &Subject, numbers: impl Iterator<Item = u32>) -> Vec<Recipient> {
    let is_originators = |it: &Recipient| alert.id.originator() == Some(&it.device.user) && !it.is_for_receipt();
    let recipients = numbers.flat_map(|number| Page::load(cx, &alert.id, number).recipients);
    recipients.filter(|it| it.is_in_audience() || is_originators(it)).collect()
}

/// Each user that matches, and whether any of their devices has acknowledged.
pub(crate) fn acknowledgements(recipients: &[Recipient]) -> BTreeMap<&Uri, bool> {
    let mut users = BTreeMap::<_, bool>::new();
    for recipient in recipients.iter().filter(|it| it.is_in_audience()) {
        *users.entry(&recipient.device.user).or_default() |= recipient.progress == Progress::Told;
    }
    users
}
