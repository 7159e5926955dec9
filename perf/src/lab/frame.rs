//! The frames that floods send, and what the taps read from any flow's frame.

use sim::Encapsulation;

use super::network::flow_index;

const IPV4: u16 = 0x0800;
const CUSTOMER_TAG: u16 = 0x8100;
const SERVICE_TAG: u16 = 0x88a8;
const PPPOE_SESSION: u16 = 0x8864;
const PPP_IPV4: u16 = 0x0021;
const TCP: u8 = 6;
const UDP: u8 = 17;
const SYN: u8 = 2;
const MACS: usize = 12;

/// Tells a packet from every other in flight. The router changes no part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Identity {
    pub flow: usize,
    pub source_port: u16,
    /// Differs between a TCP segment and its retransmission.
    pub ip_id: u16,
    /// TCP's own, or the one that ends a flood's payload.
    pub sequence: u32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Packet {
    pub identity: Identity,
    pub ip_len: u16,
    pub payload: u16,
    pub opens_connection: bool,
    pub marked: bool,
}

fn word(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// Reads TCP or UDP over IPv4, inside any tags or PPPoE.
pub(super) fn parse(frame: &[u8]) -> Option<Packet> {
    let mut at = MACS;
    while matches!(word(frame, at)?, CUSTOMER_TAG | SERVICE_TAG) {
        at += 4;
    }
    let ip = match word(frame, at)? {
        IPV4 => frame.get(at + 2..)?,
        PPPOE_SESSION => frame.get(at + 10..)?,
        _ => return None,
    };
    let ip_len = word(ip, 2)?;
    let transport = ip.get(20..ip_len.into())?;
    let (sequence, header_len, opens_connection) = match ip[9] {
        TCP => {
            let &[.., a, b, c, d, _, _, _, _, offset, flags] = transport.first_chunk::<14>()?;
            ([a, b, c, d], usize::from(offset >> 4) * 4, flags & SYN != 0)
        }
        UDP => (*transport.last_chunk()?, 8, false),
        _ => return None,
    };
    let identity = Identity {
        flow: flow_index(word(transport, 2)?),
        source_port: word(transport, 0)?,
        ip_id: word(ip, 4)?,
        sequence: u32::from_be_bytes(sequence),
    };
    let payload = transport.len().checked_sub(header_len)? as u16;
    Some(Packet { identity, ip_len, payload, opens_connection, marked: ip[1] & 3 == 3 })
}

/// Puts the packet of a plain IPv4 frame inside `encapsulation`.
pub(super) fn encapsulate(frame: &mut Vec<u8>, encapsulation: Encapsulation) {
    let ppp_len = (frame.len() - MACS) as u16;
    let words = match encapsulation {
        // Version 1, type 1, session 1.
        Encapsulation::Pppoe => [PPPOE_SESSION, 0x1100, 1, ppp_len, PPP_IPV4],
        Encapsulation::QinQ => [SERVICE_TAG, 100, CUSTOMER_TAG, 200, IPV4],
    };
    frame.splice(MACS..MACS + 2, words.into_iter().flat_map(u16::to_be_bytes));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::network::{RECEIVER, flow_port, host_address};
    use crate::rig::Datagram;

    #[test]
    fn a_flood_reads_the_same_in_every_encapsulation_and_not_at_all_when_cut() {
        let plain = Datagram::new((host_address(0), 7).into(), (RECEIVER, flow_port(3)).into());
        for encapsulation in [Encapsulation::Pppoe, Encapsulation::QinQ] {
            let mut frame = Datagram { sequence: 99, class: 3, len: 142, ..plain }.frame();
            encapsulate(&mut frame, encapsulation);
            assert_eq!(frame.len(), 150);
            let packet = parse(&frame).unwrap();
            let expected = Identity { flow: 3, source_port: 7, ip_id: 0, sequence: 99 };
            assert_eq!((packet.identity, packet.payload, packet.marked), (expected, 100, true));
            assert!((0..frame.len()).all(|len| parse(&frame[..len]).is_none()));
        }
    }
}
