//! A burst's plain IPv4 headers, with an array for each field.
//!
//! The loops over those arrays have no branch and no table, so the compiler turns them into vector
//! code of whatever width it is given. Words are little-endian on every CPU.

use super::ethernet::{self, HEADER_LEN, Mac};
use super::flow::FlowHasher;
use super::ip::{PROTOCOLS_WITH_PORTS, needs_parsing};
use super::{field, ipv4};
use crate::dpdk::BURST;
use crate::simd::Width;

/// Where the words start that end with the ports. That leaves the IP header aligned among them.
const FIRST_BYTE: usize = 6;
const WORDS: usize = 8;
const SOURCE_WORD: usize = 5;
const SHORTEST: usize = FIRST_BYTE + 4 * WORDS;
/// The widest vector's lanes. Loops run in whole vectors, over stale frames at the end.
const LANES: usize = 16;

/// Where the word with the TTL, protocol and checksum is in a frame.
pub(crate) const TTL_WORD: usize = HEADER_LEN + 8;

#[repr(C, align(64))]
pub(crate) struct Columns {
    rows: [[u32; WORDS]; BURST],
    words: [[u32; BURST]; WORDS],
    /// A frame's length if it is plain, and else zero. A plain frame is for our MAC and has a whole
    /// IPv4 packet without options, which passes every check and may be forwarded.
    pub(crate) plain_len: [u32; BURST],
    /// Not zero for a frame that was read, and is not IPv4.
    pub(crate) other_type: [u32; BURST],
    pub(crate) destination: [[u8; 4]; BURST],
    /// The word at [`TTL_WORD`], as it is to leave.
    pub(crate) next_ttl_word: [u32; BURST],
    /// Its low two bits are the ECN field.
    pub(crate) class: [u32; BURST],
    pub(crate) flow: [u32; BURST],
    ports: [u32; BURST],
}

#[inline(always)]
fn whole_vectors(count: usize) -> usize {
    count.next_multiple_of(LANES).min(BURST)
}

impl Columns {
    pub(crate) fn new() -> Self {
        let zeros = [0; BURST];
        Self {
            rows: [[0; WORDS]; BURST],
            words: [zeros; WORDS],
            plain_len: zeros,
            other_type: zeros,
            destination: [[0; 4]; BURST],
            next_ttl_word: zeros,
            class: zeros,
            flow: zeros,
            ports: zeros,
        }
    }

    /// Reads and checks frames that came to an interface with this `mac` and `mtu`.
    #[inline(always)]
    pub(crate) fn read<'a>(
        &mut self,
        width: Width,
        frames: impl ExactSizeIterator<Item = &'a [u8]>,
        mac: Mac,
        mtu: usize,
    ) {
        let count = whole_vectors(frames.len());
        for ((frame, row), len) in frames.zip(&mut self.rows).zip(&mut self.plain_len) {
            *len = 0;
            if let Some(head) = frame.first_chunk::<SHORTEST>()
                && head[..FIRST_BYTE] == mac
            {
                *row = std::array::from_fn(|word| {
                    u32::from_le_bytes(field(head, FIRST_BYTE + 4 * word))
                });
                *len = frame.len() as u32;
            }
        }
        for (index, square) in self.rows[..count].as_chunks::<WORDS>().0.iter().enumerate() {
            let columns = width.transpose(square);
            for (words, column) in self.words.iter_mut().zip(&columns) {
                words.as_chunks_mut().0[index] = *column;
            }
        }
        self.check(count, (HEADER_LEN + mtu) as i32);
    }

    #[inline(always)]
    fn check(&mut self, count: usize, longest: i32) {
        for lane in 0..count {
            let word = |at: usize| self.words[at][lane];
            let (link, first, second, third) = (word(1), word(2), word(3), word(4));
            let (source, destination, ports) = (word(SOURCE_WORD), word(6), word(7));
            let len = self.plain_len[lane] as i32;
            let is_ipv4 = link >> 16 == u32::from(ethernet::IPV4.swap_bytes());
            let total_len = (first >> 24 | first >> 8 & 0xff00) as i32;
            let halves = |word: u32| (word & 0xffff) + (word >> 16);
            let sum = halves(first)
                + halves(second)
                + halves(third)
                + halves(source)
                + halves(destination);
            let network = source & 0xff;
            let plain = is_ipv4
                & (first & 0xff == u32::from(ipv4::PLAIN))
                & (halves(sum) == 0xffff)
                & (total_len >= ipv4::HEADER_LEN as i32)
                & (total_len + HEADER_LEN as i32 <= len)
                & (len <= longest)
                & (second >> 16 & u32::from(ipv4::MORE_FRAGMENTS_OR_OFFSET.swap_bytes()) == 0)
                & (third & 0xfe != 0)
                & !ipv4::is_martian(network)
                & !needs_parsing(third >> 8 & 0xff, ports);
            let protocol = third >> 8 & 0xff;
            let mut has_ports = false;
            for other in PROTOCOLS_WITH_PORTS {
                has_ports |= protocol == u32::from(other);
            }

            self.plain_len[lane] = if plain { len as u32 } else { 0 };
            self.other_type[lane] = if is_ipv4 { 0 } else { len as u32 };
            self.destination[lane] = destination.to_le_bytes();
            self.next_ttl_word[lane] = ipv4::after_a_hop(third);
            self.class[lane] = first >> 8;
            self.ports[lane] = if has_ports { ports } else { 0 };
        }
    }

    /// Fills in `flow` for the first `count` frames.
    #[inline(always)]
    pub(crate) fn hash(&mut self, count: usize, hasher: &FlowHasher) {
        for lane in 0..whole_vectors(count) {
            let (destination, protocol) =
                (u32::from_le_bytes(self.destination[lane]), self.next_ttl_word[lane] >> 8 & 0xff);
            self.flow[lane] = hasher.ipv4_words([
                self.words[SOURCE_WORD][lane],
                destination,
                self.ports[lane],
                protocol,
            ]);
        }
    }
}

#[cfg(test)]
mod tests {
    use aqm::FlowKey;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::super::checksum;
    use super::super::ipv4::Ipv4;
    use super::super::samples::Sample;
    use super::*;
    use crate::simd::Job;

    const MAC: Mac = [2, 0, 0, 0, 0, 1];
    const MTU: usize = 48;

    /// Mostly plain, so that each check is met alone. Damage is often hidden from the checksum.
    fn frame() -> impl Strategy<Value = Vec<u8>> {
        let byte = prop_oneof![
            any::<u8>(),
            prop::sample::select(&[0, 1, 2, 6, 19, 20, 46, 47, 50, 127, 223, 224][..])
        ];
        let damage = prop::collection::vec((0..38_usize, byte), 0..3);
        (damage, any::<bool>(), prop_oneof![4 => Just(60), 1 => 30..70_usize]).prop_map(
            |(damage, mended, len)| {
                let mut frame = Sample::v4().frame();
                damage.into_iter().for_each(|(at, byte)| frame[at] = byte);
                if mended {
                    frame[24..26].fill(0);
                    let sum = !checksum::sum(&frame[14..34]);
                    frame[24..26].copy_from_slice(&sum.to_ne_bytes());
                }
                frame.resize(len, 0);
                frame
            },
        )
    }

    fn plain(frame: &[u8]) -> Option<Ipv4<'_>> {
        let addressed = (SHORTEST..=HEADER_LEN + MTU).contains(&frame.len()) && frame[..6] == MAC;
        Ipv4::new(&frame[HEADER_LEN..]).filter(|packet| {
            addressed
                && ethernet::ethertype(frame) == Some(ethernet::IPV4)
                && packet.check().is_ok()
                && packet.is_plain_and_whole()
                && !packet.transport().needs_parsing()
                && packet.ttl() > 1
                && !packet.has_martian_source()
        })
    }

    struct Read<'a>(&'a mut Columns, &'a [Vec<u8>], &'a FlowHasher);

    impl Job for Read<'_> {
        type Output = ();

        #[inline(always)]
        fn run(self, width: Width) {
            self.0.read(width, self.1.iter().map(Vec::as_slice), MAC, MTU);
            self.0.hash(self.1.len(), self.2);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1024, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn fuzz_every_width_agrees_with_the_header_view(frames in prop::collection::vec(frame(), 1..=BURST)) {
            let hasher = FlowHasher::new(FlowKey::default(), 1);
            for width in Width::all() {
                let mut columns = Columns::new();
                width.run(Read(&mut columns, &frames, &hasher));
                for (lane, frame) in frames.iter().enumerate() {
                    prop_assert_eq!(columns.plain_len[lane] as usize, plain(frame).map_or(0, |_| frame.len()));
                    let Some(packet) = plain(frame) else { continue };
                    prop_assert_eq!(columns.flow[lane], hasher.ipv4(packet));
                    prop_assert_eq!(columns.destination[lane], packet.destination());
                    prop_assert_eq!(super::super::ip::ecn(columns.class[lane] as u8), packet.ecn());
                    let mut sent = frame.clone();
                    sent[TTL_WORD..][..4].copy_from_slice(&columns.next_ttl_word[lane].to_le_bytes());
                    let sent = Ipv4::new(&sent[HEADER_LEN..]).unwrap();
                    prop_assert_eq!((sent.check(), sent.ttl()), (Ok(()), packet.ttl() - 1));
                }
            }
        }
    }
}
