//! The IPv4 header (RFC 791).

use super::ip::{self, Transport};
use super::{checksum, field};
use crate::DropReason;

pub(crate) const HEADER_LEN: usize = 20;
const TOS: usize = 1;
pub(super) const TOTAL_LEN: usize = 2;
pub(super) const FRAGMENT: usize = 6;
const TTL: usize = 8;
const PROTOCOL: usize = 9;
pub(super) const CHECKSUM: usize = 10;
const SOURCE: usize = 12;
const DESTINATION: usize = 16;

/// Version 4 with no options.
pub(super) const PLAIN: u8 = 0x45;
pub(super) const MORE_FRAGMENTS_OR_OFFSET: u16 = 0x3fff;

/// Whether a source with this first byte is in 0/8, 127/8, multicast or class E (RFC 1812, 5.3.7).
#[inline(always)]
pub(super) fn is_martian(first: u32) -> bool {
    (first == 0) | (first == 127) | (first >= 224)
}

/// An IPv4 packet whose fixed header is whole. It may end in link padding.
#[derive(Clone, Copy)]
pub(crate) struct Ipv4<'a> {
    header: &'a [u8; HEADER_LEN],
    packet: &'a [u8],
}

impl<'a> Ipv4<'a> {
    #[inline(always)]
    pub(crate) fn new(packet: &'a [u8]) -> Option<Self> {
        Some(Self { header: packet.first_chunk()?, packet })
    }

    #[inline(always)]
    pub(crate) fn header_len(self) -> usize {
        usize::from(self.header[0] & 0xf) * 4
    }

    /// Whether the version and header length are those of IPv4.
    #[inline(always)]
    pub(crate) fn is_ipv4(self) -> bool {
        (PLAIN..=0x4f).contains(&self.header[0])
    }

    #[inline(always)]
    fn fits(self, header_len: usize) -> bool {
        (header_len..=self.packet.len()).contains(&self.total_len())
    }

    #[inline(always)]
    pub(super) fn is_fragment(self) -> bool {
        u16::from_be_bytes(field(self.header, FRAGMENT)) & MORE_FRAGMENTS_OR_OFFSET != 0
    }

    /// The checks of RFC 1812, section 5.2.2.
    #[inline]
    pub(crate) fn check(self) -> Result<(), DropReason> {
        if !self.is_ipv4() {
            return Err(DropReason::BadHeader);
        }
        let header = self.packet.get(..self.header_len()).ok_or(DropReason::Truncated)?;
        let is_sound = match header.len() {
            HEADER_LEN => checksum::holds(self.header),
            _ => checksum::sum(header) == 0xffff,
        };
        if !is_sound {
            return Err(DropReason::BadChecksum);
        }
        if self.fits(header.len()) { Ok(()) } else { Err(DropReason::BadLength) }
    }

    #[inline(always)]
    pub(crate) fn total_len(self) -> usize {
        u16::from_be_bytes(field(self.header, TOTAL_LEN)).into()
    }

    #[inline(always)]
    pub(crate) fn ttl(self) -> u8 {
        self.header[TTL]
    }

    #[inline(always)]
    pub(crate) fn traffic_class(self) -> u8 {
        self.header[TOS]
    }

    #[inline(always)]
    pub(crate) fn destination(self) -> [u8; 4] {
        field(self.header, DESTINATION)
    }

    #[inline(always)]
    pub(crate) fn source(self) -> [u8; 4] {
        field(self.header, SOURCE)
    }

    #[inline(always)]
    pub(crate) fn has_martian_source(self) -> bool {
        is_martian(self.header[SOURCE].into())
    }

    #[inline(always)]
    pub(crate) fn transport(self) -> Transport {
        let protocol = self.header[PROTOCOL];
        if self.is_fragment() {
            return Transport::without_ports(protocol);
        }
        Transport::read(protocol, self.packet, self.header_len())
    }

    pub(super) fn addresses(self) -> &'a [u8] {
        &self.header[SOURCE..]
    }

    pub(super) fn is_plausible(self) -> bool {
        self.total_len() == self.packet.len() || self.check().is_ok()
    }

    pub(super) fn payload(self) -> Option<(u8, &'a [u8])> {
        let bytes = self.packet.get(self.header_len()..self.total_len().min(self.packet.len()))?;
        (!self.is_fragment()).then_some((self.header[PROTOCOL], bytes))
    }
}

/// The little-endian word of TTL, protocol and checksum, with one taken from a TTL above zero.
#[inline(always)]
pub(super) fn after_a_hop(word: u32) -> u32 {
    // RFC 1624 for this one case: add to the checksum what the TTL lost, and never give 0xffff.
    let sum = (word >> 16) + 1;
    (sum + u32::from(sum >= 0xffff)) << 16 | word.wrapping_sub(1) & 0xffff
}

#[inline(always)]
pub(crate) fn decrement_ttl(header: &mut [u8; HEADER_LEN]) {
    let word = after_a_hop(u32::from_le_bytes(field(header, TTL)));
    header[TTL..TTL + 4].copy_from_slice(&word.to_le_bytes());
}

pub(super) fn mark_congestion(header: &mut [u8; HEADER_LEN]) {
    let old = field(header, 0);
    header[TOS] |= ip::CE;
    let sum = checksum::replace(field(header, CHECKSUM), old, field(header, 0));
    header[CHECKSUM..CHECKSUM + 2].copy_from_slice(&sum);
}

#[cfg(test)]
mod tests {
    use super::super::samples::Sample;
    use super::*;

    #[test]
    fn a_ttl_step_gives_the_checksum_of_a_fresh_header_for_every_sum() {
        for id in 0..=u16::MAX {
            let mut frame = Sample { id, ..Sample::v4() }.frame();
            decrement_ttl(frame[14..].first_chunk_mut().unwrap());
            assert_eq!(frame, Sample { id, ttl: 63, ..Sample::v4() }.frame());
        }
    }

    #[test]
    fn each_fault_has_its_reason() {
        let check = |frame: &[u8]| Ipv4::new(&frame[14..]).unwrap().check();
        let altered = |at: usize, value: u8| {
            let mut frame = Sample::v4().frame();
            frame[14 + at] = value;
            frame
        };
        let with_options = Sample { extensions: &[1; 40], ..Sample::v4() }.frame();
        assert_eq!(check(&Sample::v4().frame()), Ok(()));
        assert_eq!(check(&with_options), Ok(()));
        assert_eq!(check(&with_options[..60]), Err(DropReason::Truncated));
        assert_eq!(check(&Sample::v4().frame()[..40]), Err(DropReason::BadLength));
        assert_eq!(check(&altered(0, 0x44)), Err(DropReason::BadHeader));
        assert_eq!(check(&altered(0, 0x65)), Err(DropReason::BadHeader));
        assert_eq!(check(&altered(TTL, 9)), Err(DropReason::BadChecksum));
    }
}
