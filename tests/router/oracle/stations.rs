//! The stations on a router's links. Every address answers, with a MAC that tells which it is.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The last byte of the addresses that never answer.
pub const SILENT_HOST: u8 = 13;

const ICMPV6: u8 = 58;
const NEIGHBOR_SOLICITATION: u8 = 135;

pub fn mac_of(address: IpAddr) -> [u8; 6] {
    match address {
        IpAddr::V4(v4) => [2, 4, 0, v4.octets()[1], v4.octets()[2], v4.octets()[3]],
        IpAddr::V6(v6) => [2, 6, 0, v6.octets()[0], v6.octets()[5], v6.octets()[15]],
    }
}

pub fn show(mac: &[u8]) -> String {
    mac.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(":")
}

/// Zero for bytes that hold their own right checksum.
pub fn checksum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum: u32 = bytes.chunks(2).map(word).sum();
    !(((sum - 1) % 0xffff + 1) as u16)
}

fn icmpv6(to_mac: &[u8], from: Ipv6Addr, to: &[u8], mut message: Vec<u8>) -> Vec<u8> {
    let (addresses, len) = ([&from.octets(), to].concat(), message.len() as u8);
    let sum = checksum(&[&addresses[..], &[0, len, 0, ICMPV6], &message].concat());
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    let header = [0x86, 0xdd, 0x60, 0, 0, 0, 0, len, ICMPV6, 255];
    [to_mac, &mac_of(from.into()), &header, &addresses, &message].concat()
}

/// The answer to `frame`, if it asks for the MAC of a station that answers.
pub fn answer(frame: &[u8]) -> Option<Vec<u8>> {
    let asker = &frame[6..12];
    match frame[12..] {
        [8, 6, _, _, _, _, _, _, 0, 1, ..] => {
            let (sender, target) = (&frame[28..32], <[u8; 4]>::try_from(&frame[38..42]).unwrap());
            let mac = mac_of(Ipv4Addr::from(target).into());
            let reply = [asker, &mac, &frame[12..21], &[2], &mac, &target, asker, sender].concat();
            (sender != target && target[3] != SILENT_HOST).then_some(reply)
        }
        [0x86, 0xdd, _, _, _, _, _, _, ICMPV6, ..] if frame[54] == NEIGHBOR_SOLICITATION => {
            let target = <[u8; 16]>::try_from(&frame[62..78]).unwrap();
            // From a router, solicited, and overriding.
            let header = [136, 0, 0, 0, 0xe0, 0, 0, 0];
            let message = [&header[..], &target, &[2, 1], &mac_of(target.into())].concat();
            let reply = icmpv6(asker, target.into(), &frame[22..38], message);
            (target[15] != SILENT_HOST).then_some(reply)
        }
        _ => None,
    }
}

/// A router's preference, as its advertisement has it (RFC 4191, section 2.2).
#[derive(Clone, Copy, Debug)]
pub enum Preference {
    Medium = 0,
    High = 1 << 3,
    Low = 3 << 3,
}

/// Offers `router` as a default router, for `lifetime` seconds.
pub fn router_advertisement(router: Ipv6Addr, preference: Preference, lifetime: u16) -> Vec<u8> {
    let header = [134, 0, 0, 0, 0, preference as u8];
    let message = [&header[..], &lifetime.to_be_bytes(), &[0; 8]].concat();
    let all_nodes = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
    icmpv6(&[0x33, 0x33, 0, 0, 0, 1], router, &all_nodes.octets(), message)
}
