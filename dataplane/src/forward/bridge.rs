//! A transparent wire between two ports.

use aqm::Packet;

use super::{Forwarder, Sorted};
use crate::DropReason;
use crate::dpdk::Mbuf;
use crate::wire::ethernet;

impl Forwarder {
    pub(super) fn bridge(
        &self,
        from: usize,
        to: usize,
        burst: &mut Vec<Mbuf>,
        sorted: &mut Sorted,
    ) {
        let (ingress, egress) = (self.interfaces[from], self.interfaces[to]);
        let mut bytes = 0;
        burst.iter().for_each(Mbuf::prefetch);
        for mut mbuf in burst.drain(..) {
            bytes += mbuf.len();
            let verdict = ingress.accept(&mut mbuf).and_then(|()| match mbuf.bytes() {
                frame if frame.len() < ethernet::HEADER_LEN => Err(DropReason::Truncated),
                frame if !egress.fits(frame) => Err(DropReason::TooBig),
                frame => Ok((egress.hasher.frame(frame), frame.len() as u16)),
            });
            match verdict {
                Ok(((flow, ecn), len)) => {
                    sorted.by_port[to].push(Packet::new(mbuf, flow, len, ecn))
                }
                Err(reason) => sorted.reject(mbuf, reason),
            }
        }
        sorted.bytes = bytes;
    }
}
