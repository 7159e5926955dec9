//! The LIST: a sample of recent arrivals, and the history of drops (§3).

use arrayvec::ArrayVec;
use fastrand::Rng;

/// What a slot holds until it is written. It is the tag of no flow.
const EMPTY: u32 = u32::MAX;
/// The length of the pattern that divides a window between the two parts.
const PATTERN: usize = 4096;
/// The most neighbouring slots that are erased together for a split port's other parts.
const ERASED_RUN: usize = 16;
const FLOW_SAMPLE: usize = 1024;
/// The slots that are searched for that sample. Most are empty on an idle link or a split port.
const FLOW_SEARCH: usize = 16 * FLOW_SAMPLE;

/// What stands for `flow` in the list.
#[inline]
pub(super) fn tag(flow: u32) -> u32 {
    flow.min(EMPTY - 1)
}

/// Maps 32 random bits to a place below `len`, without a division.
#[inline]
pub(super) fn place(random: u32, len: usize) -> usize {
    ((u64::from(random) * len as u64) >> 32) as usize
}

/// Where a window starts: in each part, and in the pattern.
#[derive(Clone, Copy)]
pub(super) struct Start {
    recent: usize,
    history: usize,
    pattern: usize,
}

pub(super) struct List {
    /// The recent part, then the history.
    slots: Box<[u32]>,
    recent: usize,
    /// A shuffled sequence of samples, with each part's due number. Entry i counts those before i
    /// that go to the recent part.
    ///
    /// The parts hold different mixes of flows, so one window over both would mostly miss the
    /// small one, and then see far too much of it. The pattern divides a window as chance would
    /// divide separate draws.
    pattern: Box<[u16; PATTERN + 1]>,
}

impl List {
    /// `history` is a share of `len`. One slot at least is left for arrivals.
    pub(super) fn new(len: usize, history: f64, rng: &mut Rng) -> Self {
        let recent = len - ((len as f64 * history).round() as usize).min(len - 1);
        let mut due = ((recent * PATTERN + len / 2) / len).max(1);
        let mut pattern = Box::new([0; PATTERN + 1]);
        for index in 0..PATTERN {
            let chosen = rng.usize(..PATTERN - index) < due;
            due -= usize::from(chosen);
            pattern[index + 1] = pattern[index] + u16::from(chosen);
        }
        Self { slots: vec![EMPTY; len].into(), recent, pattern }
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    /// Writes each tag to a random slot of the recent part.
    #[inline]
    pub(super) fn note_arrivals(&mut self, tags: &[u32], rng: &mut Rng) {
        let recent = &mut self.slots[..self.recent];
        // A random start and stride make any two places independent, for one draw a burst.
        let random = rng.u64(..);
        let (mut position, stride) = (random as u32, (random >> 32) as u32);
        for &tag in tags {
            recent[place(position, recent.len())] = tag;
            position = position.wrapping_add(stride);
        }
    }

    /// Writes `tag` to a random slot of the history. Returns whether that slot held it already.
    #[inline]
    pub(super) fn note_drop(&mut self, tag: u32, rng: &mut Rng) -> bool {
        let history = &mut self.slots[self.recent..];
        let slot = history.get_mut(place(rng.u32(..), history.len()));
        slot.is_some_and(|slot| std::mem::replace(slot, tag) == tag)
    }

    /// Erases the slots that so many `arrivals` and `drops` at a split port's other parts would have
    /// taken in one list. Each flow then fills as much of this list as it would of that one.
    pub(super) fn note_others(&mut self, arrivals: f64, drops: f64, rng: &mut Rng) {
        let (recent, history) = self.slots.split_at_mut(self.recent);
        for (part, count) in [(recent, arrivals), (history, drops)] {
            let mut count = (count + rng.f64()) as usize;
            // So many leave under 2% of what was there.
            if count >= 4 * part.len() {
                part.fill(EMPTY);
                continue;
            }
            while count > 0 {
                let (start, len) = (place(rng.u32(..), part.len()), count.min(ERASED_RUN));
                let before_wrap = len.min(part.len() - start);
                part[start..start + before_wrap].fill(EMPTY);
                part.iter_mut().take(len - before_wrap).for_each(|slot| *slot = EMPTY);
                count -= len;
            }
        }
    }

    /// About how many flows the recent arrivals came from. Those that turn up once in a sample stand
    /// for the traffic of the flows that it missed (Good and Turing).
    pub(super) fn flows(&self) -> f64 {
        let searched = &self.slots[..self.recent.min(FLOW_SEARCH)];
        let seen = searched.iter().copied().filter(|&tag| tag != EMPTY);
        let mut sample: ArrayVec<u32, FLOW_SAMPLE> = seen.take(FLOW_SAMPLE).collect();
        sample.sort_unstable();
        let runs = sample.chunk_by(|one, other| one == other);
        let (flows, once) =
            runs.fold((0, 0), |(flows, once), run| (flows + 1, once + usize::from(run.len() == 1)));
        (flows * sample.len()) as f64 / (sample.len() - once).max(1) as f64
    }

    #[cfg(test)]
    pub(super) fn set(&mut self, place: usize, tag: u32) {
        self.slots[place] = tag;
    }

    pub(super) fn erase(&mut self, tag: u32) {
        for slot in &mut self.slots {
            *slot = if *slot == tag { EMPTY } else { *slot };
        }
    }

    /// One slot of the whole list, at random.
    #[inline]
    pub(super) fn draw(&self, rng: &mut Rng) -> u32 {
        self.slots[place(rng.u32(..), self.slots.len())]
    }

    #[inline]
    pub(super) fn start(&self, rng: &mut Rng) -> Start {
        let random = rng.u64(..);
        Start {
            recent: place(random as u32, self.recent),
            history: place((random >> 32) as u32, self.slots.len() - self.recent),
            pattern: rng.u32(..) as usize % PATTERN,
        }
    }

    /// A window of `samples` slots, in pieces. It holds every shorter window from the same start.
    #[inline(always)]
    pub(super) fn window(&self, start: Start, samples: usize) -> [&[u32]; 4] {
        let counted = |index: usize| usize::from(self.pattern[index]);
        let end = start.pattern + samples;
        let from_recent =
            end / PATTERN * counted(PATTERN) + counted(end % PATTERN) - counted(start.pattern);
        let (recent, history) = self.slots.split_at(self.recent);
        let (recent, recent_wrapped) = around(recent, start.recent, from_recent);
        let (history, history_wrapped) = around(history, start.history, samples - from_recent);
        [history, recent, history_wrapped, recent_wrapped]
    }

    /// Takes over the contents of `previous`, each part repeated or cut to its new size.
    pub(super) fn inherit(&mut self, previous: &mut Self) {
        if (self.len(), self.recent) == (previous.len(), previous.recent) {
            return std::mem::swap(self, previous);
        }
        let (recent, history) = self.slots.split_at_mut(self.recent);
        let (old_recent, old_history) = previous.slots.split_at(previous.recent);
        for (part, old) in [(recent, old_recent), (history, old_history)] {
            part.iter_mut().zip(old.iter().cycle()).for_each(|(slot, &tag)| *slot = tag);
        }
    }
}

/// Up to `len` slots of the ring `part` from `start`: those before its end, and those after.
#[inline(always)]
fn around(part: &[u32], start: usize, len: usize) -> (&[u32], &[u32]) {
    let (wrapped, straight) = part.split_at(start);
    let before_wrap = len.min(straight.len());
    (&straight[..before_wrap], &wrapped[..(len - before_wrap).min(wrapped.len())])
}
