//! pcap and pcapng.

use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

use flate2::write::GzEncoder;
use mcx_capture::{Place, Time};

use crate::traffic::*;
use crate::*;

pub(crate) fn ways() -> [Way; 2] {
    [Way::new("192.0.2.1:5062", "192.0.2.2:5060"), Way::new("[2001:db8::1]:5062", "[2001:db8::2]:5060")]
}

fn after_start(milliseconds: u64) -> Option<Time> {
    Some(Time::Exact(UNIX_EPOCH + Duration::from_secs(START.into()) + Duration::from_millis(milliseconds)))
}

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A section with an Ethernet interface that counts microseconds, and a raw one that counts nanoseconds.
pub(crate) fn pcapng(is_big_endian: bool, ethernet_packet: &[u8], raw_packet: &[u8]) -> Vec<u8> {
    let layout = Layout { is_big_endian, ..USUAL };
    let block = |kind, fields: &[u32], data: &[u8]| {
        let padding = vec![0; data.len().next_multiple_of(4) - data.len()];
        let length = (12 + 4 * fields.len() + data.len() + padding.len()) as u32;
        [layout.words(&[kind, length]), layout.words(fields), data.to_vec(), padding, layout.words(&[length])].concat()
    };
    let packet = |interface, per_millisecond: u64, frame: &[u8]| {
        let (ticks, length) = ((u64::from(START) * 1000 + 5) * per_millisecond, frame.len() as u32);
        block(6, &[interface, (ticks >> 32) as u32, ticks as u32, length, length], frame)
    };
    [
        block(0x0a0d_0d0a, &[0x1a2b_3c4d, layout.pair(1, 0), u32::MAX, u32::MAX], &[]),
        block(1, &[layout.pair(ETHERNET, 0), 0], &[]),
        block(1, &[layout.pair(101, 0), 0, layout.pair(9, 1)], &[9, 0, 0, 0, 0, 0, 0, 0]),
        packet(0, 1000, &ethernet(ethernet_packet)),
        packet(1, 1_000_000, raw_packet),
    ]
    .concat()
}

#[test]
fn every_byte_order_resolution_and_link_reads_the_same() {
    type Link = fn(&[u8]) -> Vec<u8>;
    let links: [(u32, Link); 9] = [
        (ETHERNET, ethernet),
        (ETHERNET, |ip| [ethernet(ip), vec![0xaa; 4]].concat()),
        (ETHERNET, |ip| [&[2; 12][..], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 7], &ether_type(ip), ip].concat()),
        (113, |ip| [&[0; 14][..], &ether_type(ip), ip].concat()),
        (276, |ip| [&ether_type(ip)[..], &[0; 18], ip].concat()),
        (0, |ip| [&[2, 0, 0, 0], ip].concat()),
        (108, |ip| [&[0, 0, 0, 2], ip].concat()),
        (101, <[u8]>::to_vec),
        (12, <[u8]>::to_vec),
    ];
    let (one, two) = (request("one"), request("two"));
    for (link, frame) in links {
        for (is_big_endian, has_nanoseconds) in [(false, false), (false, true), (true, false), (true, true)] {
            let frames = [frame(&ways()[0].udp(&one)), frame(&ways()[1].tcp(1, &two))];
            let file = Layout { link, is_big_endian, has_nanoseconds, ..USUAL }.file(frames);
            gives(gzip(&file), &[&one, &two]);
            let capture = gives(file, &[&one, &two]);
            assert_eq!([source(&capture, 0), source(&capture, 1)], ["192.0.2.1:5062", "[2001:db8::1]:5062"]);
            let seen = &capture.requests[1].seen;
            assert_eq!((seen.place, &seen.time), (Place::Packet(2), &after_start(1)));
        }
    }
}

#[test]
fn pcapng_has_sections_and_interfaces_of_their_own_kinds() {
    let requests = ["a", "b", "c", "d"].map(request);
    let [a, b, c, d] = requests.each_ref().map(|request| ways()[0].udp(request));
    let capture =
        gives([pcapng(true, &a, &b), pcapng(false, &c, &d)].concat(), &requests.each_ref().map(String::as_str));
    assert!(capture.requests.iter().all(|request| request.seen.time == after_start(5)), "{capture:?}");
}

#[test]
fn fragments_are_joined_in_any_order_and_however_often_seen() {
    let (one, two) = (request("one"), request("two"));
    for way in ways() {
        let (first, second) = (way.fragments(1, &one, 128), way.fragments(2, &two, 128));
        assert_eq!(first.len(), 3);
        for order in [&[0, 1, 2][..], &[2, 1, 0], &[1, 2, 0], &[0, 0, 2, 2, 1, 1]] {
            let mixed: Vec<_> = order.iter().flat_map(|&index| [first[index].clone(), second[index].clone()]).collect();
            gives(pcap(&mixed), &[&one, &two]);
        }
        gives(pcap(&[first.clone(), way.fragments(1, &two, 128)].concat()), &[&one, &two]);
        says(pcap(&first[..2]), "packet 1: it is incomplete: an IP fragment is missing");
        says(pcap(&first[1..]), "packet 1 is not read: it is an IP fragment");
        // A whole retransmission makes up for a datagram that lost a fragment.
        assert_eq!(gives(pcap(&[&first[..2], &way.fragments(3, &one, 128)].concat()), &[&one]).requests[0].copies, 2);
    }
}

#[test]
fn a_stream_reads_the_same_however_it_was_cut_ordered_and_repeated() {
    let (one, two, three) = (request("one"), nesting(), with_body("three", "text/plain", "no line end"));
    let stream = format!("\r\n\r\n{one}{two}\r\n\r\n{three}{}", request("four"));
    let expected = [one.as_str(), &two, &three, &request("four")];
    let way = ways()[0];
    for (sequence, size) in [(1, 1), (1, 7), (u32::MAX - 500, 100), (1, 5000)] {
        let segments = way.segments(sequence, &stream, size);
        gives(pcap(&[vec![way.syn(sequence - 1)], segments.clone()].concat()), &expected);
        let mut swapped = segments.clone();
        swapped.chunks_mut(2).for_each(<[_]>::reverse);
        let capture = gives(pcap(&[swapped, way.segments(sequence, &stream, 333)].concat()), &expected);
        assert!(capture.requests.iter().all(|request| request.copies == 1));
    }
    gives(pcap(&[way.syn(9000), way.tcp(9001, &one), way.syn(9000), way.syn(50), way.tcp(51, &two)]), &[&one, &two]);
    // A TCP keep-alive repeats the last sequence number with a byte of its own.
    gives(pcap(&[way.tcp(1, &one[..50]), way.tcp(50, [0]), way.tcp(51, &one[50..])]), &[&one]);
}

#[test]
fn what_a_stream_lacks_is_named_and_the_rest_is_read() {
    let (way, two) = (ways()[0], request("two"));
    let segments = way.segments(1, nesting() + &two, 100);
    for (file, complaint) in [
        (pcap(&segments[1..]), "packet 1 continues a TCP message"),
        (pcap(&[&segments[..1], &segments[2..]].concat()), "packet 1: it is incomplete: a TCP segment is missing"),
    ] {
        says(&file, complaint);
        let whole: Vec<_> =
            contents(&read(&file).unwrap()).into_iter().filter(|it| it.starts_with("MESSAGE")).collect();
        assert_eq!(whole, [two.as_str()]);
    }
    says(pcap(&segments[..2]), "the capture ends before the request does");
    says(pcap(&[way.tcp(1, two.replace("Content-Length", "Length"))]), "it is malformed: Content-Length is missing");
}

#[test]
fn a_retransmission_is_counted_and_its_answer_found() {
    let (way, one) = (ways()[0], request("one"));
    let other = Way::new("192.0.2.9:5062", "192.0.2.2:5060");
    let answers = [100, 403].map(|status| way.back().udp(response("one", status)));
    let packets = [way.udp("\r\n\r\n"), way.udp(&one), way.udp([0x80; 40]), way.udp(&one), other.udp(&one)];
    let capture = gives(pcap(&[&packets[..], &answers].concat()), &[&one, &one]);
    let facts: Vec<_> = capture.requests.iter().map(|each| (each.seen.place, each.copies, each.final_status)).collect();
    assert_eq!(facts, [(Place::Packet(2), 2, Some(403)), (Place::Packet(5), 1, None)]);
}

#[test]
fn what_cannot_be_read_is_named() {
    let (way, one) = (ways()[0], request("one"));
    for packets in [vec![way.udp(&one)], vec![way.tcp(1, &one)], way.fragments(1, &one, 256)] {
        for snap_length in [40, 68, 200] {
            says(
                Layout { snap_length, ..USUAL }.file(packets.iter().map(|it| ethernet(it))),
                "capture again with -s 0",
            );
        }
    }
    let file = pcap(&[way.udp(&one), way.udp(request("two"))]);
    let cut = &file[..file.len() - 9];
    assert_eq!(contents(&read(cut).unwrap()), [one.as_str()]);
    says(cut, "the file is cut off after packet 1");
    says(&file[..30], "cut off before the end of its first packet");
    says(&file[..24], "holds no packet");
    says([&file[..], &[0xee; 40]].concat(), "the file is damaged after packet 2");
    says(&gzip(&file)[..200], "cut off");
    says(
        pcap(&[way.tcp(1, b"\x17\x03\x03\x00\x02hi")]),
        "TLS cannot be read, as from 192.0.2.1:5062 to 192.0.2.2:5060",
    );
    says(pcap(&[way.udp([vec![0x30, 0xff, 0, 0, 0, 0, 0, 1], way.udp(&one)].concat())]), "inside a tunnel");
    says(pcap(&[way.udp(&one[..one.len() - 5])]), "the body is shorter than Content-Length");
    says(Layout { link: 105, ..USUAL }.file([way.udp(&one)]), "link type 105");
    says(b"\x28\xb5\x2f\xfd", "compressed with zstd");
    says([b"snoop\0\0\0\0\0\0\x02", &way.udp(&one)[..]].concat(), "it is not text, pcap or pcapng");
}
