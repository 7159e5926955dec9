//! Flow identity: a keyed hash of the fields that the port's `flow` setting names.

use aqm::{FlowFields, FlowKey};

use super::ip::{Ip, Transport};
use super::ipv4::Ipv4;
use super::ipv6::Ipv6;
use super::tunnel::{Payload, Tunnel};
use super::{bytes_at, ethernet, field};

/// A packet in more tunnels than this is hashed on its outermost header alone.
const MAX_TUNNELS: usize = 4;

/// Multiplies, and folds the high half of the product on to the low.
#[inline(always)]
fn mix(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

#[inline(always)]
fn halves(address: [u8; 16]) -> [u64; 2] {
    [u64::from_ne_bytes(field(&address, 0)), u64::from_ne_bytes(field(&address, 8))]
}

#[inline(always)]
fn word(address: &[u8; 16], at: usize) -> u32 {
    u32::from_le_bytes(field(address, 4 * at))
}

/// Hashes flows. Fields that do not count are masked, so every key costs the same.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlowHasher {
    secret: [u64; 5],
    key: FlowKey,
    secret_words: [u32; 10],
    /// Over the words of [`ipv4_words`](Self::ipv4_words), and of [`ipv6_words`](Self::ipv6_words).
    mask_v4: [u32; 4],
    mask_v6: [u32; 10],
    mask_transport: u64,
    /// Over the destination and source MAC of a frame that is not IP.
    mask_macs: [u64; 2],
    /// Only under the 5-tuple. The other keys share a link among hosts, and a host that could name
    /// inner addresses at will would take any number of shares.
    opens_tunnels: bool,
}

impl FlowHasher {
    pub(crate) fn new(key: FlowKey, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let counts = [key.fields != FlowFields::Destination, key.fields != FlowFields::Source];
        let prefix =
            |bits: u8, counts: bool| if counts { !u128::MAX.unbounded_shr(bits.into()) } else { 0 };
        let [source_v4, destination_v4] =
            counts.map(|counts| ((prefix(key.prefix_v4, counts) >> 96) as u32).swap_bytes());
        let mask_transport = if key.fields == FlowFields::FiveTuple { !0 } else { 0 };
        Self {
            secret: std::array::from_fn(|_| random.u64(..)),
            key,
            secret_words: std::array::from_fn(|_| random.u32(..)),
            mask_v4: [source_v4, destination_v4, mask_transport as u32, mask_transport as u32],
            mask_v6: std::array::from_fn(|at| match counts.get(at / 4) {
                Some(&counts) => word(&prefix(key.prefix_v6, counts).to_be_bytes(), at % 4),
                None => mask_transport as u32,
            }),
            mask_transport,
            mask_macs: [counts[1], counts[0]].map(|counts| if counts { !0 } else { 0 }),
            opens_tunnels: key.fields == FlowFields::FiveTuple,
        }
    }

    /// Hashes the outermost 5-tuple, as RSS does, to pick a worker or a path. A tunnel's fragments
    /// hide their inner flow, and would be reordered if they went another way than its other packets.
    pub(crate) fn outer(seed: u64) -> Self {
        Self { opens_tunnels: false, ..Self::new(FlowKey::default(), seed) }
    }

    #[inline(always)]
    fn finish(&self, a: u64, b: u64) -> u32 {
        mix(mix(a ^ self.secret[0], b ^ self.secret[1]), self.secret[2]) as u32
    }

    pub(crate) fn key(&self) -> FlowKey {
        self.key
    }

    /// This is UMAC's NH (RFC 4418), under which no two inputs collide for more than one secret in
    /// 2^32, stirred down to one word. It needs no product wider than vector units have.
    #[inline(always)]
    fn words<const N: usize>(&self, words: [u32; N], mask: &[u32; N]) -> u32 {
        let keyed =
            |at: usize| u64::from((words[at] & mask[at]).wrapping_add(self.secret_words[at]));
        let mut sum = 0_u64;
        for pair in 0..N / 2 {
            sum = sum.wrapping_add(keyed(2 * pair) * keyed(2 * pair + 1));
        }
        let stir = |word: u32| (word ^ word >> 16).wrapping_mul(0x9e37_79b1);
        let hash = stir(stir(sum as u32).wrapping_add((sum >> 32) as u32));
        hash ^ hash >> 15
    }

    /// Hashes a source, a destination, ports and a protocol, each a little-endian word.
    #[inline(always)]
    pub(super) fn ipv4_words(&self, words: [u32; 4]) -> u32 {
        self.words(words, &self.mask_v4)
    }

    /// The same, with four words for each address.
    #[inline(always)]
    pub(super) fn ipv6_words(&self, words: [u32; 10]) -> u32 {
        self.words(words, &self.mask_v6)
    }

    #[inline(always)]
    fn ipv4_header(&self, packet: Ipv4<'_>, Transport(transport): Transport) -> u32 {
        let [source, destination] = [packet.source(), packet.destination()].map(u32::from_le_bytes);
        self.ipv4_words([source, destination, transport as u32, (transport >> 32) as u32])
    }

    #[inline(always)]
    fn ipv6_header(&self, packet: Ipv6<'_>, Transport(transport): Transport) -> u32 {
        let addresses = [packet.source(), packet.destination()];
        self.ipv6_words(std::array::from_fn(|at| match addresses.get(at / 4) {
            Some(address) => word(address, at % 4),
            None => (transport >> (at % 4 * 32)) as u32,
        }))
    }

    /// Hashes one IP header and its ports, whatever they carry.
    fn header(&self, packet: Ip<'_>) -> u32 {
        match packet {
            Ip::V4(packet) => self.ipv4_header(packet, packet.transport()),
            Ip::V6(packet) => self.ipv6_header(packet, packet.transport()),
        }
    }

    #[inline(always)]
    pub(crate) fn ipv4(&self, packet: Ipv4<'_>) -> u32 {
        let transport = packet.transport();
        if transport.needs_parsing() {
            return self.any_ip(Ip::V4(packet));
        }
        self.ipv4_header(packet, transport)
    }

    #[inline(always)]
    pub(crate) fn ipv6(&self, packet: Ipv6<'_>) -> u32 {
        let transport = packet.transport();
        if transport.needs_parsing() {
            return self.any_ip(Ip::V6(packet));
        }
        self.ipv6_header(packet, transport)
    }

    #[cold]
    fn any_ip(&self, packet: Ip<'_>) -> u32 {
        self.with_tunnels(self.header(packet), Payload::Ip(packet))
    }

    /// Adds each tunnel's session and inner header to `outer`, the hash of what precedes them.
    fn with_tunnels(&self, outer: u32, mut payload: Payload<'_>) -> u32 {
        if !self.opens_tunnels {
            return outer;
        }
        let mut flow = outer;
        for _ in 0..=MAX_TUNNELS {
            let Some(Tunnel { session, inner }) = payload.open() else { return flow };
            let header = if let Payload::Ip(packet) = inner { self.header(packet) } else { 0 };
            flow = self.finish(u64::from(flow) << 32 | u64::from(header), session);
            payload = inner;
        }
        outer
    }

    /// The flow of any frame, and its traffic class if it may be marked. Without IP, the MACs stand in.
    #[inline]
    pub(crate) fn frame(&self, frame: &[u8]) -> (u32, u8) {
        match Payload::of_frame(frame) {
            Payload::Ip(packet @ Ip::V4(view)) => (self.ipv4(view), packet.traffic_class()),
            Payload::Ip(packet @ Ip::V6(view)) => (self.ipv6(view), packet.traffic_class()),
            Payload::Mpls(stack) => (self.mpls(frame, stack), 0),
            Payload::Opaque => (self.link_layer(frame), 0),
        }
    }

    /// Labels are the operator's own wrapping, like VLAN tags, so every key sees through them.
    fn mpls(&self, frame: &[u8], stack: &[u8]) -> u32 {
        let labelled = ethernet::label_stack_len(stack).map(|len| &stack[len..]);
        if let Some(packet) = labelled.and_then(Ip::guess) {
            return self.any_ip(packet);
        }
        let (link, pseudowire) = (self.link_layer(frame), Payload::Mpls(stack));
        if self.opens_tunnels {
            return self.with_tunnels(link, pseudowire);
        }
        match (pseudowire.open(), self.mask_transport) {
            (Some(Tunnel { inner: Payload::Ip(packet), .. }), 0) => self.header(packet),
            (Some(Tunnel { session, .. }), 1..) => self.finish(link.into(), session),
            _ => link,
        }
    }

    /// A hash of an address of up to 16 bytes and a `detail`, whatever the key.
    pub(crate) fn station(&self, address: &[u8], detail: u32) -> u32 {
        let mut padded = [0; 16];
        padded[..address.len()].copy_from_slice(address);
        let [high, low] = halves(padded);
        self.finish(mix(high ^ self.secret[3], low ^ self.secret[4]), detail.into())
    }

    fn link_layer(&self, frame: &[u8]) -> u32 {
        let mac = |at| bytes_at(frame, at).map_or(0, ethernet::word);
        let ethertype = u64::from(ethernet::ethertype(frame).unwrap_or(0)) & self.mask_transport;
        self.finish(mac(0) & self.mask_macs[0], mac(6) & self.mask_macs[1] | ethertype << 48)
    }
}

#[cfg(test)]
mod tests;
#[cfg(test)]
mod tunnel_tests;
