//! What IPv4 and IPv6 have in common.

use aqm::Ecn;

use super::{bytes_at, ethernet, ipv4, ipv6};

/// The ECN field's value for "congestion experienced" (RFC 3168).
pub(super) const CE: u8 = 0b11;

#[inline(always)]
pub(crate) fn ecn(field: u8) -> Ecn {
    static STANDING: [Ecn; 4] = [Ecn::NotCapable, Ecn::Capable, Ecn::Capable, Ecn::Marked];
    STANDING[usize::from(field & CE)]
}

/// The protocol and ports of a flow, in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Transport(pub(super) u64);

/// The protocols whose first four bytes name the flow: TCP, UDP, DCCP, SCTP and UDP-Lite by their
/// ports, and ESP by its security parameter index.
pub(super) const PROTOCOLS_WITH_PORTS: [u8; 6] = [6, 17, 33, 132, 136, 50];

/// All ones for each of those.
static PORT_MASK: [u32; 256] = {
    let (mut masks, mut index) = ([0; 256], 0);
    while index < PROTOCOLS_WITH_PORTS.len() {
        masks[PROTOCOLS_WITH_PORTS[index] as usize] = !0;
        index += 1;
    }
    masks
};

impl Transport {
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
