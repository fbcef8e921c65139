//! The last receipt that a client gets is true (6.3.7.1.5).

use crate::prelude::*;
use crate::terminating::from_owner;

fn receipts(sent: &Traffic, device: &Device) -> Vec<bool> {
    let to_device = sent.to(&device.identity);
    to_device.iter().filter(|it| it.flag("alert-ind-rcvd").is_some()).filter_map(|it| it.flag("alert-ind")).collect()
}

#[test]
fn a_cancellations_receipt_is_not_tried_again_after_a_new_alert() {
    for cancelled in ["fire", "bob"] {
        let mut lab = Lab::of(&site());
        let alice = Device::named(Mcptt, "alice");
        lab.accepted(alice.cancel(cancelled));
        fail_all(&mut lab, 480);
        lab.accepted(alice.alert("fire"));
        lab.advance(60);
        assert!(receipts(&lab.deliver(), &alice).iter().all(|stands| *stands), "{cancelled}");
    }
}

#[test]
fn a_partners_receipt_is_not_tried_again_after_a_new_alert_or_a_cancellation() {
    let mut lab = Lab::of(&site());
    let alice = Device::named(Mcdata, "alice");
    let receipt = |stands| from_owner(Mcdata, "alice", &[("alert-ind", stands), ("alert-ind-rcvd", "true")]);
    lab.accepted(receipt("false"));
    fail_all(&mut lab, 480);
    lab.begin(alice.alert(POLICE));
    lab.advance(10);
    assert!(receipts(&lab.deliver(), &alice).is_empty());
    lab.accepted(receipt("true"));
    fail_all(&mut lab, 480);
    lab.accepted(from_owner(Mcdata, "alice", &[("alert-ind", "false"), ("originated-by", &alice.user)]));
    lab.advance(10);
    assert!(receipts(&lab.deliver(), &alice).is_empty());
}

#[test]
fn a_partners_user_who_cancels_anothers_alert_and_raises_their_own_hears_its_receipt_last() {
    let pat = remote(Mcptt, PAT);
    let receipts = |sent: &Traffic| -> Vec<bool> {
        let all = sent.to("sip:mcptt-pf@partner.example");
        all.iter().filter(|it| it.flag("alert-ind-rcvd").is_some()).filter_map(|it| it.flag("alert-ind")).collect()
    };
    for has_failed in [true, false] {
        let mut lab = Lab::of(&site());
        lab.accepted(pat.cancel_for("fire", "alice"));
        if has_failed {
            fail_all(&mut lab, 480);
        } else {
            assert_eq!(receipts(&lab.take()), [false]);
        }
        lab.accepted(pat.alert("fire"));
        assert_eq!(receipts(&lab.deliver()), [true]);
        lab.advance(60);
        // One that was on its way may have arrived later.
        let mut later = receipts(&lab.deliver());
        later.dedup();
        assert_eq!(later, if has_failed { vec![] } else { vec![true] });
    }
}

#[test]
fn a_cancellation_is_said_again_when_a_late_receipt_has_ended() {
    let mut lab = Lab::of(&site());
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    lab.accepted(alice.alert("fire"));
    let late = lab.take().only(&alice);
    lab.accepted(bob.cancel_for("fire", "alice"));
    assert_eq!(heard(&lab.deliver(), &alice, "alert-ind"), [false]);
    lab.answer(&late, 200);
    assert_eq!(heard(&lab.deliver(), &alice, "alert-ind"), [false]);
}

#[test]
fn a_late_receipt_that_meets_a_new_alert_makes_its_device_hear_that_ones_end() {
    for service in Service::ALL {
        let mut lab = Lab::of(&with_tablet(site(), "alice"));
        let alice = Device::named(service, "alice");
        let tablet = tablet_of(&alice);
        lab.accepted(tablet.alert("fire"));
        let late = lab.take().only(&tablet);
        for request in [tablet.affiliate(&[]), alice.cancel("fire"), alice.alert("fire")] {
            lab.accepted(request);
            lab.deliver();
        }
        lab.answer(&late, 200);
        lab.accepted(alice.cancel("fire"));
        assert_eq!(heard(&lab.deliver(), &tablet, "alert-ind"), [false]);
    }
}
