//! Link state propagation: when one end of a bridge loses its link, the other is switched off, so
//! that the neighbours on both sides fail over.
//!
//! An end that is switched off has no link either. Were that passed on too, each end would hold the
//! other down for ever. So at most one is off, and its link is not looked at until it has had time
//! to come back.

use std::time::{Duration, Instant};

/// Longer than autonegotiation takes on copper.
const NEGOTIATION: Duration = Duration::from_secs(10);
/// A link may flap as it comes up. One that has been up for this long has done so.
const STEADY: Duration = Duration::from_secs(1);

/// A port to switch, and whether on.
pub(super) type Switch = (usize, bool);

struct End {
    port: usize,
    /// Until then, a missing link is taken to be on its way up.
    negotiates_until: Instant,
    last_down: Instant,
}

impl End {
    fn switched_on(port: usize, now: Instant) -> Self {
        Self { port, negotiates_until: now + NEGOTIATION, last_down: now }
    }

    fn is_lost(&mut self, is_up: bool, now: Instant) -> bool {
        if !is_up {
            self.last_down = now;
        } else if now >= self.last_down + STEADY {
            self.negotiates_until = now;
        }
        !is_up && now >= self.negotiates_until
    }
}

pub(super) struct Propagation {
    ends: [End; 2],
    /// The end that is switched off.
    off: Option<usize>,
}

impl Propagation {
    /// For two ports that have just been switched on.
    pub(super) fn new(ports: [usize; 2], now: Instant) -> Self {
        Self { ends: ports.map(|port| End::switched_on(port, now)), off: None }
    }

    /// The port that is switched off.
    pub(super) fn off(&self) -> Option<usize> {
        self.off.map(|end| self.ends[end].port)
    }

    /// Takes whether each port of the router has a link.
    pub(super) fn step(&mut self, up: &[bool], now: Instant) -> Option<Switch> {
        let Some(off) = self.off else {
            let lost = self.ends.iter_mut().position(|end| end.is_lost(up[end.port], now))?;
            self.off = Some(1 - lost);
            return Some((self.ends[1 - lost].port, false));
        };
        let port = self.ends[off].port;
        up[self.ends[1 - off].port].then(|| {
            (self.ends[off], self.off) = (End::switched_on(port, now), None);
            (port, true)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(50);
    /// The ticks that a cable takes to come up: 4 s.
    const TRAINING: u32 = 80;

    /// Two bridges in a row, on three cables. Ports 1 and 2 share the middle one.
    struct Chain {
        bridges: [Propagation; 2],
        plugged: [bool; 3],
        on: [bool; 4],
        /// For each cable, the ticks since it was last unplugged or switched off.
        trained: [u32; 3],
        now: Instant,
    }

    impl Chain {
        fn new() -> Self {
            let now = Instant::now();
            let bridges = [[0, 1], [2, 3]].map(|ports| Propagation::new(ports, now));
            Self { bridges, plugged: [true; 3], on: [true; 4], trained: [0; 3], now }
        }

        /// Returns which cables are up at the end.
        fn run(&mut self, ticks: u32) -> [bool; 3] {
            let mut cables = [false; 3];
            for _ in 0..ticks {
                self.now += TICK;
                let on = [self.on[0], self.on[1] && self.on[2], self.on[3]];
                for cable in 0..3 {
                    let is_live = self.plugged[cable] && on[cable];
                    self.trained[cable] = if is_live { self.trained[cable] + 1 } else { 0 };
                    // It flaps once on the way.
                    cables[cable] = self.trained[cable] >= TRAINING || self.trained[cable] == 20;
                }
                let up = [0, 1, 1, 2].map(|cable| cables[cable]);
                for (port, on) in self.bridges.iter_mut().filter_map(|it| it.step(&up, self.now)) {
                    self.on[port] = on;
                }
            }
            cables
        }
    }

    #[test]
    fn a_loss_reaches_both_far_ends_at_once_and_so_does_the_repair() {
        let mut chain = Chain::new();
        assert_eq!(chain.run(200), [true; 3]);
        for cable in 0..3 {
            chain.plugged[cable] = false;
            assert_eq!(chain.run(3), [false; 3]);
            assert_eq!(chain.run(1000), [false; 3]);
            chain.plugged[cable] = true;
            assert_eq!(chain.run(4 * TRAINING), [true; 3]);
        }
    }

    #[test]
    fn no_order_of_losses_and_repairs_latches() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let mut chain = Chain::new();
            for _ in 0..8 {
                chain.plugged[random.usize(..3)] ^= true;
                chain.run(random.u32(..300));
            }
            let is_whole = chain.plugged == [true; 3];
            assert_eq!(chain.run(1000), [is_whole; 3]);
            chain.plugged = [true; 3];
            assert_eq!(chain.run(1000), [true; 3]);
        }
    }
}
