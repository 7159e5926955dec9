//! Finds the circuit of each frame of a burst.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use aqm::{Direction, FlowFields, FlowKey};
use simd::lanes;
use subscribers::{Addresses, Vlan};

use super::Strangers;
use crate::FiveTuple;
use crate::dpdk::{BURST, Mbuf};
use crate::wire::flow::FlowHasher;
use crate::wire::ip::Ip;
use crate::wire::{bytes_at, ethernet};

/// Where the source and the destination are in each header.
const ENDS_V4: [usize; 2] = [12, 16];
const ENDS_V6: [usize; 2] = [8, 24];

pub(crate) struct Finder {
    pub(crate) addresses: Arc<Addresses>,
    pub(crate) strangers: Strangers,
    /// Each lane's circuit.
    pub(super) slots: [u32; BURST],
    host_hasher: FlowHasher,
    v4: [u32; BURST],
    v6: [u128; BURST],
}

impl Finder {
    pub(crate) fn new(addresses: Arc<Addresses>, seed: u64) -> Self {
        let hosts = FlowKey { fields: FlowFields::Hosts, ..FlowKey::default() };
        let (strangers, host_hasher) = (Strangers::new(), FlowHasher::new(hosts, seed));
        Self { addresses, strangers, slots: [0; _], host_hasher, v4: [0; _], v6: [0; _] }
    }

    /// A hash of a frame's two addresses. Behind a home's NAT, only the far one tells hosts apart.
    #[inline]
    pub(super) fn hosts_of(&self, mbuf: &Mbuf) -> u32 {
        self.host_hasher.frame(mbuf.bytes()).0
    }

    /// The circuit of either of a frame's addresses.
    pub(crate) fn circuit_of(&self, frame: &[u8]) -> Option<u32> {
        let flow = FiveTuple::of(frame)?;
        [flow.source, flow.destination]
            .iter()
            .find_map(|end| self.addresses.find_in(end.ip().into(), Vlan::ANY))
    }

    /// Fills in the `slots` of the lanes `wanted`, shows each to `prefetch`, and returns the lanes
    /// that have one.
    #[inline]
    pub(super) fn find(
        &mut self,
        (frames, wanted): (&[Mbuf], u64),
        direction: Direction,
        vlan_of: impl Fn(&[u8]) -> Vlan,
        prefetch: impl Fn(u32),
    ) -> u64 {
        let (end, mut v4, mut v6) = (usize::from(direction == Direction::Down), 0, 0);
        for (lane, mbuf) in frames.iter().enumerate().take(BURST) {
            let frame = mbuf.bytes();
            let (ethertype, start) = match ethernet::ethertype(frame) {
                Some(plain @ (ethernet::IPV4 | ethernet::IPV6)) => (plain, ethernet::HEADER_LEN),
                _ => ethernet::network(frame).map_or((0, 0), |it| (it.ethertype, it.start)),
            };
            if ethertype == ethernet::IPV4
                && let Some(address) = bytes_at(frame, start + ENDS_V4[end])
            {
                (self.v4[lane], v4) = (u32::from_be_bytes(address), v4 | 1 << lane);
            } else if ethertype == ethernet::IPV6
                && let Some(address) = bytes_at(frame, start + ENDS_V6[end])
            {
                (self.v6[lane], v6) = (u128::from_be_bytes(address), v6 | 1 << lane);
            }
        }
        let mut found = |lane: usize, slot| {
            self.slots[lane] = slot;
            prefetch(slot);
        };
        let mut chosen = (v4 | v6) & wanted;
        let mut sought = chosen;
        if self.addresses.has_vlans() {
            let mut vlans = [Vlan::NONE; BURST];
            lanes(chosen).for_each(|lane| vlans[lane] = vlan_of(frames[lane].bytes()));
            sought = self.addresses.find_tagged_v4((&self.v4, &vlans), chosen & v4, &mut found)
                | self.addresses.find_tagged_v6((&self.v6, &vlans), chosen & v6, &mut found);
        }
        let mut unknown = self.addresses.find_v4(&self.v4, sought & v4, &mut found);
        if sought & v6 != 0 {
            unknown |= self.addresses.find_v6(&self.v6, sought & v6, &mut found);
        }
        for lane in lanes(unknown) {
            let address: IpAddr = match v4 >> lane & 1 {
                1 => Ipv4Addr::from_bits(self.v4[lane]).into(),
                _ => Ipv6Addr::from_bits(self.v6[lane]).into(),
            };
            if is_between_hosts(frames[lane].bytes()) {
                let hash;
                (hash, self.slots[lane]) = self.addresses.stranger(address);
                self.strangers.note(hash, address, direction, frames[lane].len());
            } else {
                chosen ^= 1 << lane;
            }
        }
        chosen
    }
}

/// Whether a frame is IP between two hosts' own addresses. DHCP and neighbour discovery use
/// others, and must get by whatever is done with unknown addresses.
fn is_between_hosts(frame: &[u8]) -> bool {
    let is_own = |address: &[u8]| match *address {
        [first, second, _, _] => (1..224).contains(&first) && [first, second] != [169, 254],
        [first, second, ..] => !matches!([first, second], [0xff, _] | [0xfe, 0x80..0xc0] | [0, 0]),
        _ => false,
    };
    Ip::of_frame(frame).is_some_and(|packet| packet.addresses().into_iter().all(is_own))
}
