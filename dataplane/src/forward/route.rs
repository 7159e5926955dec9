//! Routes one frame of any kind: with options, by equal-cost paths, in fragments, or not at all.

use super::family::{Family, V4, V6};
use super::{Class, Forwarder, Verdicts};
use crate::DropReason;
use crate::dpdk::Mbuf;
use crate::ids::InterfaceId;
use crate::wire::ethernet::{self, HEADER_LEN};
use crate::wire::{arp, control};

impl Forwarder {
    /// Routes the frame of a `lane` that has been let in, or rejects it as it came.
    #[inline]
    pub(super) fn route_one(
        &self,
        lane: usize,
        mbuf: &mut Mbuf,
        verdicts: &mut Verdicts,
    ) -> Result<Class, DropReason> {
        let is_group = mbuf.bytes().first_chunk().is_some_and(ethernet::is_group);
        match ethernet::ethertype(mbuf.bytes()) {
            Some(ethernet::ARP) => self.answer_arp(verdicts.ingress[lane], mbuf),
            // RFC 1812, section 5.3.4: what came as a link-layer broadcast is never forwarded.
            _ if is_group => Err(DropReason::Local),
            Some(ethernet::IPV4) => self.route_ip::<V4>(lane, mbuf, verdicts),
            Some(ethernet::IPV6) => self.route_ip::<V6>(lane, mbuf, verdicts),
            _ => Err(DropReason::NotIp),
        }
    }

    #[inline]
    fn route_ip<F: Family>(
        &self,
        lane: usize,
        mbuf: &mut Mbuf,
        verdicts: &mut Verdicts,
    ) -> Result<Class, DropReason> {
        let packet = &mbuf.bytes()[HEADER_LEN..];
        let number = F::look_up(packet, &self.routes)?;
        if self.has_twins && control::is_for_receiver(mbuf.bytes()) {
            return Err(DropReason::Local);
        }
        let path = || Ok(F::flow(packet, &self.path_hasher)?.0);
        let hop = self.routes.hops.resolve(number, path).map_err(|reason| match reason {
            // No neighbour is sought for a packet that could not go on anyway.
            DropReason::NoNeighbor => F::may_pass(packet, usize::MAX).err().unwrap_or(reason),
            _ => reason,
        })?;
        let egress = &self.interfaces[InterfaceId::new(hop.tag())];
        if packet.len() > egress.ip_mtu {
            mbuf.truncate(HEADER_LEN + F::len(packet));
        }
        match egress.rewrite::<F>(mbuf, hop.mac()) {
            Err(DropReason::TooBig) => {
                self.fragment::<F>(lane, mbuf, egress, hop.mac(), &mut verdicts.fragments)
            }
            class => class,
        }
    }

    /// A number for the gateways of the route that an untagged frame takes. `None` if its
    /// destination is on the link.
    pub(crate) fn gateways_of(&self, frame: &[u8]) -> Option<u32> {
        let look_up = match ethernet::ethertype(frame)? {
            ethernet::IPV4 => V4::look_up,
            _ => V6::look_up,
        };
        let number = look_up(&frame[HEADER_LEN..], &self.routes).ok()?;
        (!self.routes.hops.get(number).is_connected()).then_some(number)
    }

    #[cold]
    fn answer_arp(&self, ingress: InterfaceId, mbuf: &mut Mbuf) -> Result<Class, DropReason> {
        let interface = &self.interfaces[ingress];
        let is_own = |address| self.answered.contains(&(ingress, address));
        if !arp::answer(mbuf.bytes_mut(), interface.mac, is_own) {
            return Err(DropReason::Local);
        }
        interface.add_tag(mbuf).map(|()| interface.class_of(mbuf.bytes()))
    }
}
