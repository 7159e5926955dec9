//! What forwarding knows of a port, or of a VLAN on one.

use super::Class;
use super::family::Family;
use crate::DropReason;
use crate::dpdk::Mbuf;
use crate::ids::PortId;
use crate::wire::ethernet::{self, HEADER_LEN, Mac, TAG_LEN};
use crate::wire::flow::FlowHasher;

#[derive(Clone, Debug)]
pub(crate) struct InterfaceState {
    pub(crate) mac: Mac,
    /// Other unicast MACs that it receives for, such as VRRP's.
    pub(crate) extra_macs: Vec<Mac>,
    /// The file's, which bounds what is received.
    pub(crate) mtu: usize,
    /// The longest packet that is routed out, which Linux may set lower.
    pub(crate) ip_mtu: usize,
    /// The other end of its bridge, or `None` if it is routed.
    pub(crate) peer: Option<PortId>,
    /// For the flow key of its egress queue. All have one seed.
    pub(crate) hasher: FlowHasher,
    pub(crate) port: PortId,
    pub(crate) vlan: Option<u16>,
    /// False while its twin is set down.
    pub(crate) is_enabled: bool,
}

impl InterfaceState {
    /// Whether the frame's payload, behind any VLAN tags, is within the MTU.
    #[inline(always)]
    pub(crate) fn fits(&self, frame: &[u8]) -> bool {
        ethernet::fits(frame, self.mtu)
    }

    /// Whether a frame is sent to one of its unicast MACs.
    #[inline(always)]
    pub(super) fn is_addressed(&self, frame: &[u8]) -> bool {
        frame.first_chunk().is_some_and(|mac| *mac == self.mac || self.extra_macs.contains(mac))
    }

    /// Makes a received frame contiguous, and checks that it is not too long.
    #[inline(always)]
    pub(super) fn accept(&self, mbuf: &mut Mbuf) -> Result<(), DropReason> {
        if (mbuf.is_chained() && !mbuf.linearize()) || !self.fits(mbuf.bytes()) {
            return Err(DropReason::Oversized);
        }
        Ok(())
    }

    /// The class of any frame that leaves by this interface.
    #[inline]
    pub(crate) fn class_of(&self, frame: &[u8]) -> Class {
        let (flow, traffic_class) = self.hasher.frame(frame);
        Class { port: self.port, flow, traffic_class }
    }

    /// Readies a frame for the neighbour `to`. A frame that is refused is left as it came.
    #[inline(always)]
    pub(super) fn rewrite<F: Family>(&self, mbuf: &mut Mbuf, to: Mac) -> Result<Class, DropReason> {
        let (link, packet) =
            mbuf.bytes_mut().split_first_chunk_mut::<HEADER_LEN>().ok_or(DropReason::Truncated)?;
        F::may_pass(packet, self.ip_mtu)?;
        let (flow, traffic_class) = F::flow(packet, &self.hasher)?;
        F::count_hop(packet);
        link[..6].copy_from_slice(&to);
        link[6..12].copy_from_slice(&self.mac);
        self.add_tag(mbuf)?;
        Ok(Class { port: self.port, flow, traffic_class })
    }

    /// Adds the interface's VLAN tag, if it has one.
    #[inline]
    pub(crate) fn add_tag(&self, mbuf: &mut Mbuf) -> Result<(), DropReason> {
        let Some(id) = self.vlan else { return Ok(()) };
        if !mbuf.push(TAG_LEN) {
            return Err(DropReason::NoBuffer);
        }
        ethernet::write_tag(mbuf.bytes_mut(), id);
        Ok(())
    }
}
