//! Finds the interface of each frame that a routed port receives, and takes its VLAN tag off.

use aqm::Burst;
use simd::lanes;

use super::{Forwarder, Verdicts};
use crate::DropReason;
use crate::dpdk::Mbuf;
use crate::ids::{InterfaceId, PortId};
use crate::wire::ethernet::{self, TAG_LEN};

impl Forwarder {
    /// Lets the lanes `chosen` in, or rejects them. Returns those that are for a unicast MAC of ours.
    #[inline]
    pub(super) fn enter_each(
        &self,
        from: PortId,
        chosen: u64,
        burst: &mut Burst<Mbuf>,
        verdicts: &mut Verdicts,
    ) -> u64 {
        lanes(chosen).for_each(|lane| burst.handles[lane].prefetch());
        lanes(chosen).fold(0, |addressed, lane| {
            let entered = self.enter(from, &mut burst.handles[lane], &mut verdicts.ingress[lane]);
            let is_addressed = entered.unwrap_or_else(|reason| {
                verdicts.reject(lane, reason);
                false
            });
            addressed | u64::from(is_addressed) << lane
        })
    }

    /// Returns whether the frame is for a unicast MAC of ours. If not, it is for a group.
    #[inline(always)]
    fn enter(
        &self,
        from: PortId,
        mbuf: &mut Mbuf,
        ingress: &mut InterfaceId,
    ) -> Result<bool, DropReason> {
        *ingress = from.interface();
        let mut interface = &self.interfaces[*ingress];
        if !interface.is_enabled {
            return Err(DropReason::LinkDown);
        }
        interface.accept(mbuf)?;
        let is_group = mbuf.bytes().first_chunk().is_some_and(ethernet::is_group);
        // One tag is taken off, and no more.
        if ethernet::ethertype(mbuf.bytes()).ok_or(DropReason::Truncated)? == ethernet::DOT1Q {
            *ingress = match self.vlan_of(from, mbuf.bytes()) {
                Err(_) if !is_group && !interface.is_addressed(mbuf.bytes()) => {
                    return Err(DropReason::OtherMac);
                }
                vlan => vlan?,
            };
            mbuf.bytes_mut().copy_within(..ethernet::ETHERTYPE, TAG_LEN);
            mbuf.pull(TAG_LEN);
            interface = &self.interfaces[*ingress];
            if !interface.is_enabled {
                return Err(DropReason::LinkDown);
            }
            interface.accept(mbuf)?;
        }
        if is_group || interface.is_addressed(mbuf.bytes()) {
            Ok(!is_group)
        } else {
            Err(DropReason::OtherMac)
        }
    }

    #[inline(always)]
    fn vlan_of(&self, port: PortId, frame: &[u8]) -> Result<InterfaceId, DropReason> {
        match ethernet::vlan_id(frame).ok_or(DropReason::Truncated)? {
            // It carries only a priority.
            0 => Ok(port.interface()),
            id => self.vlans[port]
                .get(usize::from(id))
                .copied()
                .flatten()
                .ok_or(DropReason::UnknownVlan),
        }
    }
}
