//! Sorts the router's own traffic, so that a flood of one kind leaves the others alone.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::expected::Expected;
use super::limit::Limits;
use super::outline::{Discovery, Outline, Segment};
use crate::DropReason;
use crate::wire::flow::FlowHasher;
use crate::wire::ip::{TCP, UDP};

const OSPF: u8 = 89;
const VRRP: u8 = 112;
/// DHCP, DHCPv6 and BFD.
const LINK_PORTS: [u16; 5] = [67, 68, 546, 547, 3784];
/// BGP and LDP.
const PEERING_PORTS: [u16; 2] = [179, 646];
/// Below this, the type field is the length of an 802.2 frame, such as IS-IS sends.
const MIN_ETHERTYPE: u16 = 0x0600;

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

/// Several of BGP's keepalive periods, which are 60 s by default.
const CONNECTION_IDLE_SECONDS: u32 = 300;
const SOLICITATION_SECONDS: u32 = 3;

/// Each has its own ring to Linux, and its own limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    /// The reply to one of Linux's ARP requests or neighbour solicitations.
    Solicited,
    /// All other ARP and neighbour discovery.
    Neighbor,
    /// A TCP connection that Linux has opened, or on which a routing daemon has spoken.
    Peering,
    /// Any other TCP connection on which Linux has sent data. A stranger can get this far.
    Session,
    /// Routing and link protocols, and DHCP.
    Routing,
    /// Anything else for the router.
    Local,
    /// A packet that waits for its neighbour.
    Unresolved,
    /// A dropped packet whose sender is owed an ICMP error.
    Error,
}

impl Class {
    pub(super) const ALL: [Self; 8] = [
        Self::Solicited,
        Self::Neighbor,
        Self::Peering,
        Self::Session,
        Self::Routing,
        Self::Local,
        Self::Unresolved,
        Self::Error,
    ];

    /// For one port.
    pub(super) fn limits(self) -> Limits {
        match self {
            Self::Solicited => Limits::new(100, 10_000),
            Self::Neighbor => Limits::new(500, 2000),
            Self::Peering | Self::Session => Limits::new(20_000, 40_000),
            Self::Routing | Self::Local => Limits::new(2000, 5000),
            // The burst is for a whole subnet at once, as after a restart.
            Self::Unresolved => Limits::new(300, 500).with_burst_seconds(4),
            Self::Error => Limits::new(100, 1000),
        }
    }

    /// The class of a frame that answers nothing that Linux has sent.
    fn of(frame: &Outline<'_>) -> Self {
        if frame.discovery().is_some() {
            Self::Neighbor
        } else if frame.is_for_a_link_local_group()
            || frame.ethertype < MIN_ETHERTYPE
            || matches!(frame.protocol, OSPF | VRRP)
            || frame.protocol == UDP && LINK_PORTS.contains(&frame.ports()[1])
        {
            Self::Routing
        } else {
            Self::Local
        }
    }
}

/// Learns from what Linux sends which frames it is waiting for.
pub(super) struct Classifier {
    hasher: FlowHasher,
    peerings: Expected,
    sessions: Expected,
    solicited: Expected,
    /// The clock of those three, which the twins' thread sets.
    pub(super) seconds: AtomicU32,
    /// How many ARP requests and neighbour solicitations Linux has sent.
    pub(super) solicitations: AtomicU64,
}

impl Classifier {
    pub(super) fn new(hasher: FlowHasher) -> Self {
        Self {
            hasher,
            peerings: Expected::new(CONNECTION_IDLE_SECONDS),
            sessions: Expected::new(CONNECTION_IDLE_SECONDS),
            solicited: Expected::new(SOLICITATION_SECONDS),
            seconds: AtomicU32::new(0),
            solicitations: AtomicU64::new(0),
        }
    }

    pub(super) fn hash(&self, address: &[u8]) -> u32 {
        self.hasher.station(address, 0)
    }

    fn connection(&self, peer: &[u8], peer_port: u16, own_port: u16) -> u32 {
        self.hasher.station(peer, u32::from(peer_port) << 16 | u32::from(own_port))
    }

    /// The class of a frame that was not forwarded for `reason`, and a hash of its sender. `None`
    /// if Linux has no use for it.
    pub(super) fn inbound(&self, frame: &Outline<'_>, reason: DropReason) -> Option<(Class, u32)> {
        let class = match reason {
            DropReason::Local | DropReason::NotIp => return Some(self.for_router(frame)),
            // Access points and DHCP servers send such packets to one station's MAC.
            DropReason::MartianDestination if frame.is_for_a_group() => {
                return Some(self.for_router(frame));
            }
            DropReason::NoNeighbor => Class::Unresolved,
            DropReason::TtlExpired | DropReason::NoRoute | DropReason::TooBig => Class::Error,
            // "Beyond scope of source address" (RFC 4443, section 3.1).
            DropReason::MartianSource if frame.has_link_local_source() && frame.ttl > 1 => {
                Class::Error
            }
            _ => return None,
        };
        Some((class, self.hash(frame.source)))
    }

    fn for_router(&self, frame: &Outline<'_>) -> (Class, u32) {
        let now = self.seconds.load(Relaxed);
        if frame.protocol == TCP {
            let [from, to] = frame.ports();
            let key = self.connection(frame.source, from, to);
            if self.peerings.contains(key, now) {
                return (Class::Peering, key);
            }
            if self.sessions.contains(key, now) {
                return (Class::Session, key);
            }
        } else if let Some(Discovery::Reply(address)) = frame.discovery()
            && self.solicited.contains(self.hash(address), now)
        {
            return (Class::Solicited, self.hash(address));
        }
        (Class::of(frame), self.hasher.station(frame.source, frame.protocol.into()))
    }

    /// Learns from a frame that Linux sends, and says whether it should pass the queue.
    pub(super) fn outbound(&self, frame: &Outline<'_>) -> bool {
        if let Some(segment) = frame.segment() {
            return self.follow_connection(frame, segment);
        }
        if let Some(Discovery::Request(address)) = frame.discovery() {
            self.solicited.insert(self.hash(address), self.seconds.load(Relaxed));
            self.solicitations.fetch_add(1, Relaxed);
        }
        Class::of(frame) != Class::Local
    }

    /// Returns whether the segment is of a known connection.
    ///
    /// Anyone can draw a SYN-ACK, a bare ACK, a FIN or a reset from Linux, so none of them starts
    /// one. A routing daemon sends data only to the peers that it is configured with.
    fn follow_connection(&self, frame: &Outline<'_>, Segment { flags, has_data }: Segment) -> bool {
        let ([own_port, peer_port], now) = (frame.ports(), self.seconds.load(Relaxed));
        let key = self.connection(frame.destination, peer_port, own_port);
        let known = [&self.peerings, &self.sessions].into_iter().find(|set| set.contains(key, now));
        // A SYN-ACK is the start of another connection with the same ports.
        if flags & (FIN | RST) != 0 || flags & (SYN | ACK) == SYN | ACK {
            return known.inspect(|set| set.remove(key)).is_some();
        }
        let set = match known {
            _ if flags & SYN != 0 || has_data && PEERING_PORTS.contains(&own_port) => {
                &self.peerings
            }
            Some(set) => set,
            None if has_data => &self.sessions,
            None => return false,
        };
        set.insert(key, now);
        true
    }
}
