//! Sorts the router's own traffic, so that a flood of one kind leaves the others alone.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::wire::ethernet::{self, HEADER_LEN};
use crate::wire::flow::FlowHasher;
use crate::wire::ipv4::Ipv4;
use crate::wire::{bytes_at, ipv6};

const TCP: u8 = 6;
const UDP: u8 = 17;
const ICMPV6: u8 = 58;
const OSPF: u8 = 89;
const VRRP: u8 = 112;
const NEIGHBOR_DISCOVERY: std::ops::RangeInclusive<u8> = 133..=137;
/// DHCP, DHCPv6 and BFD.
const LINK_PORTS: [u16; 5] = [67, 68, 546, 547, 3784];
const TCP_FLAGS: usize = 13;
const SYN_ACK: u8 = 0x12;
const RST: u8 = 0x04;
const SESSION_SLOTS: usize = 1 << 16;

/// Each has its own ring to Linux, and its own limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    /// ARP and neighbour discovery.
    Neighbor,
    /// A TCP connection that Linux has opened or accepted.
    Session,
    /// Routing protocols and DHCP.
    Routing,
    /// Anything else for the router.
    Local,
    /// A packet that waits for its neighbour.
    Unresolved,
    /// A dropped packet whose sender is owed an ICMP error.
    Error,
}

impl Class {
    pub(super) const ALL: [Self; 6] =
        [Self::Neighbor, Self::Session, Self::Routing, Self::Local, Self::Unresolved, Self::Error];

    /// Packets a second from one sender, and from all on one port.
    pub(super) fn limits(self) -> (u64, u64) {
        match self {
            Self::Neighbor => (500, 2000),
            Self::Session => (20_000, 40_000),
            Self::Routing => (2000, 5000),
            Self::Local => (2000, 5000),
            // Each may start a neighbour entry that lasts for seconds, of Linux's 1024.
            Self::Unresolved => (50, 100),
            Self::Error => (100, 1000),
        }
    }
}

/// As much of an untagged frame as sorting needs. Without IP, MACs stand in for the addresses.
#[derive(Default)]
struct Outline<'a> {
    source: &'a [u8],
    destination: &'a [u8],
    protocol: u8,
    ttl: u8,
    transport: &'a [u8],
    is_arp: bool,
}

impl<'a> Outline<'a> {
    fn of(frame: &'a [u8]) -> Self {
        let Some((link, packet)) = frame.split_at_checked(HEADER_LEN) else {
            return Self::default();
        };
        match (ethernet::ethertype(frame), Ipv4::new(packet)) {
            (Some(ethernet::IPV4), Some(view)) => Self {
                source: &packet[12..16],
                destination: &packet[16..20],
                protocol: packet[9],
                ttl: view.ttl(),
                transport: packet.get(view.header_len()..).unwrap_or_default(),
                is_arp: false,
            },
            (Some(ethernet::IPV6), _) if packet.len() >= ipv6::HEADER_LEN => Self {
                source: &packet[8..24],
                destination: &packet[24..40],
                protocol: packet[6],
                ttl: packet[7],
                transport: &packet[ipv6::HEADER_LEN..],
                is_arp: false,
            },
            (kind, _) => Self {
                source: &link[6..12],
                destination: &link[..6],
                is_arp: kind == Some(ethernet::ARP),
                ..Self::default()
            },
        }
    }

    /// The source's and the destination's.
    fn ports(&self) -> [u16; 2] {
        [0, 2].map(|at| bytes_at(self.transport, at).map_or(0, u16::from_be_bytes))
    }

    /// The class of anything but a session.
    fn class(&self) -> Class {
        let is_discovery = (self.protocol, self.ttl) == (ICMPV6, 255)
            && self.transport.first().is_some_and(|kind| NEIGHBOR_DISCOVERY.contains(kind));
        if self.is_arp || is_discovery {
            Class::Neighbor
        } else if matches!(self.destination, [224, 0, 0, _] | [0xff, 0x02, _, _, _, _, _, ..])
            || matches!(self.protocol, OSPF | VRRP)
            || self.protocol == UDP && LINK_PORTS.contains(&self.ports()[1])
        {
            Class::Routing
        } else {
            Class::Local
        }
    }
}

/// Knows Linux's TCP connections by what it sends. A sender that forges its address never gets
/// further than a SYN-ACK or a reset, so it cannot pass for one.
pub(super) struct Sorter {
    hasher: FlowHasher,
    sessions: Box<[AtomicU32]>,
}

impl Sorter {
    pub(super) fn new(hasher: FlowHasher) -> Self {
        Self { hasher, sessions: (0..SESSION_SLOTS).map(|_| AtomicU32::new(0)).collect() }
    }

    fn session(&self, peer: &[u8], peer_port: u16, own_port: u16) -> (u32, &AtomicU32) {
        let key = self.hasher.station(peer, u32::from(peer_port) << 16 | u32::from(own_port));
        (key, &self.sessions[key as usize % SESSION_SLOTS])
    }

    /// A hash of whoever sent the frame.
    pub(super) fn sender(&self, frame: &[u8]) -> u32 {
        self.hasher.station(Outline::of(frame).source, 0)
    }

    /// The class of a frame for the router, and a hash of its sender.
    pub(super) fn inbound(&self, frame: &[u8]) -> (Class, u32) {
        let outline = Outline::of(frame);
        if outline.protocol == TCP {
            let [from, to] = outline.ports();
            let (key, slot) = self.session(outline.source, from, to);
            if slot.load(Relaxed) == key {
                return (Class::Session, key);
            }
        }
        (outline.class(), self.hasher.station(outline.source, outline.protocol.into()))
    }

    /// Learns from a frame that Linux sends, and says whether it should pass the queue.
    pub(super) fn outbound(&self, frame: &[u8]) -> bool {
        let outline = Outline::of(frame);
        match outline.transport.get(TCP_FLAGS) {
            Some(flags)
                if outline.protocol == TCP && flags & RST == 0 && flags & SYN_ACK != SYN_ACK =>
            {
                let [from, to] = outline.ports();
                let (key, slot) = self.session(outline.destination, to, from);
                slot.store(key, Relaxed);
                true
            }
            _ => outline.class() != Class::Local,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::samples::Sample;

    #[test]
    fn only_a_connection_that_linux_goes_on_with_is_a_session() {
        for sample in [Sample::v4(), Sample::v6()] {
            let sorter = Sorter::new(FlowHasher::new(aqm::FlowKey::default(), 1));
            // Every sample goes to port 7, and this one is its own mirror image but for the subnet.
            let segment = Sample { protocol: TCP, port: 7, ..sample }.frame();
            let transport = segment.len() - 26;
            let width = if sample.ethertype == ethernet::IPV4 { 4 } else { 16 };
            let reply = |flags| {
                let mut frame = segment.clone();
                frame[transport - 2 * width..transport].rotate_left(width);
                frame[transport + TCP_FLAGS] = flags;
                frame
            };
            for flags in [SYN_ACK, RST | 0x10] {
                assert!(!sorter.outbound(&reply(flags)));
                assert_eq!(sorter.inbound(&segment).0, Class::Local);
            }
            assert!(sorter.outbound(&reply(0x10)));
            assert_eq!(sorter.inbound(&segment).0, Class::Session);
            let other = Sample { protocol: TCP, port: 8, ..sample }.frame();
            assert_eq!(sorter.inbound(&other).0, Class::Local);
        }
    }
}
