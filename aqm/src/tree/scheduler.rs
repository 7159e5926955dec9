//! Gives turns to one worker's waiting circuits, and to the sites under which they wait.
//!
//! An *entry* is a circuit's part or a site's queue. It sleeps in the wheel until its own maximum
//! lets it send. It then sends at once if all above it have room, and otherwise joins its parent's
//! queue, which becomes an entry in turn. So only congested sites cost any scheduling.

use std::io;

use arrayvec::ArrayVec;
use bytemuck::Zeroable;
use pages::Pages;

use super::departures::Sink;
use super::heap::{self, Drain, Link, NONE};
use super::schedule::{BANDS, Child, EXCESS, NO_TAG, Schedule, Verdict, each_band};
use super::wheel::{BATCH, Wheel};
use super::{Held, SITES, SiteId, Tree, TreeShaper};
use crate::diffserv::BEST_EFFORT;
use crate::link::FULL_FRAME;
use crate::{DropReason, Nanos};

/// A site sleeps no longer than this, so that it notices a higher rate.
const MAX_SITE_SLEEP_NS: u64 = 10_000_000;
/// A site that waits for other workers looks again after this long for each open queue, within
/// these bounds. So looking takes a small part of the core, however many sites are full.
const YIELD_NS_PER_QUEUE: u64 = 3_000;
const MIN_YIELD_NS: u64 = 60_000;
const MAX_YIELD_NS: u64 = 1_000_000;
/// The others do not wait for a worker that is this late.
const STALLED_NS: u64 = 2_600_000;
/// A worker says when it is next due once that has moved by this much.
const DUE_SLACK_NS: u64 = 200_000;
/// Changes to the tree have the queues sorted again this often at most.
const RESORT_INTERVAL_NS: u64 = 50_000_000;
/// A queue is also sorted again when a window has shrunk by this factor.
const RESORT_SHRINK: u64 = 4;
/// A key that other workers have moved by less than this many windows still counts.
const STALE_WINDOWS: f32 = 0.25;
/// A head is published when it has moved by this many windows.
const PUBLISH_WINDOWS: f32 = 0.5;

/// When an entry can next send, as far as it alone is concerned.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Next {
    Now,
    At(u64),
    /// It is a site at which another worker is next.
    AfterOthers,
    /// It is empty.
    Never,
}

/// The entries that wait for their turn at one site, in a heap for each band.
#[derive(Clone, Copy, Zeroable)]
struct SiteQueue {
    roots: [u32; 2],
    /// The same for child sites that wait for another worker. They sleep, but keep their places.
    parked: [u32; 2],
    len: u32,
    /// The site at which it is parked itself, plus one.
    parked_at: u32,
    /// Whether it is an entry itself: in the wheel, or in its parent's queue.
    is_open: bool,
    /// The largest windows since it was last sorted.
    windows: [u64; 2],
}

enum Entry {
    Part(u32),
    Site(SiteId),
}

pub(super) struct Scheduler {
    wheel: Wheel,
    /// What has come out of the wheel and has yet to have its turn, last first.
    woken: ArrayVec<u32, BATCH>,
    /// For each band, every entry's place in a heap.
    links: [Pages<Link>; 2],
    /// For each [`SiteId`].
    queues: Pages<SiteQueue>,
    open_queues: usize,
    /// Parts have the numbers below this, and sites' queues the others.
    first_site: u32,
    worker: usize,
    /// The longest frame that has waited.
    frame_bytes: u32,
    changes_seen: u32,
    resort_at: u64,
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
    fn publish_due(&self, tree: &Tree, now: u64) {
        if self.open_queues > 0 {
            let (published, due) =
                (&tree.workers_due[self.worker], self.next(tree).unwrap_or(0).max(now));
            if published.get().abs_diff(due) > DUE_SLACK_NS {
                published.set(due);
            }
        }
    }

    #[inline(always)]
    fn needs_resort(&self, tree: &Tree) -> bool {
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
    fn entry(&self, number: u32) -> Entry {
        number
            .checked_sub(self.first_site)
            .map_or(Entry::Part(number), |id| Entry::Site(super::Id(id)))
    }

    /// The least keys in a pair of heaps.
    #[inline(always)]
    fn least_keys(&self, roots: [u32; 2]) -> [u64; 2] {
        each_band(
            |it| if roots[it] == NONE { NO_TAG } else { self.links[it][roots[it] as usize].key },
        )
    }

    /// Tells the other workers of the least keys at a site, if they have moved by so many `windows`.
    #[inline(always)]
    fn publish(&self, tree: &Tree, site: SiteId, windows: f32) {
        let slack = each_band(|band| tree.site(site).schedule.windows(band, windows));
        let head = &tree.heads(site)[site.outlet().port() * tree.workers + self.worker];
        let SiteQueue { roots, parked, .. } = self.queues[site.index()];
        let (ready, parked) = (self.least_keys(roots), self.least_keys(parked));
        head.publish(each_band(|band| ready[band].min(parked[band])), slack);
    }

    #[inline(always)]
    fn push(&mut self, site: SiteId, entry: u32, keys: [u64; 2]) {
        let queue = &mut self.queues[site.index()];
        queue.len += 1;
        for band in BANDS {
            heap::push(&mut self.links[band], &mut queue.roots[band], entry, keys[band]);
        }
    }

    #[inline(always)]
    fn remove(&mut self, site: SiteId, entry: u32) {
        let queue = &mut self.queues[site.index()];
        queue.len -= 1;
        for band in BANDS {
            heap::remove(&mut self.links[band], &mut queue.roots[band], entry);
        }
    }

    /// Makes a site's queue an entry, unless it is one.
    #[inline(always)]
    fn open(&mut self, tree: &Tree, site: SiteId, now: u64) {
        if !std::mem::replace(&mut self.queues[site.index()].is_open, true) {
            tree.site(site).schedule.open(tree.heads(site), now);
            self.open_queues += 1;
            self.sleep(self.first_site + site.0, now, now);
        }
    }

    /// Lets a site sleep until another worker has had time for its turn. Meanwhile it holds back its
    /// parent's virtual time, or its siblings would take what it is due.
    #[inline(never)]
    fn park(&mut self, tree: &Tree, site: SiteId, now: u64) {
        let (entry, pause) =
            (self.first_site + site.0, self.open_queues as u64 * YIELD_NS_PER_QUEUE);
        self.sleep(entry, now + pause.clamp(MIN_YIELD_NS, MAX_YIELD_NS), now);
        let Some(parent) = tree.congested_parent(site, now) else { return };
        self.open(tree, parent, now);
        self.queues[site.index()].parked_at = parent.0 + 1;
        let (keys, roots) =
            (tree.site_at(site, parent).keys(0), &mut self.queues[parent.index()].parked);
        for band in BANDS {
            heap::push(&mut self.links[band], &mut roots[band], entry, keys[band]);
        }
        self.publish(tree, parent, PUBLISH_WINDOWS);
    }

    #[inline(always)]
    fn unpark(&mut self, site: SiteId) {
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
    fn set_keys(&mut self, site: SiteId, entry: u32, keys: [u64; 2]) {
        for band in BANDS {
            let (links, root) = (&mut self.links[band], &mut self.queues[site.index()].roots[band]);
            if links[entry as usize].key != keys[band] {
                heap::remove(links, root, entry);
                heap::push(links, root, entry, keys[band]);
            }
        }
    }
}

impl<H> TreeShaper<H> {
    /// Gives `leave` the packets that are due, `most` at most, each with the reason if it is dropped.
    /// It shows most of them to `prefetch` a little earlier.
    #[inline]
    pub fn dequeue(
        &mut self,
        now: Nanos,
        most: usize,
        prefetch: impl Fn(&H),
        leave: impl FnMut(Held<H>, Option<DropReason>),
    ) {
        let sink = &mut Sink { leave, room_packets: most, now: now.0 };
        if self.is_flushing() {
            self.send_flushed(sink);
        }
        self.leases.review(&self.tree);
        if self.scheduler.needs_resort(&self.tree) && now.0 >= self.scheduler.resort_at {
            self.resort_all(now.0);
        }
        // Bounded, since entries that only go back to sleep send nothing.
        for _ in 0..4 * most {
            if sink.room_packets == 0 {
                break;
            }
            if self.scheduler.woken.is_empty() {
                self.scheduler.woken = self.scheduler.wheel.take(now.0);
                self.prefetch_woken(&prefetch);
                self.scheduler.woken.reverse();
            }
            let Some(entry) = self.scheduler.woken.pop() else { break };
            self.wake(entry, sink);
        }
        self.scheduler.publish_due(&self.tree, now.0);
        self.packets.release_spare(&self.tree);
    }

    /// Loads what the woken parts will touch, a step for all at a time, so that the misses overlap.
    #[inline(always)]
    fn prefetch_woken(&self, prefetch: impl Fn(&H)) {
        let woken = &self.scheduler.woken;
        let parts = || woken.iter().filter_map(|&entry| self.parts.all.get(entry as usize));
        parts().for_each(|part| pages::prefetch(part));
        for part in parts() {
            self.packets.prefetch(part.heaps[BEST_EFFORT]);
            pages::prefetch_to_write(self.tree.circuit(part.circuit));
            pages::prefetch_to_write(&self.tree.backlogs[part.circuit.shared_index()]);
        }
        for slot in parts().map(|part| self.packets.slot(part.heaps[BEST_EFFORT])) {
            self.records.prefetch(slot.note.record);
            self.packets.prefetch(slot.next);
            self.packets.prefetch(slot.link.child);
            slot.held.iter().for_each(|held| prefetch(&held.packet.handle));
        }
    }

    /// Gives turns to an entry from the wheel, for as long as all above it have room.
    #[inline(always)]
    fn wake(&mut self, entry: u32, sink: &mut Sink<impl FnMut(Held<H>, Option<DropReason>)>) {
        let now = sink.now;
        if let Entry::Site(site) = self.scheduler.entry(entry) {
            self.scheduler.unpark(site);
        }
        let next = loop {
            let next = match self.scheduler.entry(entry) {
                Entry::Part(part) => {
                    let Some(choice) = self.choose(part, now) else { break Next::Never };
                    let (tree, id) = (&*self.tree, self.parts.all[part as usize].circuit);
                    let (site, due) = (tree.site_of(id), choice.due(tree.circuit(id).clock.get()));
                    if due > now {
                        break Next::At(due);
                    }
                    let is_in_share = !self.leases.is_congested(site)
                        || is_in_share(tree.circuit_at(id, site), choice.rank, now);
                    match self.leases.room(tree, site, choice.bytes, 0, now) {
                        Some(room) if is_in_share => self.circuit_turn(part, choice, room, sink),
                        _ => return self.join(site, entry, now),
                    }
                }
                Entry::Site(site) => match self.room_above(site, now) {
                    Ok(room) => self.site_turn(site, room, sink),
                    Err(parent) => {
                        self.leases.note_congestion(&self.tree, site, now);
                        return self.join(parent, entry, now);
                    }
                },
            };
            if next != Next::Now || sink.room_packets == 0 {
                break next;
            }
        };
        self.put_away(entry, next, now);
    }

    /// The bytes that a site's queue may send out of turn, or else the parent that it must wait at.
    fn room_above(&self, site: SiteId, now: u64) -> Result<u32, SiteId> {
        let tree = &*self.tree;
        let Some(parent) = tree.parent_of(site) else { return Ok(u32::MAX) };
        let room = self.leases.room(tree, parent, self.scheduler.frame_bytes, 0, now);
        room.filter(|_| is_in_share(tree.site_at(site, parent), 0, now)).ok_or(parent)
    }

    /// Puts an entry that is in no queue into the wheel, or closes it.
    #[inline(always)]
    fn put_away(&mut self, entry: u32, next: Next, now: u64) {
        match (next, self.scheduler.entry(entry)) {
            (Next::Now, _) => self.scheduler.sleep(entry, now, now),
            (Next::At(time), _) => self.scheduler.sleep(entry, time, now),
            (Next::AfterOthers, Entry::Site(site)) => self.scheduler.park(&self.tree, site, now),
            (_, Entry::Part(part)) => self.parts.close(part),
            (Next::Never, Entry::Site(site)) => {
                self.scheduler.queues[site.index()].is_open = false;
                self.scheduler.open_queues -= 1;
                self.scheduler.publish(&self.tree, site, 0.0);
            }
        }
    }

    /// An entry as a child of `site`, with its rank. `None` if it is no longer under that site.
    #[inline(always)]
    fn as_child(&self, entry: u32, site: SiteId, now: u64) -> Option<(Child<'_>, u8)> {
        let tree = &*self.tree;
        match self.scheduler.entry(entry) {
            Entry::Part(part) => {
                let id = self.parts.all[part as usize].circuit;
                let rank = self.choose(part, now).map_or(0, |choice| choice.rank);
                (tree.site_of(id) == site).then(|| (tree.circuit_at(id, site), rank))
            }
            Entry::Site(id) => {
                (tree.parent_of(id) == Some(site)).then(|| (tree.site_at(id, site), 0))
            }
        }
    }

    /// Has an entry wait for its turn at `site`.
    #[inline(never)]
    fn join(&mut self, site: SiteId, entry: u32, now: u64) {
        self.scheduler.open(&self.tree, site, now);
        self.insert(site, entry, now);
        self.scheduler.publish(&self.tree, site, PUBLISH_WINDOWS);
    }

    /// Puts an entry into a site's queue. One that has moved to another site wakes, to go there.
    fn insert(&mut self, site: SiteId, entry: u32, now: u64) {
        let Some((child, rank)) = self.as_child(entry, site, now) else {
            return self.scheduler.sleep(entry, now, now);
        };
        child.limit_lead(self.scheduler.frame_bytes);
        let keys = child.keys(rank);
        self.scheduler.push(site, entry, keys);
    }

    /// Gives one turn to the entry that is next at `site`, if its maximum and the other workers allow.
    fn site_turn(
        &mut self,
        site: SiteId,
        room_bytes: u32,
        sink: &mut Sink<impl FnMut(Held<H>, Option<DropReason>)>,
    ) -> Next {
        let now = sink.now;
        while self.scheduler.queues[site.index()].len > 0 {
            self.scheduler.publish(&self.tree, site, PUBLISH_WINDOWS);
            let due = self.tree.site(site).clock.get();
            if due > now {
                self.leases.note_congestion(&self.tree, site, now);
                return Next::At(due.min(now + MAX_SITE_SLEEP_NS));
            }
            let Some(band) = self.next_band(site, now) else { return Next::AfterOthers };
            let entry = self.scheduler.queues[site.index()].roots[band];
            let Some(next) = self.child_turn((site, band), entry, room_bytes, sink) else {
                continue;
            };
            let keys = self.as_child(entry, site, now).map(|(child, rank)| child.keys(rank));
            match keys.filter(|_| next == Next::Now) {
                Some(keys) => self.scheduler.set_keys(site, entry, keys),
                None => {
                    self.scheduler.remove(site, entry);
                    self.put_away(entry, next, now);
                }
            }
            if self.scheduler.queues[site.index()].len > 0 {
                return Next::Now;
            }
        }
        self.scheduler.publish(&self.tree, site, PUBLISH_WINDOWS);
        if self.scheduler.queues[site.index()].parked[EXCESS] == NONE {
            Next::Never
        } else {
            Next::AfterOthers
        }
    }

    /// Gives a turn to the first `entry` of a band. `None` if it proved not to be the first, since
    /// other workers had moved its tags.
    #[inline(always)]
    fn child_turn(
        &mut self,
        (site, band): (SiteId, usize),
        entry: u32,
        room_bytes: u32,
        sink: &mut Sink<impl FnMut(Held<H>, Option<DropReason>)>,
    ) -> Option<Next> {
        let (now, room_bytes) = (sink.now, room_bytes.min(self.leases.bytes(site)));
        let Some((child, rank)) = self.as_child(entry, site, now) else { return Some(Next::Now) };
        let (keys, is_congested) = (child.keys(rank), child.schedule.is_congested(now));
        let known = self.scheduler.links[band][entry as usize].key;
        if keys[band] > known + child.schedule.windows(band, STALE_WINDOWS) {
            self.scheduler.set_keys(site, entry, keys);
            if let Entry::Site(id) = self.scheduler.entry(entry) {
                // Its head may have been passed over while it waited here.
                self.scheduler.publish(&self.tree, id, PUBLISH_WINDOWS);
            }
            return None;
        }
        if is_congested {
            self.leases.mark_congested(site);
        }
        Some(match self.scheduler.entry(entry) {
            Entry::Part(part) => self.choose(part, now).map_or(Next::Never, |choice| {
                let clock = self.tree.circuit(self.parts.all[part as usize].circuit).clock.get();
                match choice.due(clock) {
                    due if due > now => Next::At(due),
                    _ => self.circuit_turn(part, choice, room_bytes, sink),
                }
            }),
            Entry::Site(id) => {
                if is_congested {
                    self.leases.note_congestion(&self.tree, id, now);
                }
                self.site_turn(id, room_bytes, sink)
            }
        })
    }

    /// The band to serve at a site whose queue is not empty. `None` if another worker is next.
    #[inline(always)]
    fn next_band(&mut self, site: SiteId, now: u64) -> Option<usize> {
        let schedule = &self.tree.site(site).schedule;
        match schedule
            .judge(self.scheduler.least_keys(self.scheduler.queues[site.index()].roots), now)
        {
            Verdict::Serve(band) if !schedule.is_sample_due(now) => Some(band),
            _ => self.advance(site, now),
        }
    }

    /// Brings a site's virtual time up to date, and then does as [`next_band`](Self::next_band).
    #[inline(never)]
    fn advance(&mut self, site: SiteId, now: u64) -> Option<usize> {
        let queue = &mut self.scheduler.queues[site.index()];
        let windows = each_band(|band| self.tree.site(site).schedule.windows(band, 1.0));
        queue.windows = each_band(|band| queue.windows[band].max(windows[band]));
        if BANDS.iter().any(|&band| queue.windows[band] > RESORT_SHRINK * windows[band]) {
            self.resort(site, now);
        }
        let (tree, scheduler) = (&*self.tree, &self.scheduler);
        let (own, heads, keys) = (
            tree.site(site),
            tree.heads(site),
            scheduler.least_keys(scheduler.queues[site.index()].roots),
        );
        if keys[EXCESS] == NO_TAG {
            return None;
        }
        let in_parent = tree.parent_of(site).map(|parent| tree.site_at(site, parent));
        let price = in_parent.map_or(own.prices.at_max.get(), |child| child.price_now(now));
        let round_bytes = scheduler.queues[site.index()].len as f32 * scheduler.frame_bytes as f32;
        let judge = || {
            own.schedule.advance(heads, (round_bytes * price) as u64, now);
            own.schedule.judge(keys, now)
        };
        scheduler.publish(tree, site, PUBLISH_WINDOWS);
        let mut verdict = judge();
        if let Verdict::Yield(band) = verdict
            && Schedule::pass_over(heads, (band, keys[band]), |it| is_absent(tree, site, it, now))
        {
            verdict = judge();
        }
        match verdict {
            Verdict::Serve(band) => Some(band),
            Verdict::Yield(_) => None,
        }
    }

    /// Gives every entry at `site` fresh keys, so that none waits by a plan or a window that is gone.
    #[cold]
    fn resort(&mut self, site: SiteId, now: u64) {
        let Scheduler { queues, links, .. } = &mut self.scheduler;
        let queue = &mut queues[site.index()];
        let mut drain = Drain::new(&mut links[EXCESS], &mut queue.roots[EXCESS]);
        (queue.roots, queue.len, queue.windows) = Default::default();
        while let Some(entry) = drain.next(&mut self.scheduler.links[EXCESS]) {
            self.insert(site, entry, now);
        }
    }

    #[cold]
    fn resort_all(&mut self, now: u64) {
        self.scheduler.changes_seen = self.tree.changes.get();
        self.scheduler.resort_at = now + RESORT_INTERVAL_NS;
        for outlet in (0..2 * self.tree.ports as u32).map(super::Outlet) {
            for site in (0..self.tree.sites_used.get()).map(|slot| SiteId::new(outlet, slot)) {
                if self.scheduler.queues[site.index()].is_open {
                    self.resort(site, now);
                    self.scheduler.publish(&self.tree, site, 0.0);
                }
            }
        }
    }
}

/// Whether one of a site's queues will not take its turn: its worker has stalled, or it waits for
/// another port while no site on the way is full.
fn is_absent(tree: &Tree, site: SiteId, queue: usize, now: u64) -> bool {
    let (port, worker) = (queue / tree.workers, queue % tree.workers);
    let mut sites = std::iter::successors(Some(site), |&id| tree.parent_of(id));
    tree.workers_due[worker].get() + STALLED_NS < now
        || port != site.outlet().port()
            && sites.all(|id| id.is_root() || tree.site(id).is_unused(now))
}

/// Whether a child may send without waiting for its turn.
#[inline(always)]
fn is_in_share(child: Child<'_>, rank: u8, now: u64) -> bool {
    !child.schedule.is_congested(now) || child.may_pass(rank, 0, now)
}
