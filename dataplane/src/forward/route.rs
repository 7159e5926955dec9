//! Routing a burst: check every header, look all destinations up at once, then rewrite.
//!
//! The first and last steps each have a tight loop for ordinary packets, which calls nothing and so
//! keeps its state in registers. It stops at any other packet, which is dealt with in its turn.

use std::slice::Iter;
use std::vec::Drain;

use aqm::Packet;
use arrayvec::ArrayVec;

use super::family::{Family, V4, V6};
use super::{Forwarder, InterfaceFacts, Sorted};
use crate::DropReason;
use crate::dpdk::{BURST, Mbuf, push_within_capacity};
use crate::table::Hops;
use crate::wire::bytes_at;
use crate::wire::ethernet::{self, HEADER_LEN};

/// The packets of one family that passed their checks, each with its destination.
struct Checked<F: Family> {
    mbufs: ArrayVec<Mbuf, BURST>,
    destinations: [F::Address; BURST],
}

impl<F: Family> Checked<F> {
    #[inline(always)]
    fn new() -> Self {
        Self { mbufs: ArrayVec::new(), destinations: [F::Address::default(); BURST] }
    }

    #[inline(always)]
    fn push(&mut self, mbuf: Mbuf, destination: F::Address) {
        self.destinations[self.mbufs.len()] = destination;
        self.mbufs.push(mbuf);
    }

    fn take(&mut self, mbuf: Mbuf, sorted: &mut Sorted) {
        match F::destination(mbuf.bytes().get(HEADER_LEN..).unwrap_or_default()) {
            Ok(destination) => self.push(mbuf, destination),
            Err(reason) => sorted.reject(mbuf, reason),
        }
    }
}

/// Takes ordinary frames from `burst`, adding up their `bytes`, and returns the first other one.
#[inline(never)]
fn check_ordinary(
    burst: &mut Drain<'_, Mbuf>,
    ingress: &InterfaceFacts,
    v4: &mut Checked<V4>,
    v6: &mut Checked<V6>,
    bytes: &mut usize,
) -> Option<Mbuf> {
    let (mac, mtu) = (ingress.mac, ingress.mtu);
    for mbuf in burst {
        *bytes += mbuf.len();
        let Some((link, packet)) = mbuf.bytes().split_first_chunk::<HEADER_LEN>() else {
            return Some(mbuf);
        };
        if mbuf.is_chained() || packet.len() > mtu || link[..6] != mac {
            return Some(mbuf);
        }
        let ethertype = ethernet::ethertype(link);
        if ethertype == Some(ethernet::IPV4)
            && let Some(destination) = V4::plain_destination(packet)
        {
            v4.push(mbuf, destination);
        } else if ethertype == Some(ethernet::IPV6)
            && let Some(destination) = V6::plain_destination(packet)
        {
            v6.push(mbuf, destination);
        } else {
            return Some(mbuf);
        }
    }
    None
}

/// Sends on the packets that have one known neighbour on one of the `ports`, with no VLAN. Returns
/// the first other one, with its hop's number.
#[inline(never)]
fn send_ordinary<F: Family>(
    mbufs: &mut arrayvec::Drain<'_, Mbuf, BURST>,
    numbers: &mut Iter<'_, u32>,
    hops: &Hops,
    ports: &[InterfaceFacts],
    by_port: &mut [Vec<Packet<Mbuf>>],
) -> Option<(Mbuf, u32)> {
    let (hop_of, by_port) = (hops.getter(), &mut by_port[..ports.len()]);
    for mut mbuf in mbufs {
        let number = numbers.next().copied().unwrap_or_default();
        let (hop, frame) = (hop_of(number), mbuf.bytes_mut());
        let len = frame.len() as u16;
        if let Some(egress) = ports.get(hop.tag())
            && frame.get(HEADER_LEN..).is_some_and(F::has_plain_flow)
            && let Ok((flow, ecn)) = egress.rewrite::<F>(frame, hop.mac())
        {
            push_within_capacity(&mut by_port[hop.tag()], Packet::new(mbuf, flow, len, ecn));
        } else {
            return Some((mbuf, number));
        }
    }
    None
}

/// The type of a frame that is sent to this interface's own MAC.
fn addressed_type(ingress: &InterfaceFacts, mbuf: &mut Mbuf) -> Result<u16, DropReason> {
    ingress.accept(mbuf)?;
    let frame = mbuf.bytes();
    let (Some(ethertype), Some(mac)) = (ethernet::ethertype(frame), bytes_at(frame, 0)) else {
        return Err(DropReason::Truncated);
    };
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
        let mut bytes = sorted.vectors.route(self, &ingress, burst, &mut sorted.by_port);
        if burst.is_empty() {
            return bytes;
        }
        burst.iter().for_each(Mbuf::prefetch);
        let (mut v4, mut v6) = (Checked::<V4>::new(), Checked::<V6>::new());
        let mut frames = burst.drain(..);
        while let Some(mut mbuf) =
            check_ordinary(&mut frames, &ingress, &mut v4, &mut v6, &mut bytes)
        {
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

    #[inline]
    fn send_on<F: Family>(&self, checked: &mut Checked<F>, sorted: &mut Sorted) {
        if checked.mbufs.is_empty() {
            return;
        }
        let mut numbers = [0; BURST];
        F::lookup(&self.routes, &checked.destinations[..checked.mbufs.len()], &mut numbers);
        let (hops, ports) = (&*self.routes.hops, &self.interfaces[..self.ports]);
        let (mut mbufs, mut numbers) = (checked.mbufs.drain(..), numbers.iter());
        while let Some((mbuf, number)) =
            send_ordinary::<F>(&mut mbufs, &mut numbers, hops, ports, &mut sorted.by_port)
        {
            self.send_unusual::<F>(mbuf, number, sorted);
        }
    }
}
