//! One worker's way through the sites. It pays each for some bytes in advance, and so seldom
//! touches what it shares with the others.

use std::io;

use bytemuck::Zeroable;
use pages::Pages;

use super::{SITES, SiteId, Tree};

/// All leases on a site together are this much of its time, which they can add to a burst.
const LEASED_NS: f32 = 1_200_000.0;
/// A root's are less, since its bursts wait again in the port's queue.
const ROOT_LEASED_NS: f32 = 400_000.0;
/// Under a congested parent they are also no more than this many of its windows.
const LEASED_WINDOWS: f32 = 2.0;
const MAX_LEASE_BYTES: f32 = 1e9;

#[derive(Clone, Copy, Zeroable)]
struct Lease {
    /// What is paid for and not yet sent.
    bytes: i32,
    /// Whether the site was congested when it was last paid.
    is_congested: bool,
}

/// What some packets are charged.
#[derive(Clone, Copy, Default)]
pub(super) struct Charge {
    /// By their circuit and its sites.
    pub(super) bytes: u32,
    /// By the port that they leave by, whose framing may differ.
    pub(super) port_bytes: u32,
    /// The `bytes` that count as their first frame, which is charged in full at any rate.
    pub(super) first_bytes: u32,
}

impl Charge {
    #[inline(always)]
    pub(super) fn of_packet(bytes: u16, port_bytes: u16) -> Self {
        Self { bytes: bytes.into(), port_bytes: port_bytes.into(), first_bytes: bytes.into() }
    }
}

pub(super) struct Leases {
    /// For each [`SiteId`].
    all: Pages<Lease>,
    cuts: u32,
}

impl Leases {
    pub(super) fn new(tree: &Tree) -> io::Result<Self> {
        Ok(Self { all: Pages::new(2 * tree.ports * SITES)?, cuts: 0 })
    }

    /// Gives up what was leased at a rate that has since been cut.
    #[inline]
    pub(super) fn review(&mut self, tree: &Tree) {
        let cuts = tree.cuts.get();
        if std::mem::replace(&mut self.cuts, cuts) != cuts {
            let used = tree.sites_used.get() as usize;
            let leases = self.all.chunks_mut(SITES).flat_map(|all| &mut all[..used]);
            leases.for_each(|lease| lease.bytes = 0);
        }
    }

    /// Whether `site` was congested when this worker last looked.
    #[inline(always)]
    pub(super) fn is_congested(&self, site: SiteId) -> bool {
        self.all[site.index()].is_congested
    }

    #[inline(always)]
    pub(super) fn mark_congested(&mut self, site: SiteId) {
        self.all[site.index()].is_congested = true;
    }

    /// Tells every worker that children have to wait at `site`.
    #[inline]
    pub(super) fn note_congestion(&mut self, tree: &Tree, site: SiteId, now: u64) {
        self.mark_congested(site);
        tree.site(site).schedule.note_congestion(now);
    }

    /// Adds to the leases from `site` up to the root. Returns whether none is overdrawn.
    #[inline(always)]
    fn add(&mut self, tree: &Tree, site: SiteId, bytes: i32, port_bytes: i32) -> bool {
        // With arrays of a known size the loop checks no bounds.
        let all = &mut self.all[site.outlet().index() * SITES..][..SITES];
        let (parents, mut slot, mut signs) = (&tree.parents[..SITES], site.slot() as usize, 0);
        while slot != Tree::ROOT as usize {
            all[slot].bytes += bytes;
            signs |= all[slot].bytes;
            slot = parents[slot].get() as usize % SITES;
        }
        all[slot].bytes += port_bytes;
        signs | all[slot].bytes >= 0
    }

    /// Charges a packet from `site` up, if all have room for it now.
    #[inline(always)]
    pub(super) fn try_charge(
        &mut self,
        tree: &Tree,
        site: SiteId,
        charge: Charge,
        now: u64,
    ) -> bool {
        let (bytes, port_bytes) = (charge.bytes as i32, charge.port_bytes as i32);
        self.add(tree, site, -bytes, -port_bytes)
            || self.try_renew(tree, site, bytes, port_bytes, now)
    }

    /// Renews the leases that a packet has overdrawn, or else takes its charge back.
    #[inline(never)]
    fn try_renew(
        &mut self,
        tree: &Tree,
        site: SiteId,
        bytes: i32,
        port_bytes: i32,
        now: u64,
    ) -> bool {
        let has_room = self.room(tree, site, 0, 0, now).is_some();
        if has_room {
            self.renew(tree, site, bytes as u32, now);
        } else {
            self.add(tree, site, bytes, port_bytes);
        }
        has_room
    }

    /// Whether a packet of `bytes` may pass out of turn from `site` up, if it may overdraw each
    /// limit by `overdraft_bytes`. If so, this has how many bytes may go without asking again.
    #[inline(always)]
    pub(super) fn room(
        &self,
        tree: &Tree,
        mut site: SiteId,
        bytes: u32,
        overdraft_bytes: u32,
        now: u64,
    ) -> Option<u32> {
        let mut room = i32::MAX;
        loop {
            let (leased, parent) = (self.all[site.index()].bytes, tree.parent_of(site));
            if leased < bytes as i32 && !may_renew(tree, site, overdraft_bytes, now) {
                return None;
            }
            room = room.min(leased);
            let Some(parent) = parent else { return Some(room.max(0) as u32) };
            site = parent;
        }
    }

    /// What is leased of `site` alone.
    #[inline(always)]
    pub(super) fn bytes(&self, site: SiteId) -> u32 {
        self.all[site.index()].bytes.max(0) as u32
    }

    /// Charges packets that have left, from `site` up.
    #[inline(always)]
    pub(super) fn charge(&mut self, tree: &Tree, site: SiteId, charge: Charge, now: u64) {
        if !self.add(tree, site, -(charge.bytes as i32), -(charge.port_bytes as i32)) {
            self.renew(tree, site, charge.first_bytes, now);
        }
    }

    /// Pays each overdrawn site from `first` up what it is owed, and for a new lease.
    #[inline(never)]
    fn renew(&mut self, tree: &Tree, first: SiteId, first_bytes: u32, now: u64) {
        let (queues, is_contended) = (tree.queues() as f32, tree.is_contended());
        for id in tree.path(first) {
            let lease = &mut self.all[id.index()];
            if lease.bytes >= 0 {
                continue;
            }
            let (site, owed) = (tree.site(id), lease.bytes.unsigned_abs());
            let span = if id.is_root() { ROOT_LEASED_NS } else { LEASED_NS };
            let mut bytes =
                (span / (queues * site.prices.at_max.get())).min(MAX_LEASE_BYTES) as u32;
            if let Some(parent) = tree.congested_parent(id, now) {
                let child = tree.site_at(id, parent);
                let band = child.band(now);
                bytes = bytes.min(child.bytes_in(band, LEASED_WINDOWS / queues.max(4.0)));
                child.charge(band, owed + bytes, is_contended);
            }
            site.charge(id, (owed + bytes, first_bytes), now, is_contended);
            *lease = Lease { bytes: bytes as i32, is_congested: site.schedule.is_congested(now) };
            if lease.is_congested {
                site.schedule.sample_if_overdue(now);
            }
        }
    }
}

/// Whether `site` is within its maximum, and within its share of its parent.
#[inline(never)]
fn may_renew(tree: &Tree, site: SiteId, overdraft_bytes: u32, now: u64) -> bool {
    tree.site(site).has_room(overdraft_bytes, now)
        && tree
            .congested_parent(site, now)
            .is_none_or(|parent| tree.site_at(site, parent).may_pass(0, overdraft_bytes, now))
}
