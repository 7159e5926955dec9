//! Ethernet captures in the classic pcap format, which DPDK's `net_pcap` reads and writes.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;

const MAGIC: u32 = 0xa1b2_c3d4;
const VERSION: u32 = 0x0004_0002;
const SNAP_LEN: u32 = 0xffff;
const ETHERNET: u32 = 1;
const FILE_HEADER_LEN: usize = 24;

/// Writes `frames` as a capture.
pub fn write(path: &Path, frames: impl IntoIterator<Item = impl AsRef<[u8]>>) -> io::Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    file.write_all(
        [MAGIC, VERSION, 0, 0, SNAP_LEN, ETHERNET].map(u32::to_le_bytes).as_flattened(),
    )?;
    for frame in frames {
        let len = frame.as_ref().len() as u32;
        file.write_all([0, 0, len, len].map(u32::to_le_bytes).as_flattened())?;
        file.write_all(frame.as_ref())?;
    }
    file.flush()
}

/// The whole frames of a little-endian capture.
pub fn read(path: &Path) -> io::Result<Vec<Vec<u8>>> {
    let bytes = fs::read(path)?;
    let mut rest = bytes.get(FILE_HEADER_LEN..).unwrap_or_default();
    let next = || {
        let (&[.., a, b, c, d, _, _, _, _], body) = rest.split_first_chunk::<16>()?;
        let frame;
        (frame, rest) = body.split_at_checked(u32::from_le_bytes([a, b, c, d]) as usize)?;
        Some(frame.to_vec())
    };
    Ok(std::iter::from_fn(next).collect())
}
