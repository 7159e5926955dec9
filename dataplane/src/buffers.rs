//! Where packets may wait, besides the ports' queues.

use aqm::Rate;

/// The buffers that a [`Plan`](crate::Plan) is to have beyond those of its ports' queues.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Buffers {
    /// The packets that [circuits](crate::Dataplane::start_circuits) may hold.
    pub held: usize,
    /// In the order of the ports. A port beyond the list's end has the defaults.
    pub rings: Vec<Rings>,
}

impl Buffers {
    /// With this room for circuits, and default rings.
    pub fn holding(held: usize) -> Self {
        Self { held, rings: Vec::new() }
    }

    pub(crate) fn rings_of(&self, port: usize) -> Rings {
        self.rings.get(port).copied().unwrap_or_default()
    }
}

/// The frames in each of a device's rings, as a power of two. `None` is the default for its speed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rings {
    /// For each RX queue.
    pub rx: Option<u16>,
    /// For each TX queue.
    pub tx: Option<u16>,
}

/// [`Rings`], with the defaults filled in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RingLengths {
    pub(crate) rx: u16,
    pub(crate) tx: u16,
}

/// The defaults serve a queue of up to this rate, and double twice for faster ones.
const BASE_RATE: Rate = Rate(10_000_000_000);
const MAX_SCALE: u64 = 4;
/// The TX ring is short, so that the standing queue forms where the discipline sees it.
const BASE: RingLengths = RingLengths { rx: 2048, tx: 256 };

impl Rings {
    /// The lengths for a link of this `speed`, which so many `queues` share.
    pub(crate) fn lengths(self, speed: Rate, queues: usize) -> RingLengths {
        let share = speed.0.div_ceil(BASE_RATE.0 * queues.max(1) as u64);
        let scale = share.next_power_of_two().min(MAX_SCALE) as u16;
        RingLengths {
            rx: self.rx.unwrap_or(scale * BASE.rx),
            tx: self.tx.unwrap_or(scale * BASE.tx),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_defaults_follow_each_queues_share_of_the_speed() {
        let lengths = |rings: Rings, gigabits: u64, queues| {
            let RingLengths { rx, tx } = rings.lengths(Rate(gigabits * 1_000_000_000), queues);
            [rx, tx]
        };
        for (gigabits, queues, expected) in [
            (0, 1, [2048, 256]),
            (10, 1, [2048, 256]),
            (25, 2, [4096, 512]),
            (100, 1, [8192, 1024]),
            (100, 14, [2048, 256]),
        ] {
            assert_eq!(lengths(Rings::default(), gigabits, queues), expected);
        }
        assert_eq!(lengths(Rings { rx: Some(512), tx: None }, 100, 1), [512, 1024]);
    }
}
