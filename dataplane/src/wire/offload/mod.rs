//! The work that Linux leaves to a NIC: filling in a checksum, and cutting a large frame into segments.
//!
//! Where a checksum is left undone, its field holds the sum of the pseudo-header alone.

#[cfg(test)]
mod tests;

use std::ops::Range;

use super::{be16_at, bytes_at, checksum, ethernet, ipv4, ipv6};

const TCP: u8 = 6;
const UDP: u8 = 17;
const TCP_CHECKSUM: usize = 16;
const UDP_CHECKSUM: usize = 6;
/// SCTP's field, which is a CRC.
const SCTP_CHECKSUM: usize = 8;
const FIN_AND_PSH: u8 = 0x09;
const CWR: u8 = 0x80;
/// Hop-by-hop options, routing and destination options.
const IPV6_EXTENSIONS: [u8; 3] = [0, 43, 60];

/// What remains to be done to a frame: Linux's `struct virtio_net_hdr`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Offload {
    /// Where the checksummed bytes start, and how far into them the field is.
    checksum: Option<(usize, usize)>,
    /// The payload of each segment, or zero for a frame that stays whole.
    segment_size: usize,
    /// Classic ECN sets CWR in the first segment alone.
    cwr_once: bool,
}

/// A frame that needs work which only its sender can do.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Unfinishable;

impl Offload {
    pub(crate) const LEN: usize = 10;

    pub(crate) fn read(header: [u8; Self::LEN]) -> Self {
        let word = |at: usize| usize::from(u16::from_ne_bytes([header[at], header[at + 1]]));
        Self {
            checksum: (header[0] & 1 != 0).then(|| (word(6), word(8))),
            segment_size: if header[1] == 0 { 0 } else { word(4) },
            cwr_once: header[1] & 0x80 != 0,
        }
    }

    /// Finishes a frame that stays whole, and says how to cut one that does not.
    pub(crate) fn apply(self, frame: &mut [u8]) -> Result<Option<Segments>, Unfinishable> {
        if self.segment_size > 0 {
            return Segments::of(frame, self).map(Some).ok_or(Unfinishable);
        }
        match self.checksum {
            Some((start, field)) if field == SCTP_CHECKSUM || start + field + 2 > frame.len() => {
                return Err(Unfinishable);
            }
            Some((start, field)) => finish(&mut frame[start..], field),
            None => {}
        }
        Ok(None)
    }
}

fn finish(transport: &mut [u8], field: usize) {
    // To UDP, zero means that there is no checksum.
    let sum = Some(!checksum::sum(transport)).filter(|&sum| sum != 0).unwrap_or(0xffff);
    transport[field..field + 2].copy_from_slice(&sum.to_ne_bytes());
}

fn put(bytes: &mut [u8], at: usize, value: usize) {
    bytes[at..at + 2].copy_from_slice(&(value as u16).to_be_bytes());
}

/// Where the headers of an unfragmented TCP or UDP packet are in its frame.
#[derive(Clone, Debug)]
struct Layout {
    is_ipv4: bool,
    network: usize,
    protocol: u8,
    transport: Range<usize>,
}

impl Layout {
    fn of(frame: &[u8]) -> Option<Self> {
        let found = ethernet::network(frame)?;
        let (network, is_ipv4) = (found.start, found.ethertype == ethernet::IPV4);
        let packet = frame.get(network..)?;
        let (protocol, start, end) = if is_ipv4 {
            let header = ipv4::Ipv4::new(packet).filter(|header| header.check().is_ok())?;
            (be16_at(packet, 6)? & 0x3fff == 0).then_some(())?;
            (packet[9], usize::from(packet[0] & 0xf) * 4, header.total_len())
        } else {
            let header = ipv6::Ipv6::new(packet).filter(|header| header.check().is_ok())?;
            let (mut kind, mut start) = (packet[6], ipv6::HEADER_LEN);
            while IPV6_EXTENSIONS.contains(&kind) {
                let [next, len] = bytes_at(packet, start)?;
                (kind, start) = (next, start + (usize::from(len) + 1) * 8);
            }
            (kind, start, header.total_len())
        };
        let layout = Self { is_ipv4, network, protocol, transport: network + start..network + end };
        ([TCP, UDP].contains(&protocol) && layout.transport.len() >= layout.checksum_field() + 2)
            .then_some(layout)
    }

    fn checksum_field(&self) -> usize {
        if self.protocol == TCP { TCP_CHECKSUM } else { UDP_CHECKSUM }
    }

    fn pseudo_header_sum(&self, frame: &[u8]) -> u16 {
        let addresses = if self.is_ipv4 { 12..20 } else { 8..40 };
        let addresses = checksum::sum(&frame[self.network..][addresses]).to_ne_bytes();
        let len = (self.transport.len() as u16).to_be_bytes();
        checksum::sum([addresses, [0, self.protocol], len].as_flattened())
    }
}

/// For a device that does not say which checksums are undone. A field that holds exactly the
/// pseudo-header's sum is finished, and any other is left as it is, right or wrong.
pub(crate) fn finish_if_undone(frame: &mut [u8]) {
    let Some(layout) = Layout::of(frame) else { return };
    let (undone, field) = (layout.pseudo_header_sum(frame), layout.checksum_field());
    let transport = &mut frame[layout.transport];
    if bytes_at(transport, field) == Some(undone.to_ne_bytes()) {
        finish(transport, field);
    }
}

/// How one large TCP or UDP frame becomes the frames that its sender meant.
#[derive(Clone, Debug)]
pub(crate) struct Segments {
    layout: Layout,
    headers_len: usize,
    size: usize,
    cwr_once: bool,
}

impl Segments {
    fn of(frame: &[u8], offload: Offload) -> Option<Self> {
        let layout = Layout::of(frame)?;
        let Range { start, end } = layout.transport;
        let (least, header_len) = match layout.protocol {
            TCP => (20, usize::from(frame[start + 12] >> 4) * 4),
            _ => (8, 8),
        };
        // In a tunnel, the checksum that is undone belongs to a header further in.
        let is_outermost = offload.checksum == Some((start, layout.checksum_field()));
        (is_outermost && (least..end - start).contains(&header_len)).then_some(Self {
            layout,
            headers_len: start + header_len,
            size: offload.segment_size,
            cwr_once: offload.cwr_once,
        })
    }

    pub(crate) fn count(&self) -> usize {
        (self.layout.transport.end - self.headers_len).div_ceil(self.size)
    }

    /// The two parts of the large frame that make up segment `index`: its headers and its payload.
    pub(crate) fn parts(&self, index: usize) -> [Range<usize>; 2] {
        let start = self.headers_len + index * self.size;
        [0..self.headers_len, start..self.layout.transport.end.min(start + self.size)]
    }

    /// Corrects the headers of `segment`, a copy of those parts.
    pub(crate) fn correct(&self, index: usize, segment: &mut [u8]) {
        let Layout { is_ipv4, network, protocol, ref transport } = self.layout;
        let packet_len = segment.len() - network;
        let (header, body) = segment[network..].split_at_mut(transport.start - network);
        if is_ipv4 {
            put(header, 2, packet_len);
            put(header, 4, usize::from(u16::from_be_bytes([header[4], header[5]])) + index);
            put(header, 10, 0);
            let sum = !checksum::sum(header);
            header[10..12].copy_from_slice(&sum.to_ne_bytes());
        } else {
            put(header, 4, packet_len - ipv6::HEADER_LEN);
        }
        if protocol == TCP {
            let first = u32::from_be_bytes([body[4], body[5], body[6], body[7]]);
            let sequence = first.wrapping_add((index * self.size) as u32);
            body[4..8].copy_from_slice(&sequence.to_be_bytes());
            if index + 1 < self.count() {
                body[13] &= !FIN_AND_PSH;
            }
            if index > 0 && self.cwr_once {
                body[13] &= !CWR;
            }
        } else {
            put(body, 4, body.len());
        }
        // The pseudo-header's sum has the large frame's length in it.
        let field = self.layout.checksum_field();
        let [old, new] = [transport.len(), body.len()].map(|len| (len as u16).to_be_bytes());
        let sum = checksum::sum(
            [[body[field], body[field + 1]], old.map(|byte| !byte), new].as_flattened(),
        );
        body[field..field + 2].copy_from_slice(&sum.to_ne_bytes());
        finish(body, field);
    }
}
