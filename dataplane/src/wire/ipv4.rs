//! The IPv4 header (RFC 791).

use aqm::Ecn;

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
const PLAIN: u8 = 0x45;
const MORE_FRAGMENTS_OR_OFFSET: u16 = 0x3fff;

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

    /// The checks of RFC 1812, section 5.2.2.
    #[inline(always)]
    pub(crate) fn check(self) -> Result<(), DropReason> {
        let (sum, header_len) = if self.header[0] == PLAIN {
            (checksum::sum(self.header), HEADER_LEN)
        } else {
            (self.sum_with_options()?, self.header_len())
        };
        if sum != 0xffff {
            return Err(DropReason::BadChecksum);
        }
        if !(header_len..=self.packet.len()).contains(&self.total_len()) {
            return Err(DropReason::BadLength);
        }
        Ok(())
    }

    #[cold]
    fn sum_with_options(self) -> Result<u16, DropReason> {
        if !self.is_ipv4() {
            return Err(DropReason::BadHeader);
        }
        self.packet.get(..self.header_len()).map(checksum::sum).ok_or(DropReason::Truncated)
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
    pub(crate) fn ecn(self) -> Ecn {
        ip::ecn(self.header[TOS])
    }

    #[inline(always)]
    pub(crate) fn destination(self) -> [u8; 4] {
        field(self.header, DESTINATION)
    }

    /// The source and then the destination.
    #[inline(always)]
    pub(crate) fn addresses(self) -> [u8; 8] {
        field(self.header, SOURCE)
    }

    /// Whether the source is in 0/8, 127/8, multicast or class E (RFC 1812, section 5.3.7).
    #[inline(always)]
    pub(crate) fn has_martian_source(self) -> bool {
        let first = self.header[SOURCE];
        !(1..224).contains(&first) || first == 127
    }

    #[inline(always)]
    pub(crate) fn transport(self) -> Transport {
        let protocol = self.header[PROTOCOL];
        if u16::from_be_bytes(field(self.header, FRAGMENT)) & MORE_FRAGMENTS_OR_OFFSET != 0 {
            return Transport::without_ports(protocol);
        }
        Transport::read(protocol, self.packet, self.header_len())
    }
}

/// Takes one from a TTL that is above zero.
#[inline(always)]
pub(crate) fn decrement_ttl(header: &mut [u8; HEADER_LEN]) {
    header[TTL] -= 1;
    // RFC 1624 for this one case: add to the checksum what the TTL lost, and never give 0xffff.
    let sum = u32::from(u16::from_be_bytes(field(header, CHECKSUM))) + 0x0100;
    let sum = (sum + u32::from(sum >= 0xffff)) as u16;
    header[CHECKSUM..CHECKSUM + 2].copy_from_slice(&sum.to_be_bytes());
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
