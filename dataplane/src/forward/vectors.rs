//! Routes a burst's plain packets in vectors.

use aqm::Burst;
use simd::{Job, Width, first_lanes, lanes};

use super::{Forwarder, InterfaceState, Verdicts};
use crate::dpdk::{BURST, Mbuf};
use crate::ids::InterfaceId;
use crate::wire::ethernet::{self, HEADER_LEN, TAG_LEN};

/// The end of the word with IPv4's TTL, which is the later of the two versions'.
const REWRITTEN: usize = HEADER_LEN + 12;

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
        if columns.v4 != 0 {
            self.routes.v4.lookup(&columns.destination_v4[..count], hops);
        }
        if columns.v6 != 0 {
            let (mut addresses, mut found) = ([[0; 16]; BURST], [0; BURST]);
            let count = columns.v6.count_ones() as usize;
            for (address, lane) in addresses.iter_mut().zip(lanes(columns.v6)) {
                *address = columns.destination_v6(lane);
            }
            self.routes.v6.lookup(&addresses[..count], &mut found);
            if columns.v6 == first_lanes(count) {
                *hops = found;
            } else {
                lanes(columns.v6).zip(found).for_each(|(lane, hop)| hops[lane] = hop);
            }
        }
    }

    /// Rewrites the packets that go to a known neighbour, and writes the interface of each to
    /// `egress`. Returns the other lanes.
    #[inline(always)]
    fn rewrite(
        &self,
        frames: &mut [Mbuf],
        Verdicts { columns, hops, ports, .. }: &mut Verdicts,
        egress: &mut [InterfaceId; BURST],
    ) -> u64 {
        let (hop_of, interfaces) = (self.routes.hops.getter(), &self.interfaces.raw[..]);
        let mut left = 0;
        for (lane, mbuf) in frames.iter_mut().take(BURST).enumerate() {
            let hop = hop_of(hops[lane]);
            if let Some(interface) = interfaces.get(hop.tag())
                && (columns.plain_len[lane] as usize).wrapping_sub(1) < interface.ip_mtu
                && let Some(head) = mbuf.bytes_mut().first_chunk_mut::<REWRITTEN>()
            {
                // The first store runs two bytes into the source, which the second then writes.
                head[..8].copy_from_slice(&hop.word().to_le_bytes());
                head[6..12].copy_from_slice(&interface.mac);
                let at = HEADER_LEN + usize::from(columns.hop_word_at[lane]).min(8);
                head[at..at + 4].copy_from_slice(&columns.hop_word[lane].to_le_bytes());
                (ports[lane], egress[lane]) = (interface.port, InterfaceId::new(hop.tag()));
            } else {
                left |= 1 << lane;
            }
        }
        left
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
    if let Some(&InterfaceState { mac, mtu, .. }) = ingress {
        let mac = ethernet::word(mac) << 16;
        columns.read::<true>(
            width,
            count,
            classes,
            #[inline(always)]
            |lane| {
                let mbuf = &frames[lane];
                lens[lane % BURST] = mbuf.len() as u16;
                let (link, packet) = mbuf.bytes().split_first_chunk::<HEADER_LEN>()?;
                let is_ours = u64::from_le_bytes(*link.first_chunk()?) << 16 == mac;
                (is_ours && !mbuf.is_chained() && packet.len() <= mtu)
                    .then_some((ethernet::ethertype(link)?, packet))
            },
        );
        verdicts.bytes = lens[..count].iter().map(|&len| u32::from(len)).sum::<u32>().into();
    } else {
        columns.read::<true>(
            width,
            count,
            classes,
            #[inline(always)]
            |lane| {
                lens[lane % BURST] = frames[lane].len() as u16;
                let (link, packet) = frames[lane].bytes().split_first_chunk::<HEADER_LEN>()?;
                (chosen >> lane & 1 == 1).then_some((ethernet::ethertype(link)?, packet))
            },
        );
    }
    forwarder.look_up(count, verdicts);
    let mut egress = [InterfaceId::default(); BURST];
    let left = forwarder.rewrite(frames, verdicts, &mut egress);
    let routed = first_lanes(count) & !left;
    let Some(first) = lanes(routed).next().map(|lane| egress[lane]) else { return left };

    let usual = &forwarder.interfaces[first];
    verdicts.columns.hash(&usual.hasher, flows);
    let alike =
        if usual.vlan.is_none() { width.mask(&egress.map(|other| other == first)) } else { 0 };
    for lane in lanes(routed & !alike) {
        let interface = &forwarder.interfaces[egress[lane]];
        if interface.hasher.key() != usual.hasher.key() {
            flows[lane] = interface.class_of(frames[lane].bytes()).flow;
        }
        if interface.vlan.is_some() {
            lens[lane] += TAG_LEN as u16;
            if let Err(reason) = interface.add_tag(&mut frames[lane]) {
                verdicts.reject(lane, reason);
            }
        }
    }
    left
}
