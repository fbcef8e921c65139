//! Reads the frames of pcap and pcapng files.

mod fragments;
mod layers;

use std::time::Duration;

use anyhow::{Result, bail};
use pcap_parser::traits::PcapNGPacketBlock;
use pcap_parser::{Block, InterfaceDescriptionBlock, Linktype, OptionCode, nom};

use crate::packet::Packet;
use layers::Layers;

const PCAPNG_MAGIC: &[u8] = b"\n\r\r\n";
/// More than any capture tool writes for one packet, so a record that claims more is damaged.
const MAX_RECORD_BYTES: usize = 16 << 20;

struct Frame<'a> {
    number: usize,
    since_epoch: Option<Duration>,
    link: Linktype,
    bytes: &'a [u8],
}

/// Why a file cannot be read to its end.
enum Stop {
    CutOff,
    Damaged,
}

impl<E> From<nom::Err<E>> for Stop {
    fn from(error: nom::Err<E>) -> Self {
        match error {
            nom::Err::Incomplete(nom::Needed::Size(size)) if size.get() > MAX_RECORD_BYTES => Self::Damaged,
            nom::Err::Incomplete(_) => Self::CutOff,
            nom::Err::Error(_) | nom::Err::Failure(_) => Self::Damaged,
        }
    }
}

pub(crate) fn is_capture(bytes: &[u8]) -> bool {
    let is_pcap = bytes.len() >= 4 && !matches!(pcap_parser::parse_pcap_header(bytes), Err(nom::Err::Error(_)));
    is_pcap || bytes.starts_with(PCAPNG_MAGIC)
}

pub(crate) fn packets(bytes: &[u8], warnings: &mut Vec<String>) -> Result<Vec<Packet>> {
    let mut layers = Layers::default();
    let mut count = 0;
    let mut take = |since_epoch, link, bytes: &[u8]| {
        count += 1;
        layers.take(&Frame { number: count, since_epoch, link, bytes });
    };
    let outcome = if bytes.starts_with(PCAPNG_MAGIC) { pcapng(bytes, &mut take) } else { pcap(bytes, &mut take) };
    match (outcome, count) {
        (Ok(()), 0) => bail!("the capture holds no packet"),
        (Ok(()), _) => {}
        (Err(Stop::CutOff), 0) => bail!("the file is cut off before the end of its first packet"),
        (Err(Stop::Damaged), 0) => bail!("the file is damaged before the end of its first packet"),
        (Err(Stop::CutOff), _) => warnings.push(format!("the file is cut off after packet {count}")),
        (Err(Stop::Damaged), _) => {
            warnings.push(format!("the file is damaged after packet {count}; the rest is not read"))
        }
    }
    Ok(layers.finish(warnings))
}

fn pcap(bytes: &[u8], take: &mut impl FnMut(Option<Duration>, Linktype, &[u8])) -> Result<(), Stop> {
    let (mut rest, header) = pcap_parser::parse_pcap_header(bytes)?;
    let parse = match (header.is_bigendian(), header.is_modified_format()) {
        (true, _) => pcap_parser::parse_pcap_frame_be,
        (false, true) => pcap_parser::parse_pcap_frame_modified,
        (false, false) => pcap_parser::parse_pcap_frame,
    };
    let nanoseconds_per_tick = if header.is_nanosecond_precision() { 1 } else { 1000 };
    // The upper bits tell of a frame check sequence.
    let link = Linktype(header.network.0 & 0xffff);
    while !rest.is_empty() {
        let (after, frame) = parse(rest)?;
        let fraction = Duration::from_nanos(u64::from(frame.ts_usec) * nanoseconds_per_tick);
        take(Some(Duration::from_secs(frame.ts_sec.into()) + fraction), link, frame.data);
        rest = after;
    }
    Ok(())
}

fn pcapng(mut rest: &[u8], take: &mut impl FnMut(Option<Duration>, Linktype, &[u8])) -> Result<(), Stop> {
    let mut is_big_endian = false;
    let mut interfaces = Vec::new();
    while !rest.is_empty() {
        let parse = if is_big_endian { pcap_parser::parse_block_be } else { pcap_parser::parse_block_le };
        let (after, block) = parse(rest)?;
        match block {
            Block::SectionHeader(section) => (is_big_endian, interfaces) = (section.big_endian(), Vec::new()),
            Block::InterfaceDescription(interface) => interfaces.push(interface),
            Block::EnhancedPacket(packet) => {
                let interface = interfaces.get(packet.if_id as usize).ok_or(Stop::Damaged)?;
                let ticks = u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low);
                take(since_epoch(ticks, interface, is_big_endian), interface.linktype, packet.packet_data());
            }
            Block::SimplePacket(packet) => {
                take(None, interfaces.first().ok_or(Stop::Damaged)?.linktype, packet.packet_data())
            }
            _ => {}
        }
        rest = after;
    }
    Ok(())
}

/// pcap-parser's own conversion can overflow, and misreads binary resolutions and big-endian offsets.
fn since_epoch(ticks: u64, interface: &InterfaceDescriptionBlock, is_big_endian: bool) -> Option<Duration> {
    let base: u128 = if interface.if_tsresol & 0x80 == 0 { 10 } else { 2 };
    let nanoseconds = u128::from(ticks) * 1_000_000_000 / base.checked_pow((interface.if_tsresol & 0x7f).into())?;
    let option = interface.options.iter().find(|option| option.code == OptionCode::IfTsoffset);
    let offset = option.and_then(|option| option.value.first_chunk().copied()).unwrap_or_default();
    let offset = if is_big_endian { i64::from_be_bytes(offset) } else { i64::from_le_bytes(offset) };
    let seconds = u32::try_from(i64::try_from(nanoseconds / 1_000_000_000).ok()?.checked_add(offset)?).ok()?;
    Some(Duration::new(seconds.into(), (nanoseconds % 1_000_000_000) as u32))
}
