//! Routes the bulk of a burst in vectors: its plain IPv4 packets for one port.
//!
//! What it leaves goes the general way afterwards. So that no flow is reordered, it takes nothing
//! from behind a packet that it leaves and that may be of the same flow as a later one.

use aqm::Packet;

use super::{Forwarder, InterfaceFacts};
use crate::dpdk::{BURST, Mbuf};
use crate::simd::{Job, Width};
use crate::table::Hop;
use crate::wire::columns::{Columns, TTL_WORD};
use crate::wire::ethernet::{self, HEADER_LEN};
use crate::wire::ip;

/// Fewer packets than this are quicker one by one.
const WORTHWHILE: usize = 8;
/// After a burst with too little for vectors, this many more go the general way untried.
const PAUSE: u8 = 31;

/// A worker's room for this work.
pub(super) struct Vectors {
    width: Width,
    columns: Columns,
    numbers: [u32; BURST],
    hops: [Hop; BURST],
    pause: u8,
}

impl Vectors {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self {
            width: Width::widest(),
            columns: Columns::new(),
            numbers: [0; BURST],
            hops: [Hop::default(); BURST],
            pause: 0,
        })
    }

    /// Moves what it can from `burst` to `by_port`, and returns those frames' length.
    #[inline]
    pub(super) fn route(
        &mut self,
        forwarder: &Forwarder,
        ingress: &InterfaceFacts,
        burst: &mut Vec<Mbuf>,
        by_port: &mut [Vec<Packet<Mbuf>>],
    ) -> usize {
        if self.pause > 0 {
            self.pause -= 1;
            return 0;
        }
        let (received, mut bytes) = (burst.len(), 0);
        while burst.len() >= WORTHWHILE {
            let before = burst.len();
            bytes += self.width.run(Pass { vectors: self, forwarder, ingress, burst, by_port });
            // Each pass reads all that is left, so one that takes under half is the last.
            if 2 * burst.len() > before {
                self.pause = if before == received { PAUSE } else { 0 };
                break;
            }
        }
        bytes
    }

    /// A bit for each of `count` frames that leaves now by `egress`, which is one of so many `ports`.
    #[inline(always)]
    fn choose(&self, count: usize, egress: &InterfaceFacts, ports: usize) -> u64 {
        let (columns, longest) = (&self.columns, (HEADER_LEN + egress.ip_mtu) as u32);
        let goes = |lane: usize| {
            (columns.plain_len[lane].wrapping_sub(1) < longest)
                & (self.hops[lane].tag() == egress.port)
        };
        if (0..count).fold(true, |all, lane| all & goes(lane)) {
            return u64::MAX >> (BURST - count);
        }
        let is_another_flow = |lane: usize| {
            let tag = self.hops[lane].tag();
            (columns.other_type[lane] != 0)
                | (columns.plain_len[lane] != 0) & (tag != egress.port) & (tag < ports)
        };
        let lanes = (0..count).take_while(|&lane| goes(lane) | is_another_flow(lane));
        lanes.fold(0, |chosen, lane| chosen | u64::from(goes(lane)) << lane)
    }

    #[inline(always)]
    fn rewrite(&self, lane: usize, mut mbuf: Mbuf, from: u64) -> Packet<Mbuf> {
        let (columns, lane) = (&self.columns, lane % BURST);
        let Some(head) = mbuf.bytes_mut().first_chunk_mut::<{ TTL_WORD + 4 }>() else {
            unreachable!("a plain frame is longer")
        };
        // Two stores, where one for each half of each address would be four.
        let first = ethernet::word(self.hops[lane].mac()) | from << 48;
        head[..8].copy_from_slice(&first.to_le_bytes());
        head[8..12].copy_from_slice(&((from >> 16) as u32).to_le_bytes());
        head[TTL_WORD..].copy_from_slice(&columns.next_ttl_word[lane].to_le_bytes());
        Packet::new(
            mbuf,
            columns.flow[lane],
            columns.plain_len[lane] as u16,
            ip::ecn(columns.class[lane] as u8),
        )
    }
}

/// Takes the packets for the port that the first plain one leaves by.
struct Pass<'a> {
    vectors: &'a mut Vectors,
    forwarder: &'a Forwarder,
    ingress: &'a InterfaceFacts,
    burst: &'a mut Vec<Mbuf>,
    by_port: &'a mut [Vec<Packet<Mbuf>>],
}

impl Job for Pass<'_> {
    type Output = usize;

    #[inline(always)]
    fn run(self, width: Width) -> usize {
        pass(width, self.vectors, self.forwarder, self.ingress, self.burst, self.by_port)
    }
}

/// Apart from [`Pass`], since only arguments tell the compiler that they do not overlap.
#[inline(always)]
fn pass(
    width: Width,
    vectors: &mut Vectors,
    forwarder: &Forwarder,
    ingress: &InterfaceFacts,
    burst: &mut Vec<Mbuf>,
    by_port: &mut [Vec<Packet<Mbuf>>],
) -> usize {
    let count = burst.len().min(BURST);
    let frames = burst.iter().map(|mbuf| if mbuf.is_chained() { &[] } else { mbuf.bytes() });
    vectors.columns.read(width, frames, ingress.mac, ingress.mtu);
    let Some(first) = vectors.columns.plain_len[..count].iter().position(|&len| len != 0) else {
        return 0;
    };

    forwarder.routes.v4.lookup(&vectors.columns.destination[..count], &mut vectors.numbers);
    let hop_of = forwarder.routes.hops.getter();
    for lane in 0..count {
        vectors.hops[lane] = hop_of(vectors.numbers[lane]);
    }
    let Some(egress) = forwarder.interfaces[..forwarder.ports].get(vectors.hops[first].tag())
    else {
        return 0;
    };
    vectors.columns.hash(count, &egress.hasher);

    let chosen = vectors.choose(count, egress, forwarder.ports);
    let (vectors, out, from) = (&*vectors, &mut by_port[egress.port], ethernet::word(egress.mac));
    if chosen.count_ones() as usize == burst.len() {
        let packets = burst.drain(..).enumerate();
        out.extend(packets.map(move |(lane, mbuf)| vectors.rewrite(lane, mbuf, from)));
        return vectors.columns.plain_len[..count].iter().sum::<u32>() as usize;
    }
    let (mut unseen, mut unsent, mut bytes) = (chosen, chosen, 0);
    let is_chosen = |_: &mut Mbuf| {
        let next = unseen & 1 == 1;
        unseen >>= 1;
        next
    };
    for mbuf in burst.extract_if(.., is_chosen) {
        bytes += mbuf.len();
        out.push(vectors.rewrite(unsent.trailing_zeros() as usize, mbuf, from));
        unsent &= unsent - 1;
    }
    bytes
}
