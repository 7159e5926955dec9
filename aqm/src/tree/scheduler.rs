//! Where one worker's waiting circuits are, and the sites under which they wait.
//!
//! An *entry* is a circuit's part or a site's queue. It either sleeps in the wheel, or is in its
//! parent's queue.

use std::io;

use arrayvec::ArrayVec;
use bytemuck::Zeroable;
use pages::Pages;

use super::heap::{self, NONE, Removable};
use super::schedule::{BANDS, NO_TAG, each_band};
use super::wheel::{BATCH, Wheel};
use super::{SITES, SiteId, Tree};
use crate::link::FULL_FRAME;

/// A site that waits for other workers looks again after this long for each open queue at its depth,
/// within these bounds. So looking takes a small part of the core, however many sites are full.
const YIELD_NS_PER_QUEUE: u64 = 3_000;
const MIN_YIELD_NS: u64 = 60_000;
const MAX_YIELD_NS: u64 = 1_000_000;
/// The siblings of a site that is parked for the longest time may get this many windows ahead of it.
/// Otherwise one among a thousand would always be holding up the port.
const PARKED_WINDOWS: f32 = 6.0;
/// A worker says when it is next due once that has moved by this much.
const DUE_SLACK_NS: u64 = 200_000;
/// A head is published when it has moved by this many windows.
pub(super) const PUBLISH_WINDOWS: f32 = 0.5;

/// The entries that wait for their turn at one site, in a heap for each band.
#[derive(Clone, Copy, Zeroable)]
pub(super) struct SiteQueue {
    pub(super) roots: [u32; 2],
    /// The same for child sites that wait for another worker. They sleep, but keep their places.
    pub(super) parked: [u32; 2],
    pub(super) len: u32,
    /// The site at which it is parked itself, plus one.
    parked_at: u32,
    /// The virtual time of its parent before which it is owed no service, or zero if it was not parked.
    owed_from: [u64; 2],
    depth: u8,
    /// Whether it is an entry itself: in the wheel, or in its parent's queue.
    pub(super) is_open: bool,
    /// The largest windows since it was last sorted.
    pub(super) windows: [u64; 2],
}

pub(super) enum Entry {
    Part(u32),
    Site(SiteId),
}

pub(super) struct Scheduler {
    pub(super) wheel: Wheel,
    /// What has come out of the wheel and has yet to have its turn, last first.
    pub(super) woken: ArrayVec<u32, BATCH>,
    /// For each band, every entry's place in a heap.
    pub(super) links: [Pages<Removable>; 2],
    /// For each [`SiteId`].
    pub(super) queues: Pages<SiteQueue>,
    open_queues: usize,
    open_at_depth: [u32; Tree::MAX_DEPTH + 1],
    /// Parts have the numbers below this, and sites' queues the others.
    first_site: u32,
    worker: usize,
    /// The longest frame that has waited.
    pub(super) frame_bytes: u32,
    pub(super) changes_seen: u32,
    pub(super) resort_at: u64,
}

impl Scheduler {
    /// For `most` parts, of which it expects the `usual` number.
    pub(super) fn new(tree: &Tree, worker: usize, usual: usize, most: usize) -> io::Result<Self> {
        let sites = 2 * tree.ports * SITES;
        Ok(Self {
            wheel: Wheel::new(usual, most + sites)?,
            woken: ArrayVec::new(),
            links: [Pages::new(most + 1 + sites)?, Pages::new(most + 1 + sites)?],
            queues: Pages::new(sites)?,
            open_queues: 0,
            open_at_depth: [0; _],
            first_site: most as u32 + 1,
            worker,
            frame_bytes: FULL_FRAME as u32,
            changes_seen: 0,
            resort_at: 0,
        })
    }

    /// When it next has work.
    #[inline]
    pub(super) fn next(&self, tree: &Tree) -> Option<u64> {
        let due = if self.woken.is_empty() { self.wheel.next() } else { Some(0) };
        if self.needs_resort(tree) {
            Some(due.unwrap_or(u64::MAX).min(self.resort_at))
        } else {
            due
        }
    }

    /// Lets the other workers tell its sleep from a stall.
    #[inline(always)]
    pub(super) fn publish_due(&self, tree: &Tree, now: u64) {
        if self.open_queues > 0 {
            let (published, due) =
                (&tree.workers_due[self.worker], self.next(tree).unwrap_or(0).max(now));
            if published.get().abs_diff(due) > DUE_SLACK_NS {
                published.set(due);
            }
        }
    }

    #[inline(always)]
    pub(super) fn needs_resort(&self, tree: &Tree) -> bool {
        self.open_queues > 0 && self.changes_seen != tree.changes.get()
    }

    #[inline(always)]
    pub(super) fn sleep(&mut self, entry: u32, until: u64, now: u64) {
        self.wheel.insert(entry, until, now);
    }

    /// How many entries wait for their turn at `site`.
    #[inline]
    pub(super) fn waiting_at(&self, site: SiteId) -> u32 {
        self.queues[site.index()].len
    }

    #[inline(always)]
    pub(super) fn note_frame(&mut self, bytes: u32) {
        self.frame_bytes = self.frame_bytes.max(bytes);
    }

    #[inline(always)]
    pub(super) fn entry(&self, number: u32) -> Entry {
        number
            .checked_sub(self.first_site)
            .map_or(Entry::Part(number), |id| Entry::Site(super::Id(id)))
    }

    /// The least keys in a pair of heaps.
    #[inline(always)]
    pub(super) fn least_keys(&self, roots: [u32; 2]) -> [u64; 2] {
        each_band(|it| {
            if roots[it] == NONE { NO_TAG } else { self.links[it][roots[it] as usize].link.key }
        })
    }

    /// Tells the other workers of the least keys at a site, if they have moved by so many `windows`.
    #[inline(always)]
    pub(super) fn publish(&self, tree: &Tree, site: SiteId, windows: f32) {
        let slack = each_band(|band| tree.site(site).schedule.windows(band, windows));
        let head = tree.head(site, self.worker);
        let SiteQueue { roots, parked, .. } = self.queues[site.index()];
        let (ready, parked) = (self.least_keys(roots), self.least_keys(parked));
        head.publish(each_band(|band| ready[band].min(parked[band])), slack);
    }

    #[inline(always)]
    pub(super) fn push(&mut self, site: SiteId, entry: u32, keys: [u64; 2]) {
        let queue = &mut self.queues[site.index()];
        queue.len += 1;
        for band in BANDS {
            heap::push(&mut self.links[band], &mut queue.roots[band], entry, keys[band]);
        }
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, site: SiteId, entry: u32) {
        let queue = &mut self.queues[site.index()];
        queue.len -= 1;
        for band in BANDS {
            heap::remove(&mut self.links[band], &mut queue.roots[band], entry);
        }
    }

    /// Makes a site's queue an entry, unless it is one.
    #[inline(always)]
    pub(super) fn open(&mut self, tree: &Tree, site: SiteId, now: u64) {
        let queue = &mut self.queues[site.index()];
        if !std::mem::replace(&mut queue.is_open, true) {
            tree.site(site).schedule.open(tree.heads(site), now);
            queue.depth = tree.path(site).skip(1).take(Tree::MAX_DEPTH).count() as u8;
            self.open_at_depth[usize::from(queue.depth)] += 1;
            self.open_queues += 1;
            self.sleep(self.first_site + site.0, now, now);
        }
    }

    /// Ends the entry of a site's queue, which is empty.
    #[inline(always)]
    pub(super) fn close(&mut self, tree: &Tree, site: SiteId) {
        self.forgive(site);
        let queue = &mut self.queues[site.index()];
        queue.is_open = false;
        self.open_at_depth[usize::from(queue.depth)] -= 1;
        self.open_queues -= 1;
        self.publish(tree, site, 0.0);
    }

    /// Notes that a site is owed none of the service that it has missed so far.
    #[inline(always)]
    pub(super) fn forgive(&mut self, site: SiteId) {
        self.queues[site.index()].owed_from = [0; 2];
    }

    /// Lets a site sleep until another worker has had time for its turn. Meanwhile it holds back its
    /// parent's virtual time, or its siblings would take what it is due.
    #[inline(never)]
    pub(super) fn park(&mut self, tree: &Tree, site: SiteId, now: u64) {
        let peers = self.open_at_depth[usize::from(self.queues[site.index()].depth)];
        let (entry, pause) = (self.first_site + site.0, u64::from(peers) * YIELD_NS_PER_QUEUE);
        let pause = pause.clamp(MIN_YIELD_NS, MAX_YIELD_NS);
        self.sleep(entry, now + pause, now);
        let Some(parent) = tree.congested_parent(site, now) else { return };
        self.open(tree, parent, now);
        let (child, queue) = (tree.site_at(site, parent), &mut self.queues[site.index()]);
        queue.parked_at = parent.0 + 1;
        let schedule = child.schedule;
        if tree.path(parent).all(|id| tree.is_unused(id, now)) {
            // Holding back the siblings helps only while what they leave is saved up.
            queue.owed_from = each_band(|band| schedule.ahead(band, PARKED_WINDOWS));
        } else if queue.owed_from == [0; 2] {
            queue.owed_from = each_band(|band| schedule.ahead(band, 0.0));
        }
        let (keys, owed_from) = (child.keys(0), queue.owed_from);
        let windows = PARKED_WINDOWS * (pause - MIN_YIELD_NS) as f32 / MAX_YIELD_NS as f32;
        for band in BANDS {
            let key = keys[band].max(owed_from[band]) + schedule.windows(band, windows);
            let root = &mut self.queues[parent.index()].parked[band];
            heap::push(&mut self.links[band], root, entry, key);
        }
        self.publish(tree, parent, PUBLISH_WINDOWS);
    }

    #[inline(always)]
    pub(super) fn unpark(&mut self, site: SiteId) {
        if let Some(parent) =
            std::mem::take(&mut self.queues[site.index()].parked_at).checked_sub(1)
        {
            let roots = &mut self.queues[parent as usize].parked;
            for band in BANDS {
                heap::remove(&mut self.links[band], &mut roots[band], self.first_site + site.0);
            }
        }
    }

    #[inline(always)]
    pub(super) fn set_keys(&mut self, site: SiteId, entry: u32, keys: [u64; 2]) {
        for band in BANDS {
            let (links, root) = (&mut self.links[band], &mut self.queues[site.index()].roots[band]);
            if links[entry as usize].link.key != keys[band] {
                heap::remove(links, root, entry);
                heap::push(links, root, entry, keys[band]);
            }
        }
    }
}
