//! The transport policy of both hosts, as one table of cases.
//!
//! "MESSAGE a/tcp2 #1" is a MESSAGE to the server `a`, on the second connection, with the first branch. A number alone
//! is a status that the component is told.

mod stack;

use std::time::Duration;

use mcx_bindings::wit::{Dialog, Outgoing, RequestCopy};
use mcx_sip::Loss::{Closed, NeverOpened, Unknown};
use mcx_sip::{Counts, message};

use stack::Event::{self, *};
use stack::{Run, VIA};

/// An alert that is forwarded to a partner, whose response someone waits for.
fn forwarded() -> Outgoing {
    Outgoing {
        token: "token".into(),
        method: "MESSAGE".into(),
        sender: "sip:us".into(),
        headers: Vec::new(),
        body: Vec::new(),
        insert_at: 0,
        report_by: None,
        dialog: None,
        copies: vec![RequestCopy { number: 0, uri: "sip:bob@x".into(), destination: None, flow: None, insert: vec![] }],
    }
}

fn notification() -> Outgoing {
    Outgoing { report_by: Some(0), ..forwarded() }
}

fn large(outgoing: Outgoing) -> Outgoing {
    Outgoing { body: vec![b'x'; 1300], ..outgoing }
}

/// Of this size on the wire, with the stack's Via and the 22 digits of a Call-ID.
fn sized(bytes: usize) -> Outgoing {
    let mut outgoing = large(forwarded());
    let branch_beyond_unique = "mcx.".len() + 16;
    let size = message::render(&outgoing, &outgoing.copies[0], VIA, &"0".repeat(22)).len() - 22 + branch_beyond_unique;
    outgoing.body.truncate(1300 + bytes - size);
    outgoing
}

fn in_call(method: &str, to_tag: Option<&str>) -> Outgoing {
    let to_tag = to_tag.map(str::to_owned);
    let dialog =
        Dialog { call_id: "call".into(), from_tag: "us".into(), to_uri: "sip:bob@x".into(), to_tag, sequence: 1 };
    Outgoing { method: method.into(), dialog: Some(dialog), ..forwarded() }
}

fn invite() -> Event {
    Send(in_call("INVITE", None))
}

fn cancel() -> Event {
    Send(in_call("CANCEL", None))
}

fn on_flow(flow: &str, mut outgoing: Outgoing) -> Event {
    outgoing.copies[0].flow = Some(flow.into());
    Send(outgoing)
}

fn like_tm() -> (Event, &'static str) {
    (Set(|stack| stack.has_transactions = true), "")
}

/// Each case is a name, the next hop, and events with what must follow each.
macro_rules! cases {
    ($($(#[$comment:meta])* $name:ident, $hop:literal: [$($step:expr,)*])*) => {$(
        $(#[$comment])*
        #[test]
        fn $name() {
            let mut run = Run::new($hop);
            for (index, (event, expected)) in [$($step),*].into_iter().enumerate() {
                assert_eq!(run.on(event), expected, "step {}", index + 1);
            }
        }
    )*};
}

cases! {
    /// RFC 3261, 18.1.1.
    above_1300_bytes_a_request_takes_tcp, "sip:a": [
        (Send(sized(1285)), "MESSAGE a/udp #1"),
        (Send(sized(1301)), "MESSAGE a/tcp1 #2"),
    ]
    a_refused_connection_falls_back_to_udp_and_is_remembered_for_a_minute, "sip:a": [
        (Send(large(forwarded())), "MESSAGE a/tcp1 #1"),
        (Lost(('a', 1), NeverOpened), "MESSAGE a/udp #1"),
        (Response(2, 200), "200"),
        (Milliseconds(59_950), ""),
        (Send(large(forwarded())), "MESSAGE a/udp #2"),
        (Milliseconds(50), ""),
        (Send(large(forwarded())), "MESSAGE a/tcp2 #3"),
    ]
    a_stack_without_tcp_sends_over_udp, "sip:a": [
        (Set(|stack| stack.lacks_tcp = true), ""),
        (Send(large(forwarded())), "MESSAGE a/udp #1"),
    ]
    a_closed_connection_is_opened_once_more_before_udp, "sip:a": [
        (Send(large(notification())), "MESSAGE a/tcp1 #1"),
        (Lost(('a', 1), Closed), "MESSAGE a/tcp2 #1"),
        (Lost(('a', 2), Closed), "MESSAGE a/udp #1"),
    ]
    /// 8.1.3.1.
    a_hop_that_asks_for_tcp_never_gets_udp, "sip:a;transport=tcp": [
        (Send(forwarded()), "MESSAGE a/tcp1 #1"),
        (Lost(('a', 1), NeverOpened), "503"),
        (Send(forwarded()), "MESSAGE a/tcp2 #2"),
        (Lost(('a', 2), Closed), "MESSAGE a/tcp3 #2"),
        (Lost(('a', 3), Closed), "503"),
    ]
    a_connection_that_may_have_been_open_is_tried_again_unless_udp_will_do, "sip:a": [
        (Send(large(forwarded())), "MESSAGE a/tcp1 #1"),
        (Lost(('a', 1), Unknown), "MESSAGE a/udp #1"),
        (Send(Outgoing { copies: vec![RequestCopy { destination: Some("sip:b;transport=tcp".into()), ..forwarded().copies.remove(0) }], ..forwarded() }), "MESSAGE b/tcp2 #2"),
        (Lost(('b', 2), Unknown), "MESSAGE b/tcp3 #2"),
        (Lost(('b', 3), Unknown), "503"),
    ]
    /// 18.2.2.
    a_request_that_has_had_a_100_does_not_go_again, "sip:a;transport=tcp": [
        (Send(forwarded()), "MESSAGE a/tcp1 #1"),
        (Response(1, 100), ""),
        (Lost(('a', 1), Closed), ""),
        (Response(1, 200), "200"),
    ]
    what_cannot_be_sent_is_a_503, "sip:ab": [
        (Set(|stack| stack.cannot_send = true), ""),
        (Send(notification()), "503"),
    ]
    requests_wait_in_order_for_their_connection, "sip:a;transport=tcp": [
        (Set(|stack| stack.is_opening = true), ""),
        (invite(), ""),
        (Send(forwarded()), ""),
        (cancel(), ""),
        (Opened(('a', 1)), "INVITE a/tcp1 #1, MESSAGE a/tcp1 #2"),
        (Response(1, 100), "CANCEL a/tcp1 #1"),
    ]
    requests_wait_for_their_hops_name, "sip:a": [
        (Set(|stack| stack.is_looking_up = true), ""),
        (Send(forwarded()), ""),
        (Located(false), "503"),
        (Send(forwarded()), ""),
        (Located(true), "MESSAGE a/udp #1"),
    ]

    /// RFC 3263, 4.3.
    the_next_target_gets_a_new_branch_and_the_failed_one_is_tried_last, "sip:ab;transport=tcp": [
        (Send(forwarded()), "MESSAGE a/tcp1 #1"),
        (Lost(('a', 1), NeverOpened), "MESSAGE b/tcp2 #2"),
        (Lost(('b', 2), Closed), "MESSAGE b/tcp3 #2"),
        (Response(3, 200), "200"),
        (Send(forwarded()), "MESSAGE b/tcp3 #3"),
    ]
    a_503_is_reported_only_from_the_last_target, "sip:ab": [
        (invite(), "INVITE a/udp #1"),
        (Response(1, 503), "ACK a/udp #1, INVITE b/udp #2"),
        (Response(3, 503), "ACK b/udp #2, 503"),
    ]
    a_target_that_was_left_counts_only_with_a_2xx, "sip:ab": [
        (Send(forwarded()), "MESSAGE a/udp #1"),
        (Response(1, 503), "MESSAGE b/udp #2"),
        (Response(1, 480), ""),
        (Response(1, 200), "200"),
        (Response(2, 200), ""),
    ]
    a_silent_address_is_left_for_the_next, "sip:ab": [
        (Send(forwarded()), "MESSAGE a/udp #1"),
        (Milliseconds(1500), "MESSAGE a/udp #1, OPTIONS a/udp #2, MESSAGE a/udp #1"),
        (Milliseconds(1450), "OPTIONS a/udp #2"),
        (Milliseconds(50), "MESSAGE b/udp #3, OPTIONS a/udp #2"),
    ]

    a_hop_that_answers_the_probe_keeps_its_connection, "sip:a;transport=tcp": [
        (Send(notification()), "MESSAGE a/tcp1 #1"),
        (Milliseconds(1450), ""),
        (Milliseconds(50), "OPTIONS a/tcp1 #2"),
        (Response(2, 483), ""),
        (Milliseconds(30_000), ""),
    ]
    after_silence_all_goes_again_once_but_a_notification, "sip:a;transport=tcp": [
        (Send(notification()), "MESSAGE a/tcp1 #1"),
        (Send(forwarded()), "MESSAGE a/tcp1 #2"),
        (Send(in_call("BYE", Some("far"))), "BYE a/tcp1 #3"),
        (Milliseconds(3000), "OPTIONS a/tcp1 #4, gives up a/tcp1, MESSAGE a/tcp2 #2, BYE a/tcp2 #3"),
        (Milliseconds(3000), "OPTIONS a/tcp2 #5, gives up a/tcp2"),
        (Lost(('a', 1), Closed), ""),
        (Response(2, 486), "486"),
        (Milliseconds(25_950), ""),
        (Milliseconds(300), "408, 408"),
    ]
    tcp_that_has_never_brought_a_response_gives_way_to_udp, "sip:a": [
        (Send(large(notification())), "MESSAGE a/tcp1 #1"),
        (Milliseconds(3000), "OPTIONS a/tcp1 #2, gives up a/tcp1"),
        (Send(large(notification())), "MESSAGE a/udp #3"),
    ]
    tcp_that_has_worked_is_opened_again, "sip:a": [
        (Send(large(forwarded())), "MESSAGE a/tcp1 #1"),
        (Response(1, 200), "200"),
        (Milliseconds(5000), ""),
        (Send(large(forwarded())), "MESSAGE a/tcp1 #2"),
        (Milliseconds(3000), "OPTIONS a/tcp1 #3, gives up a/tcp1, MESSAGE a/tcp2 #2"),
    ]
    a_peers_own_connection_is_never_given_up, "sip:a;transport=tcp": [
        (Set(|stack| stack.is_inbound = true), ""),
        (Send(forwarded()), "MESSAGE a/tcp1 #1"),
        (Milliseconds(32_250), "408"),
    ]
    /// RFC 5626, 5.3.
    a_flow_counts_while_it_lasts, "sip:a": [
        (Set(|stack| stack.has_flow = true), ""),
        (on_flow("udp:192.0.2.9:5060", large(forwarded())), "MESSAGE f/udp #1"),
        (Response(1, 200), "200"),
        (on_flow("tcp:192.0.2.9:5060", forwarded()), "MESSAGE f/tcp1 #2"),
        (Milliseconds(5000), ""),
        (Set(|stack| stack.has_flow = false), ""),
        (Lost(('f', 1), Closed), "MESSAGE a/udp #2"),
    ]

    /// RFC 3261, 17.1.2.2: at 0.5, 1.5, 3.5 and 7.5 s, and then every 4 s.
    timers_e_and_f, "sip:a": [
        (Send(forwarded()), "MESSAGE a/udp #1"),
        (Milliseconds(7450), "MESSAGE a/udp #1, MESSAGE a/udp #1, MESSAGE a/udp #1"),
        (Milliseconds(4050), "MESSAGE a/udp #1, MESSAGE a/udp #1"),
        (Milliseconds(20_450), "MESSAGE a/udp #1, MESSAGE a/udp #1, MESSAGE a/udp #1, MESSAGE a/udp #1, MESSAGE a/udp #1"),
        (Milliseconds(50), "408"),
        (Response(1, 200), ""),
    ]
    /// 17.1.1.2: at 0.5, 1.5, 3.5, 7.5, 15.5 and 31.5 s.
    timers_a_and_b, "sip:a": [
        (invite(), "INVITE a/udp #1"),
        (Milliseconds(15_450), "INVITE a/udp #1, INVITE a/udp #1, INVITE a/udp #1, INVITE a/udp #1"),
        (Milliseconds(16_500), "INVITE a/udp #1, INVITE a/udp #1"),
        (Milliseconds(50), "408"),
        (Accept(1, "late"), "ACK a/udp #2, BYE a/udp #3"),
    ]
    /// 16.6, step 11, and 16.8.
    timer_c_cancels, "sip:a": [
        (invite(), "INVITE a/udp #1"),
        (Response(1, 180), "180"),
        (Milliseconds(180_000), ""),
        (Milliseconds(1250), "CANCEL a/udp #1, 408"),
        (Response(1, 487), "ACK a/udp #1"),
    ]

    /// 13.2.2.4.
    each_2xx_gets_its_ack_and_each_later_device_one_bye, "sip:a": [
        (invite(), "INVITE a/udp #1"),
        (Accept(1, "first"), "ACK a/udp #2, 200"),
        (Accept(1, "second"), "ACK a/udp #3, BYE a/udp #4"),
        (Accept(1, "second"), "ACK a/udp #3"),
        (Accept(1, "first"), "ACK a/udp #2"),
        (Response(4, 200), ""),
    ]
    a_late_2xx_to_a_reinvite_gets_no_bye, "sip:a": [
        (Send(in_call("INVITE", Some("far"))), "INVITE a/udp #1"),
        (Response(1, 408), "ACK a/udp #1, 408"),
        (Accept(1, "far"), "ACK a/udp #2"),
    ]
    /// 9.1.
    a_cancel_waits_for_a_provisional_response_and_goes_once, "sip:a": [
        (invite(), "INVITE a/udp #1"),
        (cancel(), ""),
        (Response(1, 100), "CANCEL a/udp #1"),
        (Response(1, 180), "180"),
        (Response(2, 200), ""),
        (Response(1, 487), "ACK a/udp #1, 487"),
    ]
    a_cancel_opens_a_new_connection_if_the_invites_has_gone, "sip:a;transport=tcp": [
        (invite(), "INVITE a/tcp1 #1"),
        (Response(1, 180), "180"),
        (Lost(('a', 1), Closed), ""),
        (cancel(), "CANCEL a/tcp2 #1"),
    ]
    a_cancelled_invite_does_not_go_again, "sip:ab;transport=tcp": [
        (invite(), "INVITE a/tcp1 #1"),
        (cancel(), ""),
        (Lost(('a', 1), Closed), "503"),
    ]

    a_stack_with_transactions_retransmits_acknowledges_refusals_and_times_out, "sip:a": [
        like_tm(),
        (invite(), "INVITE a/udp #1"),
        (Send(forwarded()), "MESSAGE a/udp #2"),
        (Milliseconds(40_000), ""),
        (Response(1, 486), "486"),
        (TimedOut(2), "408"),
    ]
    the_timeout_of_an_earlier_attempt_ends_nothing, "sip:a": [
        like_tm(),
        (Send(large(forwarded())), "MESSAGE a/tcp1 #1"),
        (Lost(('a', 1), Unknown), "MESSAGE a/udp #2"),
        (TimedOut(1), ""),
        (TimedOut(2), "408"),
    ]
    /// 8.2.2.2.
    a_482_to_a_second_attempt_leaves_the_first_to_ring, "sip:a;transport=tcp": [
        like_tm(),
        (invite(), "INVITE a/tcp1 #1"),
        (Milliseconds(3000), "OPTIONS a/tcp1 #2, gives up a/tcp1, INVITE a/tcp2 #3"),
        (Response(3, 482), ""),
        (Response(1, 180), "180"),
        (cancel(), "stack cancels #1, stack cancels #3"),
        (Response(1, 487), "487"),
    ]
}

#[test]
fn each_copy_of_a_fan_out_is_counted_and_ends_once() {
    let mut run = Run::new("sip:a");
    let mut fan_out = large(notification());
    fan_out.copies = vec![fan_out.copies.remove(0); 3];
    assert_eq!(run.on(Send(fan_out)), "MESSAGE a/tcp1 #1, MESSAGE a/tcp1 #2, MESSAGE a/tcp1 #3");
    assert_eq!(run.on(Response(2, 200)), "200");
    assert_eq!(run.client.unanswered(('a', 1)), 2);
    assert_eq!(run.on(Lost(('a', 1), NeverOpened)), "MESSAGE a/udp #1, MESSAGE a/udp #3");
    assert_eq!([run.on(Response(4, 200)), run.on(Response(1, 200)), run.on(Response(5, 480))], ["200", "", "480"]);
    assert_eq!(run.client.counts, Counts { udp_fallbacks: 2, silent_hops: 0, send_failures: 0 });
    assert!(run.client.is_idle());
}

#[test]
fn only_an_outcome_that_nobody_awaits_is_held() {
    let mut run = Run::new("sip:a");
    run.on(Send(notification()));
    run.on(Send(forwarded()));
    run.respond(1, 200, "far");
    assert!(!run.client.are_outcomes_due(run.now));
    assert!(run.client.are_outcomes_due(run.now + Duration::from_millis(50)));
    run.respond(2, 486, "far");
    assert!(run.client.are_outcomes_due(run.now));
    let outcomes = run.client.take_outcomes();
    assert_eq!(
        Vec::from_iter(outcomes.iter().map(|it| (it.response.status, it.response.headers.len()))),
        [(200, 0), (486, 2)]
    );
}
