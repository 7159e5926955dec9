//! Finds the VLAN tags that a link's framing does not charge for.

use aqm::Burst;

use crate::dpdk::Mbuf;
use crate::wire::ethernet::{self, HEADER_LEN};

/// Fills in the burst's `tag_lens`.
#[inline(never)]
pub(crate) fn measure_tags(burst: &mut Burst<Mbuf>) {
    for (mbuf, tag_len) in burst.handles.iter().zip(&mut burst.tag_lens) {
        *tag_len = ethernet::skip_tags(mbuf.bytes()).map_or(0, |(_, end)| (end - HEADER_LEN) as u8);
    }
}
