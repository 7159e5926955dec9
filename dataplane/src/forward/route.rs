//! Routing a burst: check every header, look all destinations up at once, then rewrite.

use aqm::{Ecn, Packet};
use arrayvec::ArrayVec;

use super::family::{Family, V4, V6};
use super::routes::Hop;
use super::{Forwarder, PortFacts, Sorted};
use crate::DropReason;
use crate::dpdk::{BURST, Mbuf};
use crate::wire::bytes_at;
use crate::wire::ethernet::{self, HEADER_LEN, Mac};

/// The packets of one family that passed their checks, each with its destination.
struct Checked<F: Family> {
    mbufs: ArrayVec<Mbuf, BURST>,
    destinations: ArrayVec<F::Address, BURST>,
}

impl<F: Family> Checked<F> {
    #[inline(always)]
    fn new() -> Self {
        Self { mbufs: ArrayVec::new(), destinations: ArrayVec::new() }
    }

    #[inline(always)]
    fn take(&mut self, mbuf: Mbuf, sorted: &mut Sorted) {
        match F::destination(mbuf.bytes().get(HEADER_LEN..).unwrap_or_default()) {
            Ok(destination) => {
                self.destinations.push(destination);
                self.mbufs.push(mbuf);
            }
            Err(reason) => sorted.reject(mbuf, reason),
        }
    }
}

/// The type of a frame that is sent to this port's own MAC.
#[inline(always)]
fn addressed_type(ingress: &PortFacts, mbuf: &mut Mbuf) -> Result<u16, DropReason> {
    ingress.accept(mbuf)?;
    let frame = mbuf.bytes();
    let (Some(ethertype), Some(mac)) = (ethernet::ethertype(frame), bytes_at(frame, 0)) else {
        return Err(DropReason::Truncated);
    };
    let mac: Mac = mac;
    if mac != ingress.mac {
        // RFC 1812, section 5.3.4: what came as a link-layer broadcast is never forwarded.
        return Err(if ethernet::is_group(&mac) {
            DropReason::Local
        } else {
            DropReason::OtherMac
        });
    }
    Ok(ethertype)
}

impl Forwarder {
    pub(super) fn route(&self, from: usize, burst: &mut Vec<Mbuf>, sorted: &mut Sorted) {
        let ingress = self.ports[from];
        let (mut v4, mut v6) = (Checked::<V4>::new(), Checked::<V6>::new());
        let mut bytes = 0;
        for mut mbuf in burst.drain(..) {
            bytes += mbuf.len();
            match addressed_type(&ingress, &mut mbuf) {
                Ok(ethernet::IPV4) => v4.take(mbuf, sorted),
                Ok(ethernet::IPV6) => v6.take(mbuf, sorted),
                Ok(_) => sorted.reject(mbuf, DropReason::NotIp),
                Err(reason) => sorted.reject(mbuf, reason),
            }
        }
        sorted.bytes = bytes;
        self.send_on(&mut v4, sorted);
        self.send_on(&mut v6, sorted);
    }

    #[inline(never)]
    fn send_on<F: Family>(&self, checked: &mut Checked<F>, sorted: &mut Sorted) {
        if checked.mbufs.is_empty() {
            return;
        }
        let mut hops = [0; BURST];
        F::lookup(&self.routes, &checked.destinations, &mut hops);
        for (mut mbuf, &hop) in checked.mbufs.drain(..).zip(&hops) {
            let frame = mbuf.bytes_mut();
            let len = frame.len() as u16;
            match self.rewrite::<F>(frame, hop) {
                Ok((port, flow, ecn)) => {
                    sorted.by_port[port].push(Packet::new(mbuf, flow, len, ecn))
                }
                Err(reason) => sorted.reject(mbuf, reason),
            }
        }
    }

    /// Readies a frame for its next hop. A frame that is refused is left as it came.
    #[inline(always)]
    fn rewrite<F: Family>(
        &self,
        frame: &mut [u8],
        hop: u64,
    ) -> Result<(usize, u32, Ecn), DropReason> {
        let (link, packet) =
            frame.split_first_chunk_mut::<HEADER_LEN>().ok_or(DropReason::Truncated)?;
        let mut hop = self.routes.hop(hop);
        if let Hop::Group(group) = *hop {
            hop = self.routes.member(group, F::flow(packet, self.routes.path_hasher())?.0);
        }
        let (port, macs) = match hop {
            Hop::Neighbor { port, macs } => (usize::from(*port), macs),
            Hop::Drop(reason) => return Err(*reason),
            Hop::Group(_) => return Err(DropReason::NoRoute),
        };
        let egress = &self.ports[port];
        let (flow, ecn) = F::flow(packet, &egress.hasher)?;
        F::pass_on(packet, egress.mtu)?;
        link[..macs.len()].copy_from_slice(macs);
        Ok((port, flow, ecn))
    }
}
