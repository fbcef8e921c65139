//! Reviews the site's keys as a whole: whether they fit their KMS, and how long they last.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, UNIX_EPOCH};

use mcx_contract::site::Finding;
use mcx_wire::Service;

use super::protection::OwnKeys;
use super::{Remark, Site, warning};

/// Time enough to ask the KMS for the next period, over a weekend too.
const NOTICE_SECONDS: u64 = 7 * 86_400;
/// Each takes a pairing or more, and a review has its limit of fuel too. Those nearest in time go first.
const MAX_VALIDATED: usize = 12;

/// `now` is in seconds.
pub(super) fn review(site: Site, now: u64) -> Vec<Remark> {
    [mismatches(site, now), endings(site, now), gaps(site).into_iter().map(|cause| warning(None, cause)).collect()]
        .concat()
}

fn fault(OwnKeys { keys, file, line, .. }: &OwnKeys, cause: impl std::fmt::Display) -> Remark {
    let cause = format!("the key set of {} for period {} cannot be used: {cause}", keys.user, keys.period);
    (Some(file.clone()), Finding { fault: true, line: *line, cause })
}

fn mismatches(site: Site, now: u64) -> Vec<Remark> {
    let orphans = site.all_own_keys().iter().filter(|own| site.protection().certificate_of(&own.keys).is_none());
    let orphans = orphans.map(|own| fault(own, format!("no document has the KmsInit of {}", own.keys.kms)));
    let mut nearest: Vec<_> = site.own_keys().collect();
    nearest.sort_by_key(|(kms, own)| {
        let span = kms.span(own.keys.period, now);
        (span.end <= now, span.start.abs_diff(now))
    });
    nearest.truncate(MAX_VALIDATED);
    orphans
        .chain(nearest.into_iter().filter_map(|(kms, own)| Some(fault(own, own.keys.validate(kms).err()?))))
        .collect()
}

fn date(seconds: u64) -> String {
    // The last second that RFC 3339 can write.
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds.min(253_402_300_799))).to_string()
}

/// For each of the server's identities whose keys have run out, or soon will.
pub(crate) fn endings(site: Site, now: u64) -> Vec<Remark> {
    let mut identities = BTreeMap::<_, Vec<(Range<u64>, &OwnKeys)>>::new();
    for (kms, own) in site.own_keys() {
        identities.entry((&own.keys.user, &kms.uri)).or_default().push((kms.span(own.keys.period, now), own));
    }
    let ending = |((user, kms), mut spans): (_, Vec<(Range<u64>, &OwnKeys)>)| {
        spans.sort_by_key(|(span, _)| span.start);
        let end = spans.iter().fold(now, |end, (span, _)| if span.contains(&end) { span.end } else { end });
        let (_, last) = spans.iter().rfind(|(span, _)| span.start < end).or(spans.first())?;
        let state = if end == now {
            format!("{user} has no key set for the current key period")
        } else {
            format!("the last key period of {user} ends at {}", date(end))
        };
        let advice = format!("no client can upload a key without one, so add a KmsKeyProv from {kms}");
        (end < now + NOTICE_SECONDS).then(|| warning(Some(&last.file), format!("{state}; {advice}")))
    };
    identities.into_iter().filter_map(ending).collect()
}

fn gaps(site: Site) -> Vec<String> {
    let protection = site.protection();
    let partners = &site.settings.partners;
    let mut warnings = Vec::new();
    let needs_keys = protection.policy.is_required || !protection.certificates.is_empty();
    if needs_keys && site.all_own_keys().is_empty() {
        warnings.push("no document has a KmsKeyProv, so no client can upload a key".into());
    }
    for (domain, _) in protection.spks.iter().filter(|(domain, _)| partners.iter().all(|it| it.domain != *domain)) {
        warnings.push(format!("an SPK is for {domain}, which is no [[partner]]'s domain"));
    }
    if protection.policy.is_required {
        let is_served = |service: &Service| site.settings.participating(*service).is_some();
        for service in Service::ALL.into_iter().filter(is_served).filter(|it| !protection.switches(*it).clients.any()) {
            warnings.push(format!("protection is required, but the {service} service configuration turns it off"));
        }
        for partner in partners.iter().filter(|partner| protection.sending_spk(partner).is_none()) {
            if partner.services.keys().any(|service| protection.switches(*service).servers.any()) {
                warnings.push(format!("protection is required, and {} has no SPK: nothing goes to it", partner.domain));
            }
        }
    }
    warnings
}
