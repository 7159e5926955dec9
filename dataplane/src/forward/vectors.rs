//! Routes a burst's plain packets in vectors.

use aqm::Burst;
use simd::{Job, Width, first_lanes, lanes};

use super::{Forwarder, InterfaceState, Verdicts};
use crate::dpdk::{BURST, Mbuf};
use crate::ids::InterfaceId;
use crate::table::Hop;
use crate::wire::columns::{Columns, LEAD, ROW};
use crate::wire::ethernet::{self, HEADER_LEN, Mac, TAG_LEN};

/// The bytes of an untagged frame up to the end of its row.
const HEAD: usize = HEADER_LEN - LEAD + ROW;

impl Forwarder {
    /// Routes what it can of the lanes `chosen`, and returns all the other lanes. If they have yet to
    /// be let in, `ingress` is their interface. It writes every frame's length as it came.
    #[inline]
    pub(super) fn route_plain(
        &self,
        ingress: Option<&InterfaceState>,
        chosen: u64,
        burst: &mut Burst<Mbuf>,
        verdicts: &mut Verdicts,
    ) -> u64 {
        let width = verdicts.width;
        width.run(Pass { forwarder: self, ingress, chosen, burst, verdicts })
    }

    #[inline(always)]
    fn look_up(&self, count: usize, Verdicts { columns, hops, .. }: &mut Verdicts) {
        let (hop_of, mut numbers) = (self.routes.hops.getter(), [0; BURST]);
        if columns.v4 != 0 {
            self.routes.v4.lookup(&columns.destination_v4[..count], &mut numbers);
            hops.iter_mut().zip(&numbers[..count]).for_each(|(hop, &number)| *hop = hop_of(number));
        }
        if columns.v6 != 0 {
            let mut addresses = [[0; 16]; BURST];
            for (address, lane) in addresses.iter_mut().zip(lanes(columns.v6)) {
                *address = columns.destination_v6(lane);
            }
            self.routes.v6.lookup(&addresses[..columns.v6.count_ones() as usize], &mut numbers);
            lanes(columns.v6).zip(&numbers).for_each(|(lane, &number)| hops[lane] = hop_of(number));
        }
    }
}

/// Loads the frames that `is_wanted`, and writes the length of all.
#[inline(always)]
fn load(
    frames: &[Mbuf],
    lens: &mut [u16; BURST],
    columns: &mut Columns,
    is_wanted: impl Fn(usize, &[u8; HEAD]) -> bool,
) {
    for (lane, (mbuf, len)) in frames.iter().zip(lens).enumerate() {
        *len = mbuf.len() as u16;
        if let Some(head) = mbuf.bytes().first_chunk()
            && let Some(row) = head.last_chunk()
            && !mbuf.is_chained()
            && is_wanted(lane, head)
        {
            columns.load(lane, row);
        } else {
            columns.skip(lane);
        }
    }
}

/// Readies the lanes `chosen`, whose headers have their TTL or hop limit in the word `AT`.
#[inline(always)]
fn rewrite<const AT: usize>(
    frames: &mut [Mbuf],
    chosen: u64,
    from: Mac,
    hops: &[Hop; BURST],
    columns: &Columns,
) {
    let from = ethernet::word(from);
    for lane in lanes(chosen) {
        let Some(head) = frames[lane].bytes_mut().first_chunk_mut::<HEAD>() else {
            unreachable!("it was loaded")
        };
        // Two stores, where one for each half of each address would be four.
        let first = ethernet::word(hops[lane].mac()) | from << 48;
        head[..8].copy_from_slice(&first.to_le_bytes());
        head[8..12].copy_from_slice(&((from >> 16) as u32).to_le_bytes());
        head[HEADER_LEN + AT..][..4].copy_from_slice(&columns.hop_word[lane].to_le_bytes());
    }
}

struct Pass<'a> {
    forwarder: &'a Forwarder,
    ingress: Option<&'a InterfaceState>,
    chosen: u64,
    burst: &'a mut Burst<Mbuf>,
    verdicts: &'a mut Verdicts,
}

impl Job for Pass<'_> {
    type Output = u64;

    #[inline(always)]
    fn run(self, width: Width) -> u64 {
        pass(width, self.forwarder, self.ingress, self.chosen, self.burst, self.verdicts)
    }
}

/// Apart from [`Pass`], since only arguments tell the compiler that they do not overlap.
#[inline(always)]
fn pass(
    width: Width,
    forwarder: &Forwarder,
    ingress: Option<&InterfaceState>,
    chosen: u64,
    burst: &mut Burst<Mbuf>,
    verdicts: &mut Verdicts,
) -> u64 {
    let Burst { handles, flows, lens, classes, .. } = burst;
    let count = handles.len().min(BURST);
    let (frames, columns) = (&mut handles[..count], &mut verdicts.columns);
    let mut longest = usize::MAX;
    if let Some(ingress) = ingress {
        let mac = ethernet::word(ingress.mac) << 16;
        let first_word = |head: &[u8; HEAD]| u64::from_le_bytes(head.as_chunks().0[0]);
        load(frames, lens, columns, |_, head| first_word(head) << 16 == mac);
        verdicts.bytes = lens[..count].iter().map(|&len| u32::from(len)).sum::<u32>().into();
        longest = ingress.mtu;
    } else {
        load(frames, lens, columns, |lane, _| chosen >> lane & 1 == 1);
    }
    columns
        .check::<true>(width, count, lens, classes, |lane| frames[lane].bytes().get(HEADER_LEN..));
    forwarder.look_up(count, verdicts);

    let (mut unseen, mut routed) = (verdicts.columns.v4 | verdicts.columns.v6, 0);
    let mut hashed = None;
    while let Some(first) = lanes(unseen).next() {
        let Verdicts { columns, hops, ports, .. } = verdicts;
        let tag = hops[first].tag();
        let alike = width.mask(&hops.map(|hop| hop.tag() == tag)) & unseen;
        unseen &= !alike;
        // A hop that is not one known neighbour has no interface for its tag.
        let Some(egress) = forwarder.interfaces.get(InterfaceId::new(tag)) else { continue };
        let longest = (HEADER_LEN + egress.ip_mtu.min(longest)) as u16;
        let going = width.mask(&lens.map(|len| len <= longest)) & alike;
        rewrite::<{ Columns::HOP_WORD_V4 }>(frames, going & columns.v4, egress.mac, hops, columns);
        rewrite::<{ Columns::HOP_WORD_V6 }>(frames, going & columns.v6, egress.mac, hops, columns);
        routed |= going;
        // What is done for all lanes at once holds for those that no later interface claims.
        if let Some(key) = hashed {
            lanes(going).for_each(|lane| ports[lane] = egress.port);
            if key != egress.hasher.key() {
                lanes(going)
                    .for_each(|lane| flows[lane] = egress.class_of(frames[lane].bytes()).flow);
            }
        } else {
            (*ports, hashed) = ([egress.port; _], Some(egress.hasher.key()));
            columns.hash(&egress.hasher, flows);
        }
        for lane in lanes(if egress.vlan.is_some() { going } else { 0 }) {
            lens[lane] += TAG_LEN as u16;
            if let Err(reason) = egress.add_tag(&mut frames[lane]) {
                verdicts.reject(lane, reason);
            }
        }
    }
    first_lanes(count) & !routed
}
