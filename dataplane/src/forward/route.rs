//! Routing a burst: check every header, look all destinations up at once, then rewrite.

use aqm::Packet;
use arrayvec::ArrayVec;

use super::family::{Family, V4, V6};
use super::{Forwarder, InterfaceFacts, Sorted};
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

/// The type of a frame that is sent to this interface's own MAC.
#[inline(always)]
fn addressed_type(ingress: &InterfaceFacts, mbuf: &mut Mbuf) -> Result<u16, DropReason> {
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
    /// Routes frames that came in on the interface `from`. Returns their length.
    pub(super) fn route(&self, from: usize, burst: &mut Vec<Mbuf>, sorted: &mut Sorted) -> usize {
        let ingress = self.interfaces[from];
        sorted.interface = from;
        if !ingress.enabled {
            return sorted.reject_all(burst, DropReason::LinkDown);
        }
        let (mut v4, mut v6) = (Checked::<V4>::new(), Checked::<V6>::new());
        let mut bytes = 0;
        for mut mbuf in burst.drain(..) {
            bytes += mbuf.len();
            match addressed_type(&ingress, &mut mbuf) {
                Ok(ethernet::IPV4) => v4.take(mbuf, sorted),
                Ok(ethernet::IPV6) => v6.take(mbuf, sorted),
                Ok(_) => self.set_aside(mbuf, DropReason::NotIp, sorted),
                Err(reason) => self.set_aside(mbuf, reason, sorted),
            }
        }
        self.send_on(&mut v4, sorted);
        self.send_on(&mut v6, sorted);
        bytes
    }

    #[inline(never)]
    fn send_on<F: Family>(&self, checked: &mut Checked<F>, sorted: &mut Sorted) {
        if checked.mbufs.is_empty() {
            return;
        }
        let mut numbers = [0; BURST];
        F::lookup(&self.routes, &checked.destinations, &mut numbers);
        let (hops, ports) = (&*self.routes.hops, &self.interfaces[..self.ports]);
        for (mut mbuf, &number) in checked.mbufs.drain(..).zip(&numbers) {
            let (hop, frame) = (hops.get(number), mbuf.bytes_mut());
            let len = frame.len() as u16;
            // One comparison picks out the usual case: one known neighbour, and no VLAN.
            if let Some(egress) = ports.get(hop.tag())
                && let Ok((flow, ecn)) = egress.rewrite::<F>(frame, hop.mac())
            {
                sorted.by_port[hop.tag()].push(Packet::new(mbuf, flow, len, ecn));
            } else {
                self.send_unusual::<F>(mbuf, number, sorted);
            }
        }
    }
}
