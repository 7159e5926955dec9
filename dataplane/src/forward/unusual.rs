//! What the routing loop leaves out: options, equal-cost paths, VLANs, fragments and ARP.

use aqm::{Ecn, Packet};

use super::family::Family;
use super::{Forwarder, InterfaceFacts, Sorted};
use crate::dpdk::{BURST, Mbuf};
use crate::wire::arp;
use crate::wire::ethernet::{self, HEADER_LEN, TAG_LEN};
use crate::wire::fragments::Fragments;
use crate::{DropReason, Mac};

impl Forwarder {
    /// Sends a checked packet by any kind of hop, or rejects it as it came.
    #[inline(never)]
    pub(super) fn send_unusual<F: Family>(&self, mut mbuf: Mbuf, hop: u32, sorted: &mut Sorted) {
        let packet = &mbuf.bytes()[HEADER_LEN..];
        let hop = match self.routes.hops.resolve(hop, || Ok(F::flow(packet, &self.path_hasher)?.0))
        {
            Ok(hop) => hop,
            // No neighbour is sought for a packet that could not go on anyway.
            Err(reason @ DropReason::NoNeighbor) => {
                let reason = F::may_pass(packet, usize::MAX).err().unwrap_or(reason);
                return sorted.reject(mbuf, reason);
            }
            Err(reason) => return sorted.reject(mbuf, reason),
        };
        let egress = &self.interfaces[hop.tag()];
        if packet.len() > egress.ip_mtu {
            mbuf.truncate(HEADER_LEN + F::len(packet));
        }
        match egress.rewrite::<F>(mbuf.bytes_mut(), hop.mac()) {
            Ok((flow, ecn)) => egress.emit(mbuf, flow, ecn, sorted),
            Err(DropReason::TooBig) => {
                if let Err(reason) = self.fragment::<F>(&mbuf, egress, hop.mac(), sorted) {
                    sorted.reject(mbuf, reason);
                }
            }
            Err(reason) => sorted.reject(mbuf, reason),
        }
    }

    /// Sends copies of a packet's parts in its place: all of them, or none.
    fn fragment<F: Family>(
        &self,
        whole: &Mbuf,
        egress: &InterfaceFacts,
        to: Mac,
        sorted: &mut Sorted,
    ) -> Result<(), DropReason> {
        let (link, packet) = whole.bytes().split_at(HEADER_LEN);
        let fragments = Fragments::of(packet, egress.ip_mtu)?;
        let (before, count) = (sorted.by_port[egress.port].len(), fragments.count());
        if before + count + BURST > Sorted::MOST_PER_PORT {
            return Err(DropReason::NoBuffer);
        }
        for index in 0..count {
            let piece = self.pool.gather(&[]).and_then(|mut piece| {
                piece.fill(|room| {
                    room[..HEADER_LEN].copy_from_slice(link);
                    Some(HEADER_LEN + fragments.write(index, &mut room[HEADER_LEN..]))
                })?;
                Some((egress.rewrite::<F>(piece.bytes_mut(), to).ok()?, piece))
            });
            let Some(((flow, ecn), piece)) = piece else {
                sorted.by_port[egress.port].truncate(before);
                return Err(DropReason::NoBuffer);
            };
            egress.emit(piece, flow, ecn, sorted);
        }
        sorted.fragments += count as u64 - 1;
        Ok(())
    }

    /// Takes a frame that is not IP for the interface's own MAC.
    #[cold]
    pub(super) fn set_aside(&self, mut mbuf: Mbuf, reason: DropReason, sorted: &mut Sorted) {
        let ingress = &self.interfaces[sorted.interface];
        let is_ours = matches!(reason, DropReason::NotIp | DropReason::Local);
        match ethernet::ethertype(mbuf.bytes()).filter(|_| is_ours) {
            Some(ethernet::DOT1Q) if sorted.takes_tagged => sorted.tagged.push(mbuf),
            Some(ethernet::ARP) => {
                let is_own = |address| self.answered.contains(&(sorted.interface, address));
                if arp::answer(mbuf.bytes_mut(), ingress.mac, is_own) {
                    ingress.emit(mbuf, 0, Ecn::NotCapable, sorted);
                } else {
                    sorted.reject(mbuf, DropReason::Local);
                }
            }
            _ => sorted.reject(mbuf, reason),
        }
    }

    /// Routes the tagged frames that were set aside, each run of one VLAN as a burst of its own.
    #[inline(never)]
    pub(super) fn route_tagged(&self, port: usize, run: &mut Vec<Mbuf>, sorted: &mut Sorted) {
        let mut tagged = std::mem::take(&mut sorted.tagged);
        sorted.takes_tagged = false;
        let mut current = port;
        for mut mbuf in tagged.drain(..) {
            let interface = match ethernet::vlan_id(mbuf.bytes()) {
                None => Err(DropReason::Truncated),
                // It carries only a priority.
                Some(0) => Ok(port),
                Some(id) => (self.vlans.binary_search_by_key(&(port, id), |&(key, _)| key))
                    .map(|at| self.vlans[at].1)
                    .map_err(|_| DropReason::UnknownVlan),
            };
            match interface {
                Ok(interface) => {
                    if interface != current && !run.is_empty() {
                        self.route(current, run, sorted);
                    }
                    current = interface;
                    mbuf.bytes_mut().copy_within(..ethernet::ETHERTYPE, TAG_LEN);
                    mbuf.pull(TAG_LEN);
                    run.push(mbuf);
                }
                Err(reason) => sorted.reject(mbuf, reason),
            }
        }
        self.route(current, run, sorted);
        (sorted.tagged, sorted.takes_tagged) = (tagged, true);
    }
}

impl InterfaceFacts {
    /// Passes a finished frame to the interface's port, with its VLAN tag.
    #[inline]
    fn emit(&self, mut mbuf: Mbuf, flow: u32, ecn: Ecn, sorted: &mut Sorted) {
        if self.add_tag(&mut mbuf) {
            let len = mbuf.len() as u16;
            sorted.by_port[self.port].push(Packet::new(mbuf, flow, len, ecn));
        } else {
            sorted.reject(mbuf, DropReason::NoBuffer);
        }
    }

    /// Returns whether there was room for the tag, if the interface has one.
    #[inline]
    pub(crate) fn add_tag(&self, mbuf: &mut Mbuf) -> bool {
        let Some(id) = self.vlan else { return true };
        let has_room = mbuf.push(TAG_LEN);
        if has_room {
            ethernet::write_tag(mbuf.bytes_mut(), id);
        }
        has_room
    }
}
