//! What routing asks of IPv4 and of IPv6, so that one loop serves both.

use aqm::Ecn;

use crate::DropReason;
use crate::table::Routes;
use crate::wire::flow::FlowHasher;
use crate::wire::ipv4::{self, Ipv4};
use crate::wire::ipv6::{self, Ipv6};

const PORTS_LEN: usize = 4;

/// Each `packet` starts at its IP header.
pub(super) trait Family {
    type Address: Copy + Default;

    /// The address to look up, if a quick look shows that the packet passes its checks.
    fn plain_destination(packet: &[u8]) -> Option<Self::Address>;

    /// Whether its flow can be read from fixed places.
    fn has_plain_flow(packet: &[u8]) -> bool;

    /// Checks a received packet, and gives the address to look up.
    fn destination(packet: &[u8]) -> Result<Self::Address, DropReason>;

    fn lookup(routes: &Routes, addresses: &[Self::Address], hops: &mut [u32]);

    fn flow(packet: &[u8], hasher: &FlowHasher) -> Result<(u32, Ecn), DropReason>;

    /// The length that the header gives, without the link's padding.
    fn len(packet: &[u8]) -> usize;

    /// Checks that the packet, padding and all, may go on to a link of this `mtu`.
    fn may_pass(packet: &[u8], mtu: usize) -> Result<(), DropReason>;

    /// Takes one from the TTL of a packet that may pass.
    fn count_hop(packet: &mut [u8]);
}

#[inline(always)]
fn may_pass(martian_source: bool, ttl: u8, len: usize, mtu: usize) -> Result<(), DropReason> {
    if martian_source {
        Err(DropReason::MartianSource)
    } else if ttl <= 1 {
        Err(DropReason::TtlExpired)
    } else if len > mtu {
        Err(DropReason::TooBig)
    } else {
        Ok(())
    }
}

pub(super) struct V4;

impl Family for V4 {
    type Address = [u8; 4];

    #[inline(always)]
    fn plain_destination(packet: &[u8]) -> Option<[u8; 4]> {
        Ipv4::new(packet).filter(|view| view.is_plain_and_sound()).map(Ipv4::destination)
    }

    #[inline(always)]
    fn has_plain_flow(packet: &[u8]) -> bool {
        packet.len() >= ipv4::HEADER_LEN + PORTS_LEN
            && Ipv4::new(packet).is_some_and(Ipv4::is_plain_and_whole)
    }

    #[inline(always)]
    fn destination(packet: &[u8]) -> Result<[u8; 4], DropReason> {
        let view = Ipv4::new(packet).ok_or(DropReason::Truncated)?;
        view.check().map(|()| view.destination())
    }

    #[inline(always)]
    fn lookup(routes: &Routes, addresses: &[[u8; 4]], hops: &mut [u32]) {
        routes.v4.lookup(addresses, hops);
    }

    #[inline(always)]
    fn flow(packet: &[u8], hasher: &FlowHasher) -> Result<(u32, Ecn), DropReason> {
        Ipv4::new(packet).map(|view| (hasher.ipv4(view), view.ecn())).ok_or(DropReason::Truncated)
    }

    fn len(packet: &[u8]) -> usize {
        Ipv4::new(packet).map_or(0, Ipv4::total_len)
    }

    #[inline(always)]
    fn may_pass(packet: &[u8], mtu: usize) -> Result<(), DropReason> {
        let view = Ipv4::new(packet).ok_or(DropReason::Truncated)?;
        may_pass(view.has_martian_source(), view.ttl(), packet.len(), mtu)
    }

    #[inline(always)]
    fn count_hop(packet: &mut [u8]) {
        packet.first_chunk_mut().map(ipv4::decrement_ttl);
    }
}

pub(super) struct V6;

impl Family for V6 {
    type Address = [u8; 16];

    #[inline(always)]
    fn plain_destination(packet: &[u8]) -> Option<[u8; 16]> {
        Self::destination(packet).ok()
    }

    #[inline(always)]
    fn has_plain_flow(packet: &[u8]) -> bool {
        packet.len() >= ipv6::HEADER_LEN + PORTS_LEN
            && Ipv6::new(packet).is_some_and(Ipv6::has_ports_next)
    }

    #[inline(always)]
    fn destination(packet: &[u8]) -> Result<[u8; 16], DropReason> {
        let view = Ipv6::new(packet).ok_or(DropReason::Truncated)?;
        view.check().map(|()| view.destination())
    }

    #[inline(always)]
    fn lookup(routes: &Routes, addresses: &[[u8; 16]], hops: &mut [u32]) {
        routes.v6.lookup(addresses, hops);
    }

    #[inline(always)]
    fn flow(packet: &[u8], hasher: &FlowHasher) -> Result<(u32, Ecn), DropReason> {
        Ipv6::new(packet).map(|view| (hasher.ipv6(view), view.ecn())).ok_or(DropReason::Truncated)
    }

    fn len(packet: &[u8]) -> usize {
        Ipv6::new(packet).map_or(0, Ipv6::total_len)
    }

    #[inline(always)]
    fn may_pass(packet: &[u8], mtu: usize) -> Result<(), DropReason> {
        let view = Ipv6::new(packet).ok_or(DropReason::Truncated)?;
        may_pass(view.has_martian_source(), view.hop_limit(), packet.len(), mtu)
    }

    #[inline(always)]
    fn count_hop(packet: &mut [u8]) {
        packet.first_chunk_mut().map(ipv6::decrement_hop_limit);
    }
}
