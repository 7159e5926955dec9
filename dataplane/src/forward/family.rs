//! What routing asks of IPv4 and of IPv6, so that one loop serves both.

use aqm::Ecn;

use super::Routes;
use crate::DropReason;
use crate::wire::flow::FlowHasher;
use crate::wire::ipv4::{self, Ipv4};
use crate::wire::ipv6::{self, Ipv6};

/// Each `packet` starts at its IP header.
pub(super) trait Family {
    type Address: Copy;

    /// Checks a received packet, and gives the address to look up.
    fn destination(packet: &[u8]) -> Result<Self::Address, DropReason>;

    fn lookup(routes: &Routes, addresses: &[Self::Address], hops: &mut [u64]);

    fn flow(packet: &[u8], hasher: &FlowHasher) -> Result<(u32, Ecn), DropReason>;

    /// Checks that the packet may go on to a link of this `mtu`, and takes one from its TTL.
    fn pass_on(packet: &mut [u8], mtu: usize) -> Result<(), DropReason>;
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
    type Address = u32;

    #[inline(always)]
    fn destination(packet: &[u8]) -> Result<u32, DropReason> {
        let view = Ipv4::new(packet).ok_or(DropReason::Truncated)?;
        view.check().map(|()| view.destination())
    }

    #[inline(always)]
    fn lookup(routes: &Routes, addresses: &[u32], hops: &mut [u64]) {
        routes.lookup_v4(addresses, hops);
    }

    #[inline(always)]
    fn flow(packet: &[u8], hasher: &FlowHasher) -> Result<(u32, Ecn), DropReason> {
        Ipv4::new(packet).map(|view| (hasher.ipv4(view), view.ecn())).ok_or(DropReason::Truncated)
    }

    #[inline(always)]
    fn pass_on(packet: &mut [u8], mtu: usize) -> Result<(), DropReason> {
        let view = Ipv4::new(packet).ok_or(DropReason::Truncated)?;
        may_pass(view.has_martian_source(), view.ttl(), view.total_len(), mtu)?;
        packet.first_chunk_mut().map(ipv4::decrement_ttl).ok_or(DropReason::Truncated)
    }
}

pub(super) struct V6;

impl Family for V6 {
    type Address = [u8; 16];

    #[inline(always)]
    fn destination(packet: &[u8]) -> Result<[u8; 16], DropReason> {
        let view = Ipv6::new(packet).ok_or(DropReason::Truncated)?;
        view.check().map(|()| view.destination())
    }

    #[inline(always)]
    fn lookup(routes: &Routes, addresses: &[[u8; 16]], hops: &mut [u64]) {
        routes.lookup_v6(addresses, hops);
    }

    #[inline(always)]
    fn flow(packet: &[u8], hasher: &FlowHasher) -> Result<(u32, Ecn), DropReason> {
        Ipv6::new(packet).map(|view| (hasher.ipv6(view), view.ecn())).ok_or(DropReason::Truncated)
    }

    #[inline(always)]
    fn pass_on(packet: &mut [u8], mtu: usize) -> Result<(), DropReason> {
        let view = Ipv6::new(packet).ok_or(DropReason::Truncated)?;
        may_pass(view.has_martian_source(), view.hop_limit(), view.total_len(), mtu)?;
        packet.first_chunk_mut().map(ipv6::decrement_hop_limit).ok_or(DropReason::Truncated)
    }
}
