//! UDP frames for captures.

use std::net::{IpAddr, SocketAddr};

const UDP: u8 = 17;

/// One UDP datagram in an Ethernet frame. Both addresses are of one family.
#[derive(Clone, Copy, Debug)]
pub struct Datagram {
    /// The frame's destination.
    pub to_mac: [u8; 6],
    /// The frame's source.
    pub from_mac: [u8; 6],
    /// The sender.
    pub from: SocketAddr,
    /// The receiver.
    pub to: SocketAddr,
    /// The TOS or traffic class, whose low two bits are for ECN.
    pub class: u8,
    /// The TTL or hop limit.
    pub ttl: u8,
    /// The last four bytes of the payload.
    pub sequence: u32,
    /// The frame's length, if that leaves room for the headers and `sequence`.
    pub len: usize,
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum: u32 = bytes
        .chunks(2)
        .map(|word| u32::from(word[0]) << 8 | u32::from(*word.get(1).unwrap_or(&0)))
        .sum();
    // One's complement addition is addition modulo 0xffff, for a sum that is not zero.
    (!((sum - 1) % 0xffff + 1) as u16).to_be_bytes()
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

impl Datagram {
    /// The smallest frame from `from` to `to`, sent to the MAC 02:00:00:00:00:01.
    pub fn new(from: SocketAddr, to: SocketAddr) -> Self {
        Self {
            to_mac: [2, 0, 0, 0, 0, 1],
            from_mac: [2, 0, 0, 0, 9, 9],
            from,
            to,
            class: 0,
            ttl: 64,
            sequence: 0,
            len: 60,
        }
    }

    /// Its bytes, with right checksums.
    pub fn frame(&self) -> Vec<u8> {
        let addresses = [octets(self.from.ip()), octets(self.to.ip())].concat();
        let udp_len =
            self.len.saturating_sub(if self.from.is_ipv4() { 34 } else { 54 }).max(12) as u16;
        let mut udp = [self.from.port(), self.to.port(), udp_len].map(u16::to_be_bytes).concat();
        udp.resize(usize::from(udp_len) - 4, 0);
        udp.extend(self.sequence.to_be_bytes());
        let sum = checksum(&[&addresses[..], &[0, UDP], &udp_len.to_be_bytes(), &udp].concat());
        udp[6..8].copy_from_slice(if sum == [0, 0] { &[0xff, 0xff] } else { &sum });

        let (ethertype, header) = if self.from.is_ipv4() {
            let [high, low] = (udp_len + 20).to_be_bytes();
            let mut header = [
                &[0x45, self.class, high, low, 0, 0, 0x40, 0, self.ttl, UDP, 0, 0],
                &addresses[..],
            ]
            .concat();
            let sum = checksum(&header);
            header[10..12].copy_from_slice(&sum);
            ([0x08, 0x00], header)
        } else {
            let [high, low] = udp_len.to_be_bytes();
            (
                [0x86, 0xdd],
                [
                    &[0x60 | self.class >> 4, self.class << 4, 0, 0, high, low, UDP, self.ttl],
                    &addresses[..],
                ]
                .concat(),
            )
        };
        [&self.to_mac[..], &self.from_mac, &ethertype, &header, &udp].concat()
    }
}
