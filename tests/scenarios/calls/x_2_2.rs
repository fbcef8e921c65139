//! TS 29.582 X.2.2, whole: Dave asks by MESSAGE to end Alice's alert and the group's emergency.

use super::groups::ongoing;
use super::*;
use crate::iwf::{PATROL, interworking};

/// Emergency and alert.
type Told = Option<[Option<bool>; 2]>;
const T: Option<bool> = Some(true);
const F: Option<bool> = Some(false);

/// Whether Dave may cancel the alert, whether he may end the emergency, and whether there is one. Then the status;
/// the 403's body or the receipt; the joined members' re-INVITE; and the MESSAGE to a member who has not joined.
const TABLE: [([bool; 3], u16, Told, Told, Told); 8] = [
    // Step 1 a), and with an emergency its ii).
    ([false, false, false], 403, Some([None, T]), None, None),
    ([false, false, true], 403, Some([T, T]), None, None),
    // Neither a) nor b) applies, and the alert's cancellation is refused.
    ([false, true, false], 403, Some([None, T]), None, None),
    // Step 1 b).
    ([false, true, true], 200, Some([F, T]), Some([F, None]), Some([F, None])),
    // Step 2 c), with j) ii) where there is an emergency.
    ([true, false, false], 200, Some([None, F]), None, Some([None, F])),
    ([true, false, true], 200, Some([T, F]), None, Some([None, F])),
    // Step 2 c), with j) i).
    ([true, true, false], 200, Some([F, F]), None, Some([None, F])),
    // Step 2 d).
    ([true, true, true], 200, Some([F, F]), Some([F, F]), Some([F, F])),
];

#[test]
fn every_combination_in_the_iwf_and_in_the_ordinary_role() {
    for (service, group) in [(Mcdata, "fire"), (Mcdata, PATROL), (Mcptt, "fire"), (Mcptt, PATROL)] {
        for (row @ [may_cancel, may_end, in_emergency], status, to_dave, reinvite, message) in TABLE {
            let permissions = [(Permission::CancelAlert, may_cancel), (Permission::CancelGroupEmergency, may_end)];
            let site = interworking()
                .priorities("test", [1, 5, 9])
                .profiles("dave", |it| it.permissions.retain(|it| !permissions.contains(&(*it, false))));
            let call = ongoing(&site, service, group, if in_emergency { START } else { &[] });
            let mut lab = call.lab;
            let [alice, bob, carol] = call.devices;
            let dave = Device::named(service, "dave");
            lab.accepted(dave.affiliate(&[group]));
            let invite = lab.take().single();
            lab.answer(&invite, 486);
            lab.accepted(alice.alert(group));
            lab.deliver();

            let response =
                lab.request(dave.message(group, &[END_WITH_ALERT, &[("originated-by", &alice.user)]].concat()));
            let sent = lab.deliver();
            let view = |message: &Message| [message.flag("emergency-ind"), message.flag("alert-ind")];
            let one = |sent: Traffic| (!sent.is_empty()).then(|| view(&sent.single()));
            let receipts = Traffic(sent.iter().filter(|sent| sent.flag("alert-ind-rcvd") == T).cloned().collect());
            let context = format!("{service} {group} {row:?}");
            assert_eq!(response.code(), status, "{context}");
            assert_eq!(
                if status == 200 { one(receipts.to(&dave.identity)) } else { Some(view(&response)) },
                to_dave,
                "{context}"
            );
            assert_eq!(one(sent.of("INVITE").to(&bob.identity)), reinvite, "{context}");
            assert_eq!(one(sent.of("MESSAGE").to(&carol.identity)), message, "{context}");
            // A joined member who gets no re-INVITE must still hear of the cancellation.
            assert_eq!(one(sent.of("MESSAGE").to(&bob.identity)), message.filter(|_| reinvite.is_none()), "{context}");
            assert!(sent.of("INVITE").iter().all(|sent| priority(sent) == NORMAL));
            for told in sent.to(&carol.identity).iter() {
                assert_eq!(
                    [told.text("calling-user-id"), told.text("originated-by")],
                    [Some(id("dave")), may_cancel.then(|| id("alice"))]
                );
            }
            assert_eq!(lab.host.alerts().unwrap().is_empty(), may_cancel, "{context}");
            assert_eq!(lab.host.group_states().unwrap().is_empty(), !in_emergency || may_end, "{context}");
        }
    }
}
