//! Gives the core back while there is nothing to do.

use aqm::Nanos;

/// A gap shorter than this is part of the traffic.
const MIN_GAP: Nanos = Nanos::from_micros(50);
/// Bounds what the first packet after a pause has to wait.
const MAX_NAP: Nanos = Nanos::from_micros(400);

pub(super) struct Idle {
    last_traffic: Nanos,
}

impl Idle {
    pub(super) fn new(now: Nanos) -> Self {
        Self { last_traffic: now }
    }

    #[inline]
    pub(super) fn note_traffic(&mut self, now: Nanos) {
        self.last_traffic = now;
    }

    /// How long to sleep: longer as the quiet lasts, and never past a departure that is still to come.
    fn nap(&self, now: Nanos, next_departure: Option<Nanos>) -> Option<Nanos> {
        let quiet = now - self.last_traffic;
        // A departure that is overdue waits for its device, which spinning does not hurry.
        let until_due = next_departure.filter(|&due| due > now).map_or(MAX_NAP, |due| due - now);
        (quiet >= MIN_GAP && until_due >= MIN_GAP)
            .then(|| Nanos(quiet.0 / 4).min(MAX_NAP).min(until_due))
    }

    pub(super) fn rest(&self, now: Nanos, next_departure: Option<Nanos>) {
        match self.nap(now, next_departure) {
            Some(nap) => std::thread::sleep(nap.into()),
            None => std::hint::spin_loop(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn naps_grow_with_the_quiet_and_end_before_a_departure() {
        let (idle, at) = (Idle::new(Nanos::ZERO), Nanos::from_micros);
        assert_eq!(idle.nap(at(10), None), None);
        assert_eq!(idle.nap(at(400), None), Some(at(100)));
        assert_eq!(idle.nap(at(9000), None), Some(MAX_NAP));
        assert_eq!(idle.nap(at(9000), Some(at(9200))), Some(at(200)));
        assert_eq!(idle.nap(at(9000), Some(at(9010))), None);
        assert_eq!(idle.nap(at(9000), Some(at(100))), Some(MAX_NAP));
    }
}
