//! A pcapng file of bounded size, with one Ethernet interface.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::interface_statistics::{
    InterfaceStatisticsBlock, InterfaceStatisticsOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::section_header::{SectionHeaderBlock, SectionHeaderOption};

pub struct Writer<W> {
    file: W,
    /// Holds a block until it is known to fit.
    encoder: PcapNgWriter<Vec<u8>>,
    /// The bytes that are left for packets.
    room: u64,
}

fn statistics(missed: u64) -> InterfaceStatisticsBlock<'static> {
    InterfaceStatisticsBlock {
        interface_id: 0,
        timestamp: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
        options: vec![InterfaceStatisticsOption::IsbOsDrop(missed)],
    }
}

impl<W: Write> Writer<W> {
    /// Starts a file that will be at most `size` bytes long.
    pub fn new(mut file: W, port: &str, snaplen: u32, size: u64) -> io::Result<Self> {
        let application = concat!("fairway ", env!("CARGO_PKG_VERSION"));
        let options = vec![SectionHeaderOption::UserApplication(application.into())];
        let section = SectionHeaderBlock { options, ..Default::default() };
        let options = vec![
            InterfaceDescriptionOption::IfName(port.into()),
            InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
        ];
        let interface =
            InterfaceDescriptionBlock { linktype: DataLink::ETHERNET, snaplen, options };

        let mut encoder =
            PcapNgWriter::with_section_header(Vec::new(), section).map_err(io::Error::other)?;
        encoder.write_pcapng_block(interface).map_err(io::Error::other)?;
        file.write_all(encoder.get_ref())?;
        // Only to set aside the room for the last block.
        encoder.write_pcapng_block(statistics(0)).map_err(io::Error::other)?;
        let room = size.saturating_sub(encoder.get_ref().len() as u64);
        Ok(Self { file, encoder, room })
    }

    /// Adds the start of a frame that was `len` bytes long. Returns whether there was room.
    pub fn add(
        &mut self,
        time: Duration,
        len: u32,
        bytes: &[u8],
        comment: &str,
    ) -> io::Result<bool> {
        let comment = (!comment.is_empty()).then(|| CommonOption::Comment(comment.into()));
        let packet = EnhancedPacketBlock {
            interface_id: 0,
            timestamp: time,
            original_len: len,
            data: bytes.into(),
            options: comment.into_iter().map(EnhancedPacketOption::Common).collect(),
        };
        self.encoder.get_mut().clear();
        let block_len = self.encoder.write_pcapng_block(packet).map_err(io::Error::other)?;
        let Some(room) = self.room.checked_sub(block_len as u64) else { return Ok(false) };
        self.room = room;
        self.file.write_all(self.encoder.get_ref()).map(|()| true)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }

    /// Ends the file with the number of packets that the capture missed.
    pub fn finish(mut self, missed: u64) -> io::Result<()> {
        self.encoder.get_mut().clear();
        self.encoder.write_pcapng_block(statistics(missed)).map_err(io::Error::other)?;
        self.file.write_all(self.encoder.get_ref())?;
        self.flush()
    }
}
