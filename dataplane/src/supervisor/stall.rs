//! Finds a NIC that has stopped sending and says nothing, as after a reset on the PCI bus.

use std::time::{Duration, Instant};

/// A working link with no pause frames empties a ring in far less.
const TX_TIMEOUT: Duration = Duration::from_secs(1);

/// For each TX queue that is being refused: since when, and its count at the last look.
#[derive(Default)]
pub(super) struct Stall(Vec<Option<(Instant, u64)>>);

impl Stall {
    /// `refusals` has, for each queue, how many times in a row the device has taken nothing.
    pub(super) fn is_stalled(&mut self, now: Instant, link_is_up: bool, refusals: &[u64]) -> bool {
        self.0.resize(refusals.len(), None);
        let mut is_stalled = false;
        for (run, &count) in self.0.iter_mut().zip(refusals) {
            let unbroken = run.filter(|&(_, before)| link_is_up && count >= before);
            // A count that stands still is only a queue that has nothing more to offer.
            is_stalled |=
                unbroken.is_some_and(|(since, before)| count > before && now - since >= TX_TIMEOUT);
            *run = (link_is_up && count > 0)
                .then(|| (unbroken.map_or(now, |(since, _)| since), count));
        }
        is_stalled
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The look at which a stall is found, given the link and a queue's count at each.
    fn found(looks: &[(bool, u64)]) -> Option<usize> {
        let (mut stall, start) = (Stall::default(), Instant::now());
        (0..looks.len()).find(|&at| {
            stall.is_stalled(start + TX_TIMEOUT / 2 * at as u32, looks[at].0, &[0, looks[at].1])
        })
    }

    #[test]
    fn only_unbroken_refusals_on_a_live_link_are_a_stall() {
        assert_eq!(found(&[(true, 0), (true, 5), (true, 9), (true, 20)]), Some(3));
        assert_eq!(found(&[(true, 5), (true, 9), (true, 2), (true, 3), (true, 0)]), None);
        assert_eq!(found(&[(false, 5), (false, 9), (false, 20), (true, 30), (true, 31)]), None);
        assert_eq!(found(&[(true, 5), (true, 5), (true, 5), (true, 5)]), None);
    }
}
