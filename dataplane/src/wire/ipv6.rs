//! The IPv6 header and its extension headers (RFC 8200).

use super::ip::{self, TCP, Transport, UDP};
use super::{bytes_at, field};
use crate::DropReason;

pub(crate) const HEADER_LEN: usize = 40;
const PAYLOAD_LEN: usize = 4;
const NEXT_HEADER: usize = 6;
const HOP_LIMIT: usize = 7;
const SOURCE: usize = 8;
const DESTINATION: usize = 24;

const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
/// Hop-by-hop options, routing, destination options, mobility, HIP and Shim6 share one layout.
const COMMON_EXTENSIONS: [u8; 6] = [0, 43, 60, 135, 139, 140];
const MAX_EXTENSIONS: usize = 8;
/// What pads the shortest packet to the shortest frame, and an FCS.
const MAX_TRAILER: usize = 6 + 4;

/// Whether a source with these first 16 bits may not leave its link: unspecified, loopback or
/// IPv4-mapped (all in `::/16`), link-local, or multicast (RFC 4291).
#[inline(always)]
pub(super) fn is_martian(first: u32) -> bool {
    (first == 0) | (first >> 8 == 0xff) | (first & 0xffc0 == 0xfe80)
}

/// An IPv6 packet whose fixed header is whole. It may end in link padding.
#[derive(Clone, Copy)]
pub(crate) struct Ipv6<'a> {
    header: &'a [u8; HEADER_LEN],
    packet: &'a [u8],
}

impl<'a> Ipv6<'a> {
    #[inline(always)]
    pub(crate) fn new(packet: &'a [u8]) -> Option<Self> {
        Some(Self { header: packet.first_chunk()?, packet })
    }

    #[inline(always)]
    pub(crate) fn is_ipv6(self) -> bool {
        self.header[0] >> 4 == 6
    }

    #[inline(always)]
    pub(crate) fn check(self) -> Result<(), DropReason> {
        if !self.is_ipv6() {
            return Err(DropReason::BadHeader);
        }
        if self.total_len() > self.packet.len() {
            return Err(DropReason::BadLength);
        }
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn total_len(self) -> usize {
        HEADER_LEN + usize::from(u16::from_be_bytes(field(self.header, PAYLOAD_LEN)))
    }

    #[inline(always)]
    pub(crate) fn hop_limit(self) -> u8 {
        self.header[HOP_LIMIT]
    }

    #[inline(always)]
    pub(crate) fn traffic_class(self) -> u8 {
        self.header[0] << 4 | self.header[1] >> 4
    }

    #[inline(always)]
    pub(crate) fn source(self) -> [u8; 16] {
        field(self.header, SOURCE)
    }

    #[inline(always)]
    pub(crate) fn destination(self) -> [u8; 16] {
        field(self.header, DESTINATION)
    }

    #[inline(always)]
    pub(crate) fn has_martian_source(self) -> bool {
        is_martian(u16::from_be_bytes(field(self.header, SOURCE)).into())
    }

    #[inline(always)]
    pub(crate) fn transport(self) -> Transport {
        if self.has_ports_next() {
            return Transport::read(self.header[NEXT_HEADER], self.packet, HEADER_LEN);
        }
        self.transport_behind_extensions()
    }

    #[inline(always)]
    pub(crate) fn has_ports_next(self) -> bool {
        matches!(self.header[NEXT_HEADER], TCP | UDP)
    }

    fn transport_behind_extensions(self) -> Transport {
        match self.upper_layer() {
            (protocol, Some(start)) => Transport::read(protocol, self.packet, start),
            (protocol, None) => Transport::without_ports(protocol),
        }
    }

    /// The protocol behind the extension headers, and where it starts unless this is a fragment.
    fn upper_layer(self) -> (u8, Option<usize>) {
        let (mut kind, mut start) = (self.header[NEXT_HEADER], HEADER_LEN);
        for _ in 0..MAX_EXTENSIONS {
            let Some([next, len]) = bytes_at(self.packet, start) else { break };
            start += match kind {
                FRAGMENT => return (next, None),
                AUTHENTICATION => (usize::from(len) + 2) * 4,
                _ if COMMON_EXTENSIONS.contains(&kind) => (usize::from(len) + 1) * 8,
                _ => break,
            };
            kind = next;
        }
        (kind, Some(start))
    }

    pub(super) fn addresses(self) -> &'a [u8] {
        &self.header[SOURCE..]
    }

    pub(super) fn is_plausible(self) -> bool {
        (self.total_len()..=self.total_len() + MAX_TRAILER).contains(&self.packet.len())
    }

    pub(super) fn payload(self) -> Option<(u8, &'a [u8])> {
        let (protocol, start) = self.upper_layer();
        Some((protocol, self.packet.get(start?..self.total_len().min(self.packet.len()))?))
    }
}

/// Takes one from a hop limit that is above zero.
#[inline(always)]
pub(crate) fn decrement_hop_limit(header: &mut [u8; HEADER_LEN]) {
    header[HOP_LIMIT] -= 1;
}

pub(super) fn mark_congestion(header: &mut [u8; HEADER_LEN]) {
    header[1] |= ip::CE << 4;
}
