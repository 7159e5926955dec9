//! What routing asks of IPv4 and of IPv6, so that one function serves both.

use crate::DropReason;
use crate::table::Routes;
use crate::wire::flow::FlowHasher;
use crate::wire::ipv4::{self, Ipv4};
use crate::wire::ipv6::{self, Ipv6};

/// Each `packet` starts at its IP header.
pub(super) trait Family {
    /// Checks a received packet, and gives the number of its hop.
    fn look_up(packet: &[u8], routes: &Routes) -> Result<u32, DropReason>;

    /// Its flow and its traffic class.
    fn flow(packet: &[u8], hasher: &FlowHasher) -> Result<(u32, u8), DropReason>;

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
    #[inline(always)]
    fn look_up(packet: &[u8], routes: &Routes) -> Result<u32, DropReason> {
        let view = Ipv4::new(packet).ok_or(DropReason::Truncated)?;
        view.check().map(|()| routes.v4.lookup_one(view.destination()))
    }

    #[inline(always)]
    fn flow(packet: &[u8], hasher: &FlowHasher) -> Result<(u32, u8), DropReason> {
        Ipv4::new(packet)
            .map(|view| (hasher.ipv4(view), view.traffic_class()))
            .ok_or(DropReason::Truncated)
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
    #[inline(always)]
    fn look_up(packet: &[u8], routes: &Routes) -> Result<u32, DropReason> {
        let view = Ipv6::new(packet).ok_or(DropReason::Truncated)?;
        view.check().map(|()| routes.v6.lookup_one(view.destination()))
    }

    #[inline(always)]
    fn flow(packet: &[u8], hasher: &FlowHasher) -> Result<(u32, u8), DropReason> {
        Ipv6::new(packet)
            .map(|view| (hasher.ipv6(view), view.traffic_class()))
            .ok_or(DropReason::Truncated)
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
