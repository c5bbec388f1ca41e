//! The packets of a pcap or pcapng file.

use std::io::Read;

use anyhow::{Context, Result};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};

const DAMAGED: &str = "the capture is damaged or cut short";

pub enum Format {
    Pcap,
    PcapNg,
}

impl Format {
    pub fn of(magic: &[u8]) -> Option<Self> {
        match u32::from_be_bytes(magic.try_into().ok()?) {
            0xa1b2_c3d4 | 0xd4c3_b2a1 | 0xa1b2_3c4d | 0x4d3c_b2a1 => Some(Self::Pcap),
            0x0a0d_0d0a => Some(Self::PcapNg),
            _ => None,
        }
    }

    pub fn read(
        self,
        input: impl Read,
        each: &mut dyn FnMut(DataLink, &[u8]) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Pcap => read_pcap(input, each),
            Self::PcapNg => read_pcapng(input, each),
        }
    }
}

fn read_pcap(input: impl Read, each: &mut dyn FnMut(DataLink, &[u8]) -> Result<()>) -> Result<()> {
    let mut reader = PcapReader::new(input).context(DAMAGED)?;
    let link = reader.header().datalink;
    // The checked form refuses packets that the snap length has cut.
    while let Some(packet) = reader.next_raw_packet() {
        each(link, &packet.context(DAMAGED)?.data)?;
    }
    Ok(())
}

fn read_pcapng(
    input: impl Read,
    each: &mut dyn FnMut(DataLink, &[u8]) -> Result<()>,
) -> Result<()> {
    let (mut reader, mut links) = (PcapNgReader::new(input).context(DAMAGED)?, Vec::new());
    while let Some(block) = reader.next_block() {
        let (interface, data) = match block.context(DAMAGED)? {
            Block::EnhancedPacket(packet) => (packet.interface_id, packet.data),
            Block::SimplePacket(packet) => (0, packet.data),
            Block::InterfaceDescription(interface) => {
                links.push(interface.linktype);
                continue;
            }
            Block::SectionHeader(_) => {
                links.clear();
                continue;
            }
            _ => continue,
        };
        each(*links.get(interface as usize).context(DAMAGED)?, &data)?;
    }
    Ok(())
}
