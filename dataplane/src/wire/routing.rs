//! Tells the frames by which routers and switches find each other and keep their sessions.

use super::control::is_neighbor_discovery;
use super::ip::{ESP, Ip, TCP, UDP};
use super::{be16_at, ethernet};

/// RSVP, EIGRP, OSPF, PIM and VRRP.
const PROTOCOLS: [u8; 5] = [46, 88, 89, 103, 112];

const BGP_PORT: u16 = 179;
const RIP_PORT: u16 = 520;
const LDP_PORT: u16 = 646;
const MULTIHOP_BFD_PORT: u16 = 4784;
/// RIPng, HSRP for each version, BFD and its echo, Babel, and micro-BFD. None crosses a router.
const ONE_HOP_PORTS: [u16; 7] = [521, 1985, 2029, 3784, 3785, 6696, 6784];

/// Below this, the type field is the length of an 802.2 frame.
const MIN_ETHERTYPE: u16 = 0x0600;
/// How such a frame starts for STP, for SNAP, which Cisco's own STP uses, and for IS-IS.
const LINK_SAPS: [u16; 3] = [0x4242, 0xaaaa, 0xfefe];
/// LACP, jumbo 802.2, LLDP and 802.1ag.
const LINK_ETHERTYPES: [u16; 4] = [0x8809, 0x8870, 0x88cc, 0x8902];

/// The kinds of routing frame, by who could forge one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// ARP and neighbour discovery, which every host sends.
    Neighbor,
    /// No router can have passed it on, so only a station on the link can have sent it (RFC 5082).
    OnLink,
    /// It may have come from anywhere.
    Routable,
}

impl Kind {
    pub(crate) const COUNT: usize = 3;

    /// `None` for any other frame.
    pub(crate) fn of(frame: &[u8]) -> Option<Self> {
        match ethernet::skip_tags(frame)? {
            (ethernet::ARP, _) => Some(Self::Neighbor),
            (..MIN_ETHERTYPE, start) => {
                LINK_SAPS.contains(&be16_at(frame, start)?).then_some(Self::OnLink)
            }
            (kind, _) if LINK_ETHERTYPES.contains(&kind) => Some(Self::OnLink),
            _ => Self::of_packet(Ip::of_frame(frame)?),
        }
    }

    fn of_packet(packet: Ip<'_>) -> Option<Self> {
        let (transport, ttl) = (packet.transport(), packet.ttl());
        let [from, to] = transport.ports();
        let has_link_address = matches!(
            packet.addresses(),
            [_, [224, 0, 0, _]] | [[0xfe, 0x80, _, _, _, ..], _] | [_, [0xff, 0x02, _, _, _, ..]]
        );
        let is_routing = match transport.protocol() {
            TCP => [from, to].iter().any(|port| [BGP_PORT, LDP_PORT].contains(port)),
            UDP => {
                [RIP_PORT, LDP_PORT, MULTIHOP_BFD_PORT].contains(&to)
                    || is_one_hop(ttl.into()) && ONE_HOP_PORTS.contains(&to)
            }
            // OSPFv3 under IPsec (RFC 4552).
            ESP => has_link_address,
            protocol if PROTOCOLS.contains(&protocol) => true,
            _ => {
                let (protocol, payload) = packet.payload()?;
                return is_neighbor_discovery(protocol, ttl, payload).then_some(Self::Neighbor);
            }
        };
        let is_on_link = ttl == u8::MAX || has_link_address;
        is_routing.then_some(if is_on_link { Self::OnLink } else { Self::Routable })
    }
}

/// One-hop protocols start with a TTL of 1, 2 or 255. A BFD echo comes back with 254.
#[inline(always)]
const fn is_one_hop(ttl: u32) -> bool {
    (ttl + 2) & 0xff <= 4
}

/// False only if a TCP or UDP packet has no [`Kind`]. `ports` is its first word, as little-endian.
///
/// It has no branch and no table, so that it serves in vectors.
#[inline(always)]
pub(super) const fn may_be_routing(protocol: u32, ttl: u32, ports: u32) -> bool {
    #[inline(always)]
    const fn is(half: u32, port: u16) -> bool {
        half == port.swap_bytes() as u32
    }
    let (from, to) = (ports & 0xffff, ports >> 16);
    is(from, BGP_PORT)
        | is(to, BGP_PORT)
        | is(from, LDP_PORT)
        | is(to, LDP_PORT)
        | is(to, RIP_PORT)
        | is(to, MULTIHOP_BFD_PORT)
        | (protocol != TCP as u32) & is_one_hop(ttl)
}

#[cfg(test)]
mod tests {
    use super::super::ip::ICMPV6;
    use super::super::samples::{self, Sample};
    use super::*;

    fn ports(from: u16, to: u16) -> Vec<u8> {
        [&from.to_be_bytes()[..], &to.to_be_bytes(), &[0; 20]].concat()
    }

    #[test]
    fn each_protocol_is_told_in_both_versions_and_any_wrapping() {
        use Kind::{OnLink, Routable};
        for (protocol, ttl, [from, to], expected) in [
            (89, 1, [0, 0], Some(Routable)),
            (103, 64, [0, 0], Some(Routable)),
            (112, 255, [0, 0], Some(OnLink)),
            (TCP, 255, [40_000, 179], Some(OnLink)),
            (TCP, 64, [179, 40_000], Some(Routable)),
            (TCP, 255, [646, 40_000], Some(OnLink)),
            (UDP, 255, [49_152, 3784], Some(OnLink)),
            (UDP, 254, [49_152, 3785], Some(Routable)),
            (UDP, 255, [49_152, 6784], Some(OnLink)),
            (UDP, 250, [49_152, 4784], Some(Routable)),
            (UDP, 64, [520, 520], Some(Routable)),
            (UDP, 64, [49_152, 3784], None),
            (UDP, 255, [3784, 443], None),
            (UDP, 255, [40_000, 179], None),
            (TCP, 255, [40_000, 3784], None),
            (ESP, 255, [0, 0], None),
            (47, 255, [0, 179], None),
        ] {
            for sample in [Sample::v4(), Sample::v6()] {
                let frame = Sample { protocol, ttl, ..sample }.carrying(&ports(from, to));
                for wrap in [samples::plain, samples::in_two_tags, samples::in_mpls] {
                    let frame = wrap(frame.clone());
                    assert_eq!(Kind::of(&frame), expected, "{protocol} {ttl} {from} {to}");
                    (0..frame.len()).for_each(|len| _ = Kind::of(&frame[..len]));
                }
            }
        }
    }

    #[test]
    fn link_layer_protocols_and_neighbor_discovery_are_told() {
        let of_type =
            |kind: u16| Kind::of(&[&[2; 12][..], &kind.to_be_bytes(), &[0xfe; 46]].concat());
        assert_eq!(Kind::of(&[0; 60]), None);
        let expected = [Some(Kind::OnLink), Some(Kind::OnLink), Some(Kind::Neighbor), None];
        assert_eq!([1497, 0x8809, ethernet::ARP, 0x8863].map(of_type), expected);
        let icmp =
            |kind| Sample { protocol: ICMPV6, ttl: 255, ..Sample::v6() }.carrying(&[kind; 24]);
        assert_eq!([136, 128].map(|kind| Kind::of(&icmp(kind))), [Some(Kind::Neighbor), None]);
    }

    #[test]
    fn the_vectors_test_misses_no_port() {
        for (protocol, ttl) in [(TCP, 64), (TCP, 255), (UDP, 1), (UDP, 64), (UDP, 254)] {
            for [from, to] in (0..8000).flat_map(|port| [[port, 9], [9, port]]) {
                let bytes = ports(from, to);
                let word = u32::from_le_bytes(*bytes.first_chunk().unwrap());
                let kind = Kind::of(&Sample { protocol, ttl, ..Sample::v4() }.carrying(&bytes));
                assert!(kind.is_none() || may_be_routing(protocol.into(), ttl.into(), word));
            }
        }
    }
}
