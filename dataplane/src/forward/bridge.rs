//! A transparent wire between two ports, or between two VLANs of one.

use aqm::Burst;
use simd::{Job, Width, first_lanes, lanes};

use super::{Class, Forwarder, InterfaceState, MIN_VECTOR, Verdicts};
use crate::DropReason;
use crate::dpdk::{BURST, Mbuf};
use crate::ids::PortId;
use crate::wire::columns::{Columns, LEAD};
use crate::wire::ethernet;
use crate::wire::flow::FlowHasher;

impl Forwarder {
    pub(super) fn bridge(
        &self,
        from: PortId,
        to: PortId,
        burst: &mut Burst<Mbuf>,
        verdicts: &mut Verdicts,
    ) {
        let [ingress, egress] = [from, to].map(|port| &self.interfaces[port.interface()]);
        let count = burst.handles.len();
        (verdicts.ports, verdicts.ingress) = ([to; _], [from.interface(); _]);
        let left = if count < MIN_VECTOR {
            burst
                .lens
                .iter_mut()
                .zip(&burst.handles)
                .for_each(|(len, mbuf)| *len = mbuf.len() as u16);
            first_lanes(count)
        } else {
            let (mtu, columns) = (ingress.mtu.min(egress.mtu), &mut verdicts.columns);
            verdicts.width.run(Pass { mtu, hasher: &egress.hasher, burst, columns })
        };
        verdicts.bytes = burst.lens[..count].iter().map(|&len| u32::from(len)).sum::<u32>().into();
        for lane in lanes(left) {
            let class = bridge_one(ingress, egress, &mut burst.handles[lane]);
            verdicts.record(burst, lane, class);
        }
        if !self.vlans[from].is_empty() {
            self.retag(from, burst, verdicts);
        }
    }

    /// Moves each frame to the VLAN that its own is bridged to.
    #[inline(never)]
    fn retag(&self, port: PortId, burst: &mut Burst<Mbuf>, verdicts: &mut Verdicts) {
        for lane in lanes(first_lanes(burst.handles.len()) & !verdicts.rejected) {
            let frame = burst.handles[lane].bytes_mut();
            let [id, _] = ethernet::tag_ids(frame);
            let ingress = self.vlans[port].get(usize::from(id)).copied().flatten();
            match ingress.and_then(|it| Some((it, self.bridged_vlans[it]?))) {
                Some((ingress, other)) => {
                    verdicts.ingress[lane] = ingress;
                    ethernet::set_tag_id(frame, other);
                }
                None => verdicts.reject(lane, DropReason::UnknownVlan),
            }
        }
    }
}

fn bridge_one(
    ingress: &InterfaceState,
    egress: &InterfaceState,
    mbuf: &mut Mbuf,
) -> Result<Class, DropReason> {
    ingress.accept(mbuf)?;
    match mbuf.bytes() {
        frame if frame.len() < ethernet::HEADER_LEN => Err(DropReason::Truncated),
        frame if !egress.fits(frame) => Err(DropReason::TooBig),
        frame => Ok(egress.class_of(frame)),
    }
}

/// Classifies the plain packets, behind any VLAN tags and PPPoE, and returns the other lanes.
struct Pass<'a> {
    mtu: usize,
    hasher: &'a FlowHasher,
    burst: &'a mut Burst<Mbuf>,
    columns: &'a mut Columns,
}

impl Job for Pass<'_> {
    type Output = u64;

    #[inline(always)]
    fn run(self, width: Width) -> u64 {
        pass(width, self.mtu, self.hasher, self.burst, self.columns)
    }
}

/// Apart from [`Pass`], since only arguments tell the compiler that they do not overlap.
#[inline(always)]
fn pass(
    width: Width,
    mtu: usize,
    hasher: &FlowHasher,
    burst: &mut Burst<Mbuf>,
    columns: &mut Columns,
) -> u64 {
    let Burst { handles, flows, lens, classes, .. } = burst;
    let count = handles.len().min(BURST);
    for (lane, mbuf) in handles[..count].iter().enumerate() {
        let frame = mbuf.bytes();
        lens[lane] = mbuf.len() as u16;
        if let Some((ethertype, start)) = ethernet::payload(frame)
            && let Some(row) = frame.get(start - LEAD..).and_then(<[u8]>::first_chunk)
            && !mbuf.is_chained()
            && ethernet::fits(frame, mtu)
        {
            columns.load(lane, row);
            columns.set_type(lane, ethertype);
        } else {
            columns.skip(lane);
        }
    }
    let packet = |lane: usize| {
        let frame = handles[lane].bytes();
        frame.get(ethernet::payload(frame)?.1..)
    };
    columns.check::<false>(width, count, lens, classes, packet);
    columns.hash(hasher, flows);
    first_lanes(count) & !(columns.v4 | columns.v6)
}
