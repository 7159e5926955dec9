//! Finds flows that ignore drops, and holds them to the fair rate outside the list (§3.2).

use arrayvec::ArrayVec;

use super::fair_rate::{Census, FairRate};
use crate::link::MTU;
use crate::{Link, Nanos, TokenBucket};

/// The flows that can be watched or boxed at once.
const ENTRIES: usize = 64;
/// A flow fails a watch if `GUILTY_DROPS` of its next `WATCHED_PACKETS` are dropped in time.
const WATCHED_PACKETS: u64 = 100;
const GUILTY_DROPS: u64 = 25;
const WATCH_TIME: Nanos = Nanos::from_secs(2);
/// The end of a slow start fails a watch too. So a flow is boxed only if it fails a second one,
/// after this time in which to respond.
const GRACE: Nanos = Nanos::from_millis(500);
/// A boxed flow is released after a term in which it lost at most one packet in ten.
const TERM: Nanos = Nanos::from_secs(1);
const RELEASE_ONE_IN: u64 = 10;
const BUCKET_PACKETS: u64 = 10;
/// At high rates, ten packets are less than one poll brings.
const MIN_BUCKET: Nanos = Nanos::from_millis(1);

#[derive(Clone, Copy)]
enum Standing {
    Watched,
    Warned,
    Boxed(TokenBucket),
}

/// A flow's record since the start of its watch or term.
#[derive(Clone, Copy)]
struct Entry {
    since: Nanos,
    packets: u64,
    drops: u64,
    standing: Standing,
}

impl Entry {
    fn new(standing: Standing, since: Nanos) -> Self {
        Self { since, packets: 0, drops: 0, standing }
    }

    fn is_boxed(&self) -> bool {
        matches!(self.standing, Standing::Boxed(_))
    }
}

pub(super) struct PenaltyBox {
    /// The tag of each entry, kept apart so that a burst can be screened against them.
    tags: ArrayVec<u32, ENTRIES>,
    entries: ArrayVec<Entry, ENTRIES>,
    boxed: usize,
    /// Kept up only while the box [is in use](Self::is_in_use).
    pub(super) fair_rate: FairRate,
    /// The whole port's, as of the last control step.
    port: Census,
    /// At the rate that a boxed flow gets.
    nanos_per_byte: f64,
    reviewed: Nanos,
}

impl PenaltyBox {
    pub(super) fn new() -> Self {
        Self {
            tags: ArrayVec::new(),
            entries: ArrayVec::new(),
            boxed: 0,
            fair_rate: FairRate::new(),
            port: Census::default(),
            nanos_per_byte: 0.0,
            reviewed: Nanos::ZERO,
        }
    }

    /// The flows that are watched or boxed.
    #[inline]
    pub(super) fn known(&self) -> &[u32] {
        &self.tags
    }

    /// The flows that are boxed, in all parts of the port.
    #[inline]
    pub(super) fn boxed(&self) -> usize {
        self.port.boxed
    }

    #[inline]
    pub(super) fn is_in_use(&self) -> bool {
        self.port.boxed > 0
    }

    #[inline]
    fn find(&self, tag: u32) -> Option<usize> {
        self.tags.iter().position(|&known| known == tag)
    }

    /// Starts to watch a flow, if it is new and there is room.
    pub(super) fn watch(&mut self, tag: u32, now: Nanos) {
        if self.find(tag).is_none() && self.tags.try_push(tag).is_ok() {
            self.entries.push(Entry::new(Standing::Watched, now));
        }
    }

    /// Whether a packet of a boxed flow is within its rate. `None` if the flow is not boxed.
    #[inline]
    pub(super) fn police(&mut self, tag: u32, bytes: u16, now: Nanos) -> Option<bool> {
        let index = self.find(tag)?;
        let entry = &mut self.entries[index];
        let Standing::Boxed(bucket) = &mut entry.standing else {
            return None;
        };
        let time = |bytes: u64| Nanos((bytes as f64 * self.nanos_per_byte) as u64);
        let depth = time(BUCKET_PACKETS * MTU).max(MIN_BUCKET).max(time(2 * u64::from(bytes)));
        let conforms = bucket.take(time(bytes.into()), depth, now);
        entry.packets += 1;
        entry.drops += u64::from(!conforms);
        Some(conforms)
    }

    /// Records the fate of a packet whose flow is not boxed. Returns whether that boxes it.
    pub(super) fn witness(&mut self, tag: u32, dropped: bool, now: Nanos, link: &Link) -> bool {
        let Some(index) = self.find(tag) else {
            return false;
        };
        let entry = &mut self.entries[index];
        if now < entry.since || entry.is_boxed() {
            return false;
        }
        entry.packets += 1;
        entry.drops += u64::from(dropped);
        let in_time = now - entry.since <= WATCH_TIME;
        if in_time && entry.drops >= GUILTY_DROPS {
            if matches!(entry.standing, Standing::Watched) {
                *entry = Entry::new(Standing::Warned, now + GRACE);
                return false;
            }
            *entry = Entry::new(Standing::Boxed(TokenBucket::default()), now);
            self.boxed += 1;
            self.follow(self.port.with_one_more(), now, link);
            return true;
        }
        if !in_time || entry.packets >= WATCHED_PACKETS {
            self.remove(index);
        }
        false
    }

    /// Ends the watches and terms that are over. Returns this part's census.
    pub(super) fn review(&mut self, now: Nanos) -> Census {
        if self.is_in_use() {
            self.fair_rate.end_interval(now - self.reviewed);
        }
        self.reviewed = now;
        for index in (0..self.entries.len()).rev() {
            let entry = &mut self.entries[index];
            let boxed = entry.is_boxed();
            if now - entry.since < if boxed { TERM } else { WATCH_TIME } {
                continue;
            }
            if boxed && entry.drops * RELEASE_ONE_IN > entry.packets {
                *entry = Entry::new(entry.standing, now);
            } else {
                self.remove(index);
            }
        }
        self.fair_rate.census(self.boxed)
    }

    /// Renews the fair rate from the whole `port`'s census.
    pub(super) fn follow(&mut self, mut port: Census, now: Nanos, link: &Link) {
        // A flow may have been boxed since it was taken.
        port.boxed = port.boxed.max(self.boxed);
        if !self.is_in_use() && port.boxed > 0 {
            (self.fair_rate, self.reviewed) = (FairRate::new(), now);
            port = self.fair_rate.census(port.boxed);
        }
        self.port = port;
        self.nanos_per_byte = 1e9 / port.share(link.rate.bytes_per_sec()).max(1.0);
    }

    fn remove(&mut self, index: usize) {
        self.tags.swap_remove(index);
        self.boxed -= usize::from(self.entries.swap_remove(index).is_boxed());
    }
}
