//! Flow identity: a keyed hash of the fields that the port's `flow` setting names.

use aqm::{Ecn, FlowFields, FlowKey};

use super::ipv4::Ipv4;
use super::ipv6::Ipv6;
use super::{bytes_at, ethernet, field};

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

/// Hashes flows. Fields that do not count are masked, so every key costs the same and has no branch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlowHasher {
    secret: [u64; 5],
    secret_v4: [u32; 4],
    /// Over the words of [`ipv4_words`](Self::ipv4_words).
    mask_v4: [u32; 4],
    /// Over the source, then the destination, in network order.
    mask_v6: [[u64; 2]; 2],
    mask_transport: u64,
    /// Over the destination and source MAC of a frame that is not IP.
    mask_macs: [u64; 2],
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
            secret_v4: std::array::from_fn(|_| random.u32(..)),
            mask_v4: [source_v4, destination_v4, mask_transport as u32, mask_transport as u32],
            mask_v6: counts.map(|counts| halves(prefix(key.prefix_v6, counts).to_be_bytes())),
            mask_transport,
            mask_macs: [counts[1], counts[0]].map(|counts| if counts { !0 } else { 0 }),
        }
    }

    #[inline(always)]
    fn finish(&self, a: u64, b: u64) -> u32 {
        mix(mix(a ^ self.secret[0], b ^ self.secret[1]), self.secret[2]) as u32
    }

    /// Hashes a source, a destination, ports and a protocol, each a little-endian word.
    ///
    /// This is UMAC's NH (RFC 4418), under which no two inputs collide for more than one secret in
    /// 2^32, stirred down to one word. It needs no product wider than vector units have.
    #[inline(always)]
    pub(super) fn ipv4_words(&self, words: [u32; 4]) -> u32 {
        let keyed =
            |at: usize| u64::from((words[at] & self.mask_v4[at]).wrapping_add(self.secret_v4[at]));
        let sum = (keyed(0) * keyed(1)).wrapping_add(keyed(2) * keyed(3));
        let stir = |word: u32| (word ^ word >> 16).wrapping_mul(0x9e37_79b1);
        let hash = stir(stir(sum as u32).wrapping_add((sum >> 32) as u32));
        hash ^ hash >> 15
    }

    #[inline(always)]
    pub(crate) fn ipv4(&self, packet: Ipv4<'_>) -> u32 {
        let [source, destination] = [packet.source(), packet.destination()].map(u32::from_le_bytes);
        let transport = packet.transport().0;
        self.ipv4_words([source, destination, transport as u32, (transport >> 32) as u32])
    }

    #[inline(always)]
    pub(crate) fn ipv6(&self, packet: Ipv6<'_>) -> u32 {
        let squeeze = |address, mask: [u64; 2]| {
            let [high, low] = halves(address);
            mix(high & mask[0] ^ self.secret[3], low & mask[1] ^ self.secret[4])
        };
        let destination = squeeze(packet.destination(), self.mask_v6[1]);
        self.finish(
            squeeze(packet.source(), self.mask_v6[0]),
            destination ^ packet.transport().0 & self.mask_transport,
        )
    }

    /// The flow of any frame, and whether it may be marked. Without IP, the MACs stand in.
    #[inline]
    pub(crate) fn frame(&self, frame: &[u8]) -> (u32, Ecn) {
        self.ip_in(frame).unwrap_or_else(|| (self.link_layer(frame), Ecn::NotCapable))
    }

    #[inline(always)]
    fn ip_in(&self, frame: &[u8]) -> Option<(u32, Ecn)> {
        let network = ethernet::network(frame)?;
        let bytes = frame.get(network.start..)?;
        let (flow, ecn) = if network.ethertype == ethernet::IPV4 {
            Ipv4::new(bytes)
                .filter(|packet| packet.is_ipv4())
                .map(|packet| (self.ipv4(packet), packet.ecn()))?
        } else {
            Ipv6::new(bytes)
                .filter(|packet| packet.is_ipv6())
                .map(|packet| (self.ipv6(packet), packet.ecn()))?
        };
        Some((flow, if network.guessed { Ecn::NotCapable } else { ecn }))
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
