//! What IPv4 and IPv6 have in common.

use super::ipv4::{self, Ipv4};
use super::ipv6::{self, Ipv6};
use super::tunnel::{GTP_U_PORT, L2TP_PORT};
use super::{bytes_at, ethernet};

pub(crate) const ICMP: u8 = 1;
pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;
pub(super) const ESP: u8 = 50;
pub(crate) const ICMPV6: u8 = 58;

pub(crate) const DHCP_CLIENT_PORT: u16 = 68;

/// The ECN field's value for "congestion experienced" (RFC 3168).
pub(super) const CE: u8 = 0b11;

/// The protocol and ports of a flow, in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Transport(pub(super) u64);

/// The protocols whose first four bytes name the flow: TCP, UDP, DCCP, SCTP and UDP-Lite by their
/// ports, and ESP by its security parameter index.
const PROTOCOLS_WITH_PORTS: [u8; 6] = [TCP, UDP, 33, 132, 136, ESP];

/// All ones for each of those.
static PORT_MASK: [u32; 256] = {
    let (mut masks, mut index) = ([0; 256], 0);
    while index < PROTOCOLS_WITH_PORTS.len() {
        masks[PROTOCOLS_WITH_PORTS[index] as usize] = !0;
        index += 1;
    }
    masks
};

/// Whether a packet may be a tunnel's or a DHCP reply, so that its first headers do not settle its
/// flow and its route. `ports` is the first word behind the IP header, read as little-endian.
///
/// It has no branch and no table, so that it also serves in vectors.
#[inline(always)]
pub(crate) const fn needs_parsing(protocol: u32, ports: u32) -> bool {
    #[inline(always)]
    const fn is(half: u32, port: u16) -> bool {
        half == port.swap_bytes() as u32
    }
    let (from, to) = (ports & 0xffff, ports >> 16);
    let by_port =
        is(to, GTP_U_PORT) | is(to, L2TP_PORT) | is(from, L2TP_PORT) | is(to, DHCP_CLIENT_PORT);
    let is_plain = (protocol == TCP as u32)
        | (protocol == UDP as u32) & !by_port
        | (protocol == ESP as u32)
        | (protocol == ICMP as u32);
    !is_plain
}

impl Transport {
    pub(crate) fn protocol(self) -> u8 {
        (self.0 >> 32) as u8
    }

    /// The source port and the destination port.
    pub(super) fn ports(self) -> [u16; 2] {
        [self.0 as u16, (self.0 >> 16) as u16].map(u16::swap_bytes)
    }

    /// See [`needs_parsing`].
    #[inline(always)]
    pub(crate) fn needs_parsing(self) -> bool {
        needs_parsing((self.0 >> 32) as u32, self.0 as u32)
    }

    /// For a fragment, where only the first would show the ports.
    #[inline(always)]
    pub(super) fn without_ports(protocol: u8) -> Self {
        Self(u64::from(protocol) << 32)
    }

    /// For a packet whose transport header is at `start`.
    #[inline(always)]
    pub(super) fn read(protocol: u8, packet: &[u8], start: usize) -> Self {
        let ports = bytes_at(packet, start).map_or(0, u32::from_le_bytes)
            & PORT_MASK[usize::from(protocol)];
        Self(Self::without_ports(protocol).0 | u64::from(ports))
    }
}

/// A packet of either version, whose fixed header is whole.
#[derive(Clone, Copy)]
pub(crate) enum Ip<'a> {
    V4(Ipv4<'a>),
    V6(Ipv6<'a>),
}

impl<'a> Ip<'a> {
    /// `None` unless `bytes` are IP, and of the version that `ethertype` names.
    #[inline(always)]
    pub(crate) fn of_type(ethertype: u16, bytes: &'a [u8]) -> Option<Self> {
        match ethertype {
            ethernet::IPV4 => Ipv4::new(bytes).filter(|packet| packet.is_ipv4()).map(Self::V4),
            ethernet::IPV6 => Ipv6::new(bytes).filter(|packet| packet.is_ipv6()).map(Self::V6),
            _ => None,
        }
    }

    /// The packet in an Ethernet frame, under any tags, labels or PPPoE, or in a pseudowire.
    #[inline]
    pub(crate) fn of_frame(frame: &'a [u8]) -> Option<Self> {
        let network = ethernet::network(frame)?;
        Self::of_type(network.ethertype, frame.get(network.start..)?)
    }

    pub(super) fn by_version(bytes: &'a [u8]) -> Option<Self> {
        Self::of_type(ethernet::IPV4, bytes).or_else(|| Self::of_type(ethernet::IPV6, bytes))
    }

    /// For bytes that nothing names as IP.
    pub(super) fn guess(bytes: &'a [u8]) -> Option<Self> {
        Self::by_version(bytes).filter(|packet| packet.is_plausible())
    }

    /// Whether more than its version says that it is IP. A MAC can start with a 4 or a 6 too.
    pub(super) fn is_plausible(self) -> bool {
        match self {
            Self::V4(packet) => packet.is_plausible(),
            Self::V6(packet) => packet.is_plausible(),
        }
    }

    /// The source and the destination.
    pub(crate) fn addresses(self) -> [&'a [u8]; 2] {
        let both = match self {
            Self::V4(packet) => packet.addresses(),
            Self::V6(packet) => packet.addresses(),
        };
        both.split_at(both.len() / 2).into()
    }

    pub(crate) fn ttl(self) -> u8 {
        match self {
            Self::V4(packet) => packet.ttl(),
            Self::V6(packet) => packet.hop_limit(),
        }
    }

    pub(crate) fn transport(self) -> Transport {
        match self {
            Self::V4(packet) => packet.transport(),
            Self::V6(packet) => packet.transport(),
        }
    }

    /// The protocol behind any options or extension headers, and its bytes without the link's
    /// padding. `None` for a fragment.
    pub(crate) fn payload(self) -> Option<(u8, &'a [u8])> {
        match self {
            Self::V4(packet) => packet.payload(),
            Self::V6(packet) => packet.payload(),
        }
    }

    #[inline(always)]
    pub(super) fn traffic_class(self) -> u8 {
        match self {
            Self::V4(packet) => packet.traffic_class(),
            Self::V6(packet) => packet.traffic_class(),
        }
    }
}

/// Sets CE in a frame that was found to be ECN-capable.
#[cold]
pub(crate) fn mark_congestion(frame: &mut [u8]) {
    let Some(network) = ethernet::network(frame) else { return };
    let Some(packet) = frame.get_mut(network.start..) else { return };
    match network.ethertype {
        ethernet::IPV4 => packet.first_chunk_mut().map(ipv4::mark_congestion),
        _ => packet.first_chunk_mut().map(ipv6::mark_congestion),
    };
}

#[cfg(test)]
mod tests {
    use super::super::samples::{self, Sample};
    use super::*;

    #[test]
    fn a_mark_changes_only_the_ecn_field_and_the_checksum() {
        for sample in [Sample::v4(), Sample::v6()] {
            for wrap in [samples::plain, samples::in_two_tags, samples::in_pppoe] {
                for class in [0x01, 0xb8 | 0x02, 0x03] {
                    let mut frame = wrap(Sample { class, ..sample }.frame());
                    mark_congestion(&mut frame);
                    assert_eq!(frame, wrap(Sample { class: class | CE, ..sample }.frame()));
                }
            }
        }
    }
}
