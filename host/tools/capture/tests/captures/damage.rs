//! No damage makes the reader panic, hang, or quote what a message holds.

use std::sync::mpsc;
use std::time::Duration;

use crate::pcap::{gzip, pcapng, ways};
use crate::text::{by_line, ngrep, sngrep, tcpdump};
use crate::traffic::pcap;
use crate::*;

const ROUNDS: u64 = 12_000;
/// Only a hang waits this long.
const PATIENCE: Duration = Duration::from_secs(120);

/// SplitMix64, so that a seed means the same damage on every machine.
struct Random(u64);

impl Random {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % bound as u64) as usize
    }
}

fn samples() -> Vec<Vec<u8>> {
    let (one, two, [v4, v6]) = (request("one"), nesting(), ways());
    let fragments = pcap(&[v4.fragments(1, &one, 128), v6.fragments(1, &one, 128)].concat());
    let (first, second) = one.split_at(248);
    let (udp, tcp) = ("U ::1:1 -> ::1:2 7@0:248 #1", "T 192.0.2.1:1 -> 192.0.2.2:2 [AP] #3");
    let later = format!("U ::1 -> ::1 +7@256:{} #2", second.len());
    let tcpdump_fragments = format!(
        "IP (tos 0x0, id 7, offset 0, flags [+], proto UDP (17), length 276)\n    a.1 > b.2: UDP, length 9\nE..... {}{first}\n\
         IP a > b: udp\nE{}{second}\nIP6 a > b: frag (0x7:0|8) 1 > 2: UDP, length 9\n`{}{one}\n",
        ".".repeat(21),
        ".".repeat(19),
        ".".repeat(55)
    );
    let texts = [
        ngrep(udp, first) + &ngrep(&later, second) + &ngrep(tcp, &two[..300]) + &ngrep(tcp, &two[300..]),
        by_line(udp, first) + &by_line(&later, second) + &by_line(tcp, &two),
        tcpdump(1, first) + &tcpdump(249, second) + &tcpdump_fragments,
        sngrep(&one) + &sngrep(&response("one", 200)) + &two,
        format!(
            "Follow: tcp,ascii\nNode 0: 192.0.2.1:1\nNode 1: 192.0.2.2:2\n248\n{first}\n{}\n{second}\n",
            second.len()
        ),
    ];
    let stream = pcap(&[vec![v4.syn(0)], v4.segments(1, one.clone() + &two, 150)].concat());
    let sections = [pcapng(true, &v4.udp(&one), &v6.tcp(1, &one)), pcapng(false, &v6.udp(""), &v4.syn(1))].concat();
    [gzip(&fragments), fragments, stream, sections].into_iter().chain(texts.map(String::into_bytes)).collect()
}

fn damaged(samples: &[Vec<u8>], seed: u64) -> Vec<u8> {
    const SPLICES: [&[u8]; 10] = [
        b"\xff\xff\xff\xff",
        b"\0\0\0\0",
        b"\n",
        b"....",
        b" ",
        b"4294967295",
        b"99999999999999999999",
        b"\xc3\xa9",
        b"\t",
        b"--",
    ];
    let mut random = Random(seed);
    let mut bytes = samples[random.below(samples.len())].clone();
    for _ in 0..=random.below(5) {
        let start = random.below(bytes.len() + 1);
        let end = bytes.len().min(start + random.below(120));
        let splice = SPLICES[random.below(SPLICES.len())];
        match random.below(10) {
            0 => bytes.truncate(start),
            1 => drop(bytes.drain(start..end)),
            2 => drop(bytes.splice(start..start, bytes[start..end].to_vec())),
            3 | 4 => drop(bytes.splice(start..start, splice.iter().copied())),
            5 | 6 => bytes[start..].iter_mut().zip(splice).for_each(|(byte, new)| *byte = *new),
            _ => bytes[start..].iter_mut().take(1).for_each(|byte| *byte = random.below(256) as u8),
        }
    }
    bytes
}

#[test]
fn damaged_captures_never_panic_hang_or_leak() {
    let (sender, outcomes) = mpsc::channel();
    std::thread::spawn(move || {
        let samples = samples();
        assert!(samples.iter().all(|sample| read(sample).unwrap().requests[0].message.is_ok()));
        (0..ROUNDS).try_for_each(|seed| sender.send(complaints(&damaged(&samples, seed))))
    });
    let mut noticed = 0;
    for seed in 0..ROUNDS {
        let said = outcomes.recv_timeout(PATIENCE).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        assert!(!said.contains(SECRET) && !said.contains(|c: char| c.is_control() && c != '\n'), "seed {seed}: {said}");
        noticed += u64::from(!said.is_empty());
    }
    assert!(noticed > ROUNDS / 4 && noticed < ROUNDS, "{noticed}");
}
