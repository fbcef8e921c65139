//! Reads SIP requests from captures as people take them: pcap, pcapng, and the text of tcpdump, ngrep and others.
//!
//! Start at [`read`]. `binary` and `text` turn a file into packets, `streams` joins those of each TCP connection,
//! `framing` cuts the result into messages, and `requests` lists each request once. No fault or warning quotes a
//! message, since it may hold a token or a location.

mod binary;
mod dots;
mod framing;
mod packet;
mod packet_info;
mod requests;
mod starts;
mod streams;
mod text;

use std::io::{ErrorKind, Read};

use anyhow::{Result, bail, ensure};
use flate2::read::MultiGzDecoder;
use mcx_syntax::Message;

pub use packet_info::{Endpoint, Host, PacketInfo, Place, Time};

const MAX_UNPACKED_BYTES: u64 = 1 << 30;
const MAX_WARNINGS: usize = 10;

/// What a file holds.
#[derive(Debug)]
pub struct Capture {
    /// The kind of file.
    pub form: Form,
    /// At least one, in the order in which they begin.
    pub requests: Vec<Request>,
    /// What could not be read, and so may hide further requests.
    pub warnings: Vec<String>,
}

/// A kind of file, by what it keeps of the bytes on the wire.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    /// pcap or pcapng: every byte.
    Pcap,
    /// `tcpdump -A`: no carriage returns, and a dot for each unprintable byte.
    Tcpdump,
    /// Plain ngrep: a dot for each unprintable byte, line ends included.
    Ngrep,
    /// `ngrep -W byline`: the same, but line feeds are kept.
    NgrepByLine,
    /// Whole messages as text, from sngrep, Wireshark's Follow Stream or an editor.
    Copied,
}

/// One request, however often the capture shows it.
#[derive(Debug)]
pub struct Request {
    /// Where it first begins.
    pub seen: PacketInfo,
    /// The request, or why it cannot be read.
    pub message: Result<Message, String>,
    /// How often it is in the capture, retransmissions included.
    pub copies: usize,
    /// The status of the final response, if the capture has it.
    pub final_status: Option<u16>,
    /// Why `message` may differ from what was sent.
    pub doubts: Vec<String>,
}

/// Reads a capture of any form, gzipped or not. It fails if the capture holds no request.
pub fn read(bytes: &[u8]) -> Result<Capture> {
    let mut warnings = Vec::new();
    let unpacked = if bytes.starts_with(b"\x1f\x8b") { Some(unpack(bytes, &mut warnings)?) } else { None };
    let bytes = unpacked.as_deref().unwrap_or(bytes);
    let packers: [(&[u8], _); 5] = [
        (b"\x28\xb5\x2f\xfd", "zstd"),
        (b"\xfd7zXZ", "xz"),
        (b"BZh", "bzip2"),
        (b"PK\x03\x04", "zip"),
        (b"\x04\x22\x4d\x18", "lz4"),
    ];
    if let Some((_, packer)) = packers.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        bail!("it is compressed with {packer}; unpack it first");
    }
    let (form, packets) = if binary::is_capture(bytes) {
        (Form::Pcap, binary::packets(bytes, &mut warnings)?)
    } else {
        text::packets(bytes, &mut warnings)?
    };
    let runs = streams::join(packets, form, &mut warnings);
    let requests = requests::list(runs.iter().flat_map(|run| framing::messages(run, form, &mut warnings)).collect());
    if warnings.len() > MAX_WARNINGS {
        let others = warnings.split_off(MAX_WARNINGS - 1).len();
        warnings.push(format!("{others} more parts of the capture cannot be read"));
    }
    if requests.is_empty() {
        bail!("it holds no SIP request{}", warnings.iter().map(|warning| format!("\n  {warning}")).collect::<String>());
    }
    Ok(Capture { form, requests, warnings })
}

fn unpack(bytes: &[u8], warnings: &mut Vec<String>) -> Result<Vec<u8>> {
    let mut unpacked = Vec::new();
    match MultiGzDecoder::new(bytes).take(MAX_UNPACKED_BYTES + 1).read_to_end(&mut unpacked) {
        Ok(size) => {
            ensure!(size as u64 <= MAX_UNPACKED_BYTES, "it unpacks to more than 1 GiB; filter it with tcpdump -r")
        }
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => warnings.push("the gzip file is cut off".into()),
        Err(error) => bail!("the gzip file is damaged: {error}"),
    }
    Ok(unpacked)
}
