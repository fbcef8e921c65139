//! Content-Encoding: RFC 3261, 8.2.3 and 20.12.

use std::io::Read;

use flate2::Compression;
use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};

use crate::authorisation::field;
use crate::prelude::*;
use crate::tokens::{claims, credentials, register, sign, third_party};

/// "raw" is deflate without its wrapper.
fn compressed(message: Message, coding: &str) -> Message {
    let plain = &message.body[..];
    let level = Compression::fast();
    let mut body = Vec::new();
    match coding {
        "gzip" => GzEncoder::new(plain, level).read_to_end(&mut body),
        "raw" => DeflateEncoder::new(plain, level).read_to_end(&mut body),
        _ => ZlibEncoder::new(plain, level).read_to_end(&mut body),
    }
    .unwrap();
    Message { body, ..message }.with("Content-Encoding", &coding.replace("raw", "DEFLATE"))
}

#[test]
fn a_compressed_body_is_read_in_every_request_and_response() {
    for (service, coding) in Service::ALL.into_iter().zip(["gzip", "deflate", "raw"]) {
        let mut lab = Lab::of(&field());
        let [alice, frank] = devices(service, ["alice", "frank"]);
        let own = compressed(frank.request("REGISTER", &[credentials(&frank, &sign(&claims(&frank)))]), coding);
        let nested = Message { body: own.to_bytes(), ..third_party(&frank, &[]).with("Content-Type", "message/sip") };
        lab.accepted(nested.to("sip:192.0.2.5"));
        for request in [frank.affiliate(&["fire"]), register(&frank).to("sip:192.0.2.5"), alice.alert("fire")] {
            lab.accepted(compressed(request, coding));
        }
        let told = lab.deliver().only(&frank);
        assert_eq!((told.part("location"), told.header("Content-Encoding")), (Some(location(service).1), None));
        let call = lab.begin(compressed(alice.call("frank", &[]), coding));
        let invite = lab.take().single();
        lab.answer_with(&invite, compressed(answer(&invite, 2000), coding));
        assert_eq!((invite.part("sdp"), lab.response(call).part("sdp")), (Some(sdp(1000).1), Some(sdp(2000).1)));
    }
}

#[test]
fn what_cannot_be_inflated_is_refused_with_its_cause() {
    let mut lab = Lab::of(&site());
    let alice = Device::named(Mcptt, "alice");
    for request in [alice.alert("fire"), alice.affiliate(&["fire"]), alice.call("bob", &[])] {
        let unknown = lab.refused(request.clone().with("e", "br"), 415);
        assert_eq!(unknown.header("Accept-Encoding").unwrap(), "gzip, deflate, identity");
        assert!(
            lab.refused(request.clone().with("Content-Encoding", "gzip"), 400).warning().contains("not compressed")
        );
        let bomb = compressed(Message { body: vec![b' '; (256 << 10) + 1], ..request }, "deflate");
        assert!(lab.refused(bomb.clone(), 413).warning().contains("262144"));
        assert!(lab.passes(bomb.to("sip:someone@elsewhere.example")));
    }
    lab.accepted(alice.alert("fire").with("Content-Encoding", "identity"));
}
