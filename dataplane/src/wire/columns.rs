//! A burst's plain IP headers, with an array for each field.
//!
//! The loops over those arrays have no branch and no table, so the compiler turns them into vector
//! code of whatever width it is given. Words are little-endian on every CPU.

#![allow(clippy::needless_range_loop, reason = "a lane indexes many arrays")]

use simd::{Width, first_lanes, lanes};

use super::flow::FlowHasher;
use super::ip::{ICMP, TCP, UDP, needs_parsing};
use super::routing::may_be_routing;
use super::{ethernet, field, ipv4, ipv6};
use crate::dpdk::BURST;

const WORDS: usize = 8;
pub(crate) const ROW: usize = 4 * WORDS;
/// A row starts this far before the IP header. It then has the ethertype, and ends with IPv4's ports.
pub(crate) const LEAD: usize = 8;
/// Where in an IPv6 header its second row starts, which ends with the ports.
const SECOND_ROW: usize = ipv6::HEADER_LEN + 4 - ROW;
/// The widest vector's lanes. Loops run in whole vectors, over stale packets at the end.
const VECTOR: usize = 16;

/// Eight words of each packet, as they lie in it and with an array for each word.
#[repr(C, align(64))]
struct Words {
    rows: [[u32; WORDS]; BURST],
    columns: [[u32; BURST]; WORDS],
}

impl Words {
    #[inline(always)]
    fn load(&mut self, lane: usize, row: &[u8; ROW]) {
        self.rows[lane] = std::array::from_fn(|word| u32::from_le_bytes(field(row, 4 * word)));
    }

    #[inline(always)]
    fn transpose(&mut self, width: Width, count: usize) {
        for (index, square) in self.rows[..count].as_chunks::<WORDS>().0.iter().enumerate() {
            for (column, words) in self.columns.iter_mut().zip(width.transpose(square)) {
                column.as_chunks_mut().0[index] = words;
            }
        }
    }
}

/// A *plain* packet is whole and has no options or extension headers, and its addresses and ports
/// settle its flow. If it is to be routed, it also passes every check.
#[repr(C, align(64))]
pub(crate) struct Columns {
    first: Words,
    second: Words,
    /// Zero unless it looks like plain IPv4.
    pub(crate) destination_v4: [[u8; 4]; BURST],
    /// The word with the TTL or the hop limit, as it is to leave.
    pub(crate) hop_word: [u32; BURST],
    /// The lanes with a plain packet of each version.
    pub(crate) v4: u64,
    pub(crate) v6: u64,
    /// The lanes in whole vectors that the burst fills.
    count: usize,
}

impl Columns {
    /// Where [`hop_word`](Self::hop_word) is in a header of each version.
    pub(crate) const HOP_WORD_V4: usize = 8;
    pub(crate) const HOP_WORD_V6: usize = 4;

    pub(crate) fn new() -> Self {
        let words = || Words { rows: [[0; _]; _], columns: [[0; _]; _] };
        let (first, second) = (words(), words());
        Self {
            first,
            second,
            destination_v4: [[0; _]; _],
            hop_word: [0; _],
            v4: 0,
            v6: 0,
            count: 0,
        }
    }

    /// Takes a packet's `row`, which starts [`LEAD`] bytes before its IP header.
    #[inline(always)]
    pub(crate) fn load(&mut self, lane: usize, row: &[u8; ROW]) {
        self.first.load(lane % BURST, row);
    }

    /// Names the type of a packet that has been loaded, where the bytes before it do not.
    #[inline(always)]
    pub(crate) fn set_type(&mut self, lane: usize, ethertype: u16) {
        self.first.rows[lane % BURST][1] = u32::from(ethertype.swap_bytes()) << 16;
    }

    /// Leaves a lane out.
    #[inline(always)]
    pub(crate) fn skip(&mut self, lane: usize) {
        self.set_type(lane, 0);
    }

    /// Finds the plain packets among the `count` lanes that were loaded or skipped. Those that are
    /// `ROUTED` have no tag, and `lens` has their frames' lengths. `packet` gives a lane's IP packet.
    #[inline(always)]
    pub(crate) fn check<'a, const ROUTED: bool>(
        &mut self,
        width: Width,
        count: usize,
        lens: &[u16; BURST],
        classes: &mut [u8; BURST],
        packet: impl Fn(usize) -> Option<&'a [u8]>,
    ) {
        self.count = count.next_multiple_of(VECTOR);
        self.first.transpose(width, self.whole());
        let of_type = |ethertype: u16| {
            let wanted = u32::from(ethertype.swap_bytes());
            width.mask(&self.first.columns[1].map(|word| word >> 16 == wanted)) & first_lanes(count)
        };
        (self.v4, self.v6) = (of_type(ethernet::IPV4), of_type(ethernet::IPV6));
        if self.v4 != 0 {
            self.v4 &= width.mask(&self.check_v4::<ROUTED>(lens, classes));
        }
        if self.v6 != 0 {
            for lane in lanes(self.v6) {
                match packet(lane).and_then(|packet| packet.get(SECOND_ROW..)?.first_chunk()) {
                    Some(row) => self.second.load(lane, row),
                    None => self.v6 &= !(1 << lane),
                }
            }
            self.second.transpose(width, self.whole());
            self.v6 &= width.mask(&self.check_v6::<ROUTED>(lens, classes));
        }
    }

    #[inline(always)]
    fn whole(&self) -> usize {
        (self.count / VECTOR * VECTOR).min(BURST)
    }

    #[inline(always)]
    fn is_v6(&self, lane: usize) -> bool {
        self.first.columns[1][lane] >> 16 == u32::from(ethernet::IPV6.swap_bytes())
    }

    #[inline(always)]
    fn check_v4<const ROUTED: bool>(
        &mut self,
        lens: &[u16; BURST],
        classes: &mut [u8; BURST],
    ) -> [bool; BURST] {
        let mut plain = [false; BURST];
        for lane in 0..self.whole() {
            let word = |at: usize| self.first.columns[at][lane];
            let (first, second, third) = (word(2), word(3), word(4));
            let (source, destination, ports) = (word(5), word(6), word(7));
            let mut is_plain = (first & 0xff == u32::from(ipv4::PLAIN))
                & (second & u32::from(ipv4::MORE_FRAGMENTS_OR_OFFSET.swap_bytes()) << 16 == 0)
                & !needs_parsing(third >> 8 & 0xff, ports);
            if ROUTED {
                let total_len = (first >> 24 | first >> 8 & 0xff00) as i32;
                let halves = |word: u32| (word & 0xffff) + (word >> 16);
                let addresses = halves(source) + halves(destination);
                let sum = halves(first) + halves(second) + halves(third) + addresses;
                is_plain &= (halves(sum) == 0xffff)
                    & (total_len >= ipv4::HEADER_LEN as i32)
                    & (total_len + ethernet::HEADER_LEN as i32 <= i32::from(lens[lane]))
                    & (third & 0xfe != 0)
                    & !ipv4::is_martian(source & 0xff);
                // Any other bytes would be looked up all over the table, and push it out of the cache.
                self.destination_v4[lane] = (if is_plain { destination } else { 0 }).to_le_bytes();
                self.hop_word[lane] = ipv4::after_a_hop(third);
            }
            (plain[lane], classes[lane]) = (is_plain, (first >> 8) as u8);
        }
        plain
    }

    #[inline(always)]
    fn check_v6<const ROUTED: bool>(
        &mut self,
        lens: &[u16; BURST],
        classes: &mut [u8; BURST],
    ) -> [bool; BURST] {
        let mut plain = [false; BURST];
        for lane in 0..self.whole() {
            let word = |at: usize| self.first.columns[at][lane];
            let (first, second, source, is_v6) = (word(2), word(3), word(4), self.is_v6(lane));
            let next = second >> 16 & 0xff;
            let mut is_plain = (first & 0xf0 == 0x60)
                & ((next == u32::from(TCP)) | (next == u32::from(UDP)))
                & !needs_parsing(next, self.second.columns[7][lane]);
            if ROUTED {
                const HEADERS: u32 = (ethernet::HEADER_LEN + ipv6::HEADER_LEN) as u32;
                let swapped = |word: u32| word << 8 & 0xff00 | word >> 8 & 0xff;
                is_plain &= ((swapped(second) + HEADERS) as i32 <= i32::from(lens[lane]))
                    & (second >> 25 != 0)
                    & !ipv6::is_martian(swapped(source));
                let hop_word = second.wrapping_sub(1 << 24);
                self.hop_word[lane] = if is_v6 { hop_word } else { self.hop_word[lane] };
            }
            let class = (first << 4 | first >> 12 & 0xf) as u8;
            (plain[lane], classes[lane]) = (is_plain, if is_v6 { class } else { classes[lane] });
        }
        plain
    }

    #[inline(always)]
    pub(crate) fn destination_v6(&self, lane: usize) -> [u8; 16] {
        let word = |at: usize| u128::from(self.second.rows[lane][3 + at]) << (32 * at);
        (word(0) | word(1) | word(2) | word(3)).to_le_bytes()
    }

    /// The plain packets that are TCP, with ports that are `wanted`.
    #[inline(always)]
    pub(crate) fn tcp(&self, width: Width, wanted: impl Fn(u32) -> bool) -> u64 {
        let (first, second, mut found) = (&self.first.columns, &self.second.columns, 0);
        let versions = [(self.v4, &first[4], 8, &first[7]), (self.v6, &first[3], 16, &second[7])];
        for (lanes, protocols, shift, ports) in versions {
            if lanes != 0 {
                let mut is_wanted = [false; BURST];
                for lane in 0..BURST {
                    is_wanted[lane] =
                        (protocols[lane] >> shift & 0xff == u32::from(TCP)) & wanted(ports[lane]);
                }
                found |= width.mask(&is_wanted) & lanes;
            }
        }
        found
    }

    /// The plain packets that may be a routing protocol's.
    #[inline(always)]
    pub(crate) fn routing_candidates(&self, width: Width) -> u64 {
        let (first, second, mut found) = (&self.first.columns, &self.second.columns, 0);
        // Each with the word that holds the protocol and the TTL, and where those are in it.
        let versions =
            [(self.v4, &first[4], [8, 0], &first[7]), (self.v6, &first[3], [16, 24], &second[7])];
        for (lanes, words, shifts, ports) in versions {
            if lanes != 0 {
                let mut is_candidate = [false; BURST];
                for lane in 0..BURST {
                    let (protocol, ttl) = (words[lane] >> shifts[0], words[lane] >> shifts[1]);
                    is_candidate[lane] = may_be_routing(protocol & 0xff, ttl & 0xff, ports[lane]);
                }
                found |= width.mask(&is_candidate) & lanes;
            }
        }
        found
    }

    /// Writes the flow of each plain packet.
    #[inline(always)]
    pub(crate) fn hash(&self, hasher: &FlowHasher, flows: &mut [u32; BURST]) {
        let (first, second) = (&self.first.columns, &self.second.columns);
        if self.v4 != 0 {
            for lane in 0..self.whole() {
                let protocol = first[4][lane] >> 8 & 0xff;
                let ports = if protocol == u32::from(ICMP) { 0 } else { first[7][lane] };
                flows[lane] = hasher.ipv4_words([first[5][lane], first[6][lane], ports, protocol]);
            }
        }
        if self.v6 != 0 {
            for lane in 0..self.whole() {
                let flow = hasher.ipv6_words([
                    first[4][lane],
                    first[5][lane],
                    first[6][lane],
                    first[7][lane],
                    second[3][lane],
                    second[4][lane],
                    second[5][lane],
                    second[6][lane],
                    second[7][lane],
                    first[3][lane] >> 16 & 0xff,
                ]);
                flows[lane] = if self.is_v6(lane) { flow } else { flows[lane] };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use aqm::FlowKey;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use simd::Job;

    use super::super::checksum;
    use super::super::ethernet::HEADER_LEN;
    use super::super::ip::Ip;
    use super::super::samples::Sample;
    use super::*;

    /// Mostly plain, so that each check is met alone. Damage is often hidden from the checksum.
    fn frame() -> impl Strategy<Value = Vec<u8>> {
        const EDGES: &[u8] = &[0, 1, 2, 6, 19, 20, 46, 47, 50, 68, 127, 128, 223, 224, 254, 255];
        let byte = prop_oneof![any::<u8>(), prop::sample::select(EDGES)];
        let damage = prop::collection::vec((12..58_usize, byte), 0..3);
        let len = prop_oneof![4 => Just(None), 1 => (30..90_usize).prop_map(Some)];
        (any::<[bool; 2]>(), damage, len).prop_map(|([is_v4, mended], damage, len)| {
            let mut frame = if is_v4 { Sample::v4() } else { Sample::v6() }.frame();
            damage.into_iter().for_each(|(at, byte)| frame[at] = byte);
            if is_v4 && mended {
                frame[24..26].fill(0);
                let sum = !checksum::sum(&frame[14..34]);
                frame[24..26].copy_from_slice(&sum.to_ne_bytes());
            }
            frame.resize(len.unwrap_or(frame.len()), 0);
            frame
        })
    }

    fn plain(frame: &[u8], is_routed: bool) -> Option<Ip<'_>> {
        let bytes = &frame[HEADER_LEN..];
        Ip::of_type(ethernet::ethertype(frame)?, bytes).filter(|packet| match packet {
            Ip::V4(packet) => {
                let passes = packet.check().is_ok() && packet.ttl() > 1;
                bytes.len() >= ROW - LEAD
                    && bytes[0] == ipv4::PLAIN
                    && !packet.is_fragment()
                    && !packet.transport().needs_parsing()
                    && (!is_routed || passes && !packet.has_martian_source())
            }
            Ip::V6(packet) => {
                let passes = packet.check().is_ok() && packet.hop_limit() > 1;
                bytes.len() >= SECOND_ROW + ROW
                    && packet.has_ports_next()
                    && !packet.transport().needs_parsing()
                    && (!is_routed || passes && !packet.has_martian_source())
            }
        })
    }

    struct Read<'a, const ROUTED: bool>(&'a mut Columns, &'a [Vec<u8>], &'a FlowHasher);

    impl<const ROUTED: bool> Job for Read<'_, ROUTED> {
        type Output = ([u32; BURST], [u8; BURST]);

        #[inline(always)]
        fn run(self, width: Width) -> Self::Output {
            let (mut flows, mut classes, mut lens) = ([0; _], [0; _], [0; _]);
            for (lane, frame) in self.1.iter().enumerate() {
                lens[lane] = frame.len() as u16;
                match frame[HEADER_LEN - LEAD..].first_chunk() {
                    Some(row) => self.0.load(lane, row),
                    None => self.0.skip(lane),
                }
            }
            let packet = |lane: usize| Some(&self.1[lane][HEADER_LEN..]);
            self.0.check::<ROUTED>(width, self.1.len(), &lens, &mut classes, packet);
            self.0.hash(self.2, &mut flows);
            (flows, classes)
        }
    }

    fn compare<const ROUTED: bool>(width: Width, columns: &mut Columns, frames: &[Vec<u8>]) {
        let hasher = FlowHasher::new(FlowKey { prefix_v6: 100, ..FlowKey::default() }, 1);
        let (flows, classes) = width.run(Read::<ROUTED>(columns, frames, &hasher));
        for (lane, frame) in frames.iter().enumerate() {
            let packet = plain(frame, ROUTED);
            let found = [columns.v4, columns.v6].map(|lanes| lanes >> lane & 1 == 1);
            assert_eq!(
                found,
                [matches!(packet, Some(Ip::V4(_))), matches!(packet, Some(Ip::V6(_)))]
            );
            let Some(packet) = packet else { continue };
            assert_eq!((flows[lane], classes[lane]), hasher.frame(frame));
            if !ROUTED {
                continue;
            }
            let (mut sent, mut expected) = (frame[14..].to_vec(), frame[14..].to_vec());
            let at = if found[0] { Columns::HOP_WORD_V4 } else { Columns::HOP_WORD_V6 };
            sent[at..][..4].copy_from_slice(&columns.hop_word[lane].to_le_bytes());
            match packet {
                Ip::V4(packet) => {
                    assert_eq!(columns.destination_v4[lane], packet.destination());
                    expected.first_chunk_mut().map(ipv4::decrement_ttl)
                }
                Ip::V6(packet) => {
                    assert_eq!(columns.destination_v6(lane), packet.destination());
                    expected.first_chunk_mut().map(ipv6::decrement_hop_limit)
                }
            };
            assert_eq!(sent, expected);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 512,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn fuzz_every_width_agrees_with_the_header_views(frames in prop::collection::vec(frame(), 1..=BURST)) {
            for width in Width::all() {
                // Short bursts too, which can be of one version, and find an earlier one's lanes.
                let mut columns = Columns::new();
                for burst in [&frames[..], &frames[frames.len() - 1..], &frames[frames.len() / 2..]] {
                    compare::<true>(width, &mut columns, burst);
                    compare::<false>(width, &mut columns, burst);
                }
            }
        }
    }
}
