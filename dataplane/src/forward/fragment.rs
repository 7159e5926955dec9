//! Sends copies of a packet's parts in its place.

use super::family::Family;
use super::{Class, Forwarder, InterfaceState};
use crate::dpdk::{BURST, Mbuf};
use crate::wire::ethernet::HEADER_LEN;
use crate::wire::fragments::Fragments;
use crate::{DropReason, Mac};

/// The most packets that fragmentation adds to one burst.
pub(crate) const MAX_FRAGMENTS: usize = 15 * BURST;

/// A fragment that goes before the one in its `lane`.
pub(crate) struct Fragment {
    pub(crate) lane: usize,
    pub(crate) mbuf: Mbuf,
    pub(crate) class: Class,
}

impl Forwarder {
    /// Replaces `whole` with its last fragment, and adds the others to `earlier`: all, or none.
    #[cold]
    pub(super) fn fragment<F: Family>(
        &self,
        lane: usize,
        whole: &mut Mbuf,
        egress: &InterfaceState,
        to: Mac,
        earlier: &mut Vec<Fragment>,
    ) -> Result<Class, DropReason> {
        let (link, packet) = whole.bytes().split_at(HEADER_LEN);
        let fragments = Fragments::of(packet, egress.ip_mtu)?;
        let (before, count) = (earlier.len(), fragments.count());
        if before + count > MAX_FRAGMENTS {
            return Err(DropReason::NoBuffer);
        }
        let copy = |index| {
            let mut mbuf = self.pool.gather(&[])?;
            mbuf.fill(|room| {
                room[..HEADER_LEN].copy_from_slice(link);
                Some(HEADER_LEN + fragments.write(index, &mut room[HEADER_LEN..]))
            })?;
            Some(Fragment { lane, class: egress.rewrite::<F>(&mut mbuf, to).ok()?, mbuf })
        };
        earlier.extend((0..count).map_while(copy));
        let is_complete = earlier.len() == before + count;
        let Some(last) = earlier.pop_if(|_| is_complete) else {
            earlier.truncate(before);
            return Err(DropReason::NoBuffer);
        };
        *whole = last.mbuf;
        Ok(last.class)
    }
}
