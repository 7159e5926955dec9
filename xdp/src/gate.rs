//! The memory that the router shares with its XDP program.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use crate::tuning::Saved;

/// The clock that the program reads. It moves once a timer tick, and takes no system call.
pub fn now_ns() -> u64 {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).expect("Linux has this clock");
    Duration::from(now).as_nanos() as u64
}

/// Decides who gets an interface's frames. It is *open* while they go to Linux.
///
/// This is `struct gate` of `gate.bpf.c`.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Gate {
    /// The sockets get frames until then.
    deadline_ns: AtomicU64,
    /// The index of the interface that Linux sends them out of, or zero.
    pub(crate) peer: AtomicU32,
    /// The spells of being open that have ended, and their whole length.
    spells: AtomicU32,
    open_ns: AtomicU64,
    pub(crate) saved: Saved,
}

const _: () = assert!(size_of::<Gate>() <= 128);

impl Gate {
    /// Gives frames to the sockets until `deadline_ns`, at least. Any thread may call it.
    pub fn extend(&self, deadline_ns: u64, now_ns: u64) {
        if deadline_ns <= now_ns {
            return;
        }
        let old = self.deadline_ns.fetch_max(deadline_ns, Relaxed);
        if old <= now_ns {
            self.open_ns.fetch_add(now_ns - old, Relaxed);
            self.spells.fetch_add(1, Relaxed);
        }
    }

    /// Gives frames to Linux from now on.
    pub fn open(&self, now_ns: u64) {
        self.deadline_ns.fetch_min(now_ns, Relaxed);
    }

    /// Opens it, and starts its counts anew.
    pub(crate) fn reset(&self, now_ns: u64) {
        self.deadline_ns.store(now_ns, Relaxed);
        self.open_ns.store(0, Relaxed);
        self.spells.store(0, Relaxed);
    }

    /// How long it has been open, if it is.
    pub fn open_for(&self, now_ns: u64) -> Option<Duration> {
        now_ns.checked_sub(self.deadline_ns.load(Relaxed)).map(Duration::from_nanos)
    }

    /// How many spells of being open have ended, and how long they lasted in all.
    pub fn past_spells(&self) -> (u64, Duration) {
        (self.spells.load(Relaxed).into(), Duration::from_nanos(self.open_ns.load(Relaxed)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spell_counts_once_from_the_deadline_that_was_missed() {
        let (gate, nanos) = (Gate::default(), Duration::from_nanos);
        gate.reset(100);
        assert_eq!(gate.open_for(130), Some(nanos(30)));
        // One worker is still late.
        gate.extend(120, 130);
        assert_eq!(gate.past_spells(), (0, nanos(0)));
        // Two workers beat, and the second has seen an older pulse.
        gate.extend(225, 150);
        gate.extend(220, 150);
        assert_eq!((gate.open_for(224), gate.past_spells()), (None, (1, nanos(50))));
        gate.extend(400, 325);
        assert_eq!(gate.past_spells(), (2, nanos(150)));
        // A stop opens it at once, and a second stop does not shorten the spell.
        gate.open(330);
        gate.open(340);
        assert_eq!(gate.open_for(350), Some(nanos(20)));
    }
}
