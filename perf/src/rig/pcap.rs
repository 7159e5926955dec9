//! Ethernet captures in the classic pcap format, which DPDK's `net_pcap` reads and writes.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::iter;
use std::path::Path;
use std::time::Duration;

use pcap_file::pcap::{PcapPacket, PcapParser, PcapWriter};

/// Writes `frames` as a capture.
pub fn write(path: &Path, frames: impl IntoIterator<Item = impl AsRef<[u8]>>) -> io::Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    let mut writer = PcapWriter::new(&mut file).map_err(io::Error::other)?;
    for frame in frames {
        let frame = frame.as_ref();
        let packet = PcapPacket::new(Duration::ZERO, frame.len() as u32, frame);
        writer.write_packet(&packet.map_err(io::Error::other)?).map_err(io::Error::other)?;
    }
    file.flush()
}

/// The frames that are whole so far, of a capture that may still be being written.
pub fn read(path: &Path) -> io::Result<Vec<Vec<u8>>> {
    let bytes = fs::read(path)?;
    let Ok((mut rest, parser)) = PcapParser::new(&bytes) else { return Ok(Vec::new()) };
    let next = || {
        let packet;
        (rest, packet) = parser.next_raw_packet(rest).ok()?;
        Some(packet.data.into_owned())
    };
    Ok(iter::from_fn(next).collect())
}
