//! Requests that the released component sent, and whose responses come to the current one.
//!
//! No transaction outlives a restart, so these play the incident afresh and then swap.

use super::field::{Field, is_for};
use super::incident::{Incident, PAT, POLICE, from_police};
use super::ways::Way;
use crate::prelude::*;

/// Timer F, by which any transaction has ended, and the five seconds within which a request is sent again.
const TRANSACTION_SECONDS: u64 = 32 + 5;

/// The latest copy of an alert that Carol has not answered.
fn copy(field: &Field, group: Option<&str>, originator: &str) -> Sent {
    let about = [group.map(id), Some(id(originator))];
    let is_it = |sent: &&Sent| {
        is_for(sent, &Device::named(Mcdata, "carol"))
            && ["calling-group-id", "calling-user-id"].map(|name| sent.text(name)) == about
    };
    field.unanswered.iter().rfind(is_it).unwrap().clone()
}

#[test]
fn a_partners_answer_is_relayed_and_a_ringing_phone_joins_the_call() {
    let (_, mut field) = Incident::play();
    let alert = field.lab.begin(Device::named(Mcdata, "gina").alert(POLICE));
    let forwarded = field.lab.take().of("MESSAGE").single();
    let ringing = Traffic(field.unanswered.clone()).of("INVITE").single();
    Way::Swap.upgrade(&mut field);
    field.accept(forwarded);
    assert_eq!(field.lab.response(alert).code(), 200);
    field.accept(ringing.clone());
    field.accepted(Dialog::of_callee(&ringing, 2000).request("BYE"));
}

#[test]
fn an_alert_that_a_proxy_delivers_after_its_cancellation_is_cancelled_again() {
    let ((_, mut field), [alice, carol]) = (Incident::play(), devices(Mcdata, ["alice", "carol"]));
    let alerts = [(Some("fire"), "alice"), (Some(POLICE), PAT)];
    let late = alerts.map(|(group, originator)| copy(&field, group, originator));
    let shown = |field: &Field| alerts.map(|(group, originator)| field.shows_alert(&carol, group, originator));
    Way::Swap.upgrade(&mut field);
    field.absent.clear();
    field.accepted(alice.cancel("fire"));
    field.accepted(from_police("carol", PAT, false));
    assert_eq!(shown(&field), [Some(false); 2]);
    field.pass(10);
    late.into_iter().for_each(|copy| field.accept(copy));
    field.pass(TRANSACTION_SECONDS - 10);
    assert_eq!(shown(&field), [Some(false); 2]);
}

/// Its outcome is not followed across the swap, which costs a duplicate and no loss.
#[test]
fn a_notification_in_flight_goes_again_and_that_200_counts() {
    let (_, mut field) = Incident::play();
    Way::Swap.upgrade(&mut field);
    field.accept(copy(&field, None, "gina"));
    field.absent.clear();
    field.pass(TRANSACTION_SECONDS);
    let alerts = field.run("alerts");
    assert!(alerts.contains("  told      sip:carol@mc.example\n"), "{alerts}");
}
