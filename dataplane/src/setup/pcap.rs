//! The size of a capture that `net_pcap` replays.

use std::fs::File;
use std::iter;

use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::PcapNgReader;

/// At least the number of packets in a pcap or pcapng file, up to any damage in it.
pub(super) fn count_packets(path: &str) -> Option<usize> {
    if let Ok(mut reader) = PcapReader::new(File::open(path).ok()?) {
        return Some(iter::from_fn(|| reader.next_raw_packet()?.ok().map(drop)).count());
    }
    let mut reader = PcapNgReader::new(File::open(path).ok()?).ok()?;
    Some(iter::from_fn(|| reader.next_raw_block()?.ok().map(drop)).count())
}
