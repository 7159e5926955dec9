//! Gives turns to the [scheduler's](super::scheduler) entries.
//!
//! An entry sleeps until its own maximum lets it send. It then sends at once if all above it have
//! room, and otherwise joins its parent's queue, which becomes an entry in turn. So only congested
//! sites cost any scheduling.

use super::departures::Sink;
use super::heap::{Drain, NONE};
use super::schedule::{BANDS, Child, EXCESS, NO_TAG, Schedule, Verdict, each_band};
use super::scheduler::{Entry, PUBLISH_WINDOWS, Scheduler};
use super::{Held, SiteId, Tree, TreeShaper};
use crate::diffserv::BEST_EFFORT;
use crate::{DropReason, Nanos};

/// A site sleeps no longer than this, so that it notices a higher rate.
const MAX_SITE_SLEEP_NS: u64 = 10_000_000;
/// The others do not wait for a worker that is this late.
const STALLED_NS: u64 = 2_600_000;
/// Changes to the tree have the queues sorted again this often at most.
const RESORT_INTERVAL_NS: u64 = 50_000_000;
/// A queue is also sorted again when a window has shrunk by this factor.
const RESORT_SHRINK: u64 = 4;
/// A key that other workers have moved by less than this many windows still counts.
const STALE_WINDOWS: f32 = 0.25;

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
            slot.held.iter().flat_map(|held| &held.packet.handle).for_each(&prefetch);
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
            (Next::Never, Entry::Site(site)) => self.scheduler.close(&self.tree, site),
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
                self.scheduler.forgive(site);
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
        let known = self.scheduler.links[band][entry as usize].link.key;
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
                    self.scheduler.forgive(site);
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
    tree.workers_due[worker].get() + STALLED_NS < now
        || !site.is_root()
            && port != site.outlet().port()
            && tree.path(site).all(|id| id.is_root() || tree.is_unused(id, now))
}

/// Whether a child may send without waiting for its turn.
#[inline(always)]
fn is_in_share(child: Child<'_>, rank: u8, now: u64) -> bool {
    !child.schedule.is_congested(now) || child.may_pass(rank, 0, now)
}
