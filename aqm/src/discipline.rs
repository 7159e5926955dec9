//! What a discipline must provide.
//!
//! Each module under `disciplines` has three types: `Config`, its table in the file; the
//! discipline itself, which each worker runs on its part of the port; and `Law`, which the control thread runs.

use arrayvec::ArrayVec;

use crate::interval::Interval;
use crate::queue::Queue;
use crate::{Burst, Invalid, Link, Packet};

/// A discipline's table in the file.
pub(crate) trait Settings: Default {
    /// Refuses what is out of range. Keys are named without the table's name.
    fn check(&self, _link: &Link) -> Result<(), Invalid> {
        Ok(())
    }
}

/// A control law: the parameters that it moves, with any signal of the discipline's own.
pub(crate) trait ControlLaw: Copy {
    /// One step. A pure function.
    fn adapt(self, interval: &Interval) -> Self;

    /// Takes in what a less busy part of a split port observed.
    fn merge(self, _other: Self) -> Self {
        self
    }
}

/// A level that each part of a split port integrates by itself from the same queue. Their
/// samples differ a little, so at each step all go on from the busiest one's.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Level(pub(crate) f64);

impl ControlLaw for Level {
    fn adapt(self, _interval: &Interval) -> Self {
        self
    }
}

/// The law of a discipline that the control thread leaves alone.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fixed;

impl ControlLaw for Fixed {
    fn adapt(self, _interval: &Interval) -> Self {
        self
    }
}

/// The per-packet half of a discipline. Apart from `new`, no method may allocate.
pub(crate) trait Discipline<H>: Sized {
    type Config: Settings;
    type Law: ControlLaw;

    /// Whether it can do its work on a port that is split over workers.
    const DECIDES_ON_ARRIVAL: bool = true;

    /// `config` has passed its check against `link`.
    fn new(config: &Self::Config, link: &Link, seed: u64) -> Self;

    /// Shares with `first` whatever the parts of a split port must agree on within a burst.
    fn join(&mut self, _first: &Self) {}

    /// The room that the FIFO needs.
    fn slots(&self, link: &Link) -> usize {
        link.slots()
    }

    /// Whether it wants the `label` of arriving packets.
    fn reads_labels(&self) -> bool {
        false
    }

    /// Settles or refuses every packet of a burst that is not empty. All arrive at `queue.now`.
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>);

    /// Whether packets that it has just admitted to an empty queue may skip it.
    #[inline]
    fn may_bypass(&self, _queue: &Queue<H>) -> bool {
        true
    }

    /// Keeps the packets that it has just admitted, each with its lane.
    #[inline(always)]
    fn store(
        &mut self,
        packets: impl ExactSizeIterator<Item = (usize, Packet<H>)>,
        queue: &mut Queue<H>,
    ) {
        queue.fifo.extend(packets.map(|(_, packet)| packet));
    }

    /// Whether the FIFO may now be sent as it stands, in bulk, without asking [`dequeue`](Self::dequeue).
    #[inline]
    fn sends_fifo_as_it_is(&self, _queue: &Queue<H>) -> bool {
        true
    }

    /// The next packet for the link. `None` only once the backlog is empty.
    #[inline]
    fn dequeue(&mut self, queue: &mut Queue<H>) -> Option<Packet<H>> {
        queue.pop()
    }

    /// Ends an interval: returns the law's input, and resets any signal that covers one interval.
    fn observe(&mut self, queue: &Queue<H>) -> Self::Law;

    /// Takes the law's output.
    fn tune(&mut self, _law: &Self::Law, _queue: &mut Queue<H>) {}

    /// The live parameters, for statistics and plots. The one that adapts comes first.
    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        Parameters::default()
    }

    /// Moves every packet in a lane of the discipline's own to `queue.fifo`, keeping each flow in
    /// order, before it is replaced. Its successor must serve what it finds there first.
    fn surrender(&mut self, _queue: &mut Queue<H>) {}

    /// Takes the packets in the lanes of `previous`, when only the settings change. Any that it
    /// leaves are [surrendered](Self::surrender).
    fn take_over(&mut self, _previous: &mut Self) {}

    /// Takes over what `previous` has learnt, when only the settings change.
    fn inherit(&mut self, _previous: &mut Self, _queue: &Queue<H>) {}
}

/// The value of a live parameter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    /// A quantity.
    Number(f64),
    /// A choice among names.
    Text(&'static str),
}

impl From<f64> for Value {
    fn from(number: f64) -> Self {
        Self::Number(number)
    }
}

impl From<&'static str> for Value {
    fn from(text: &'static str) -> Self {
        Self::Text(text)
    }
}

/// A discipline's live parameters by name. The one that adapts, if any, comes first.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Parameters(ArrayVec<(&'static str, Value), 10>);

impl Parameters {
    pub(crate) fn with(mut self, name: &'static str, value: impl Into<Value>) -> Self {
        self.0.push((name, value.into()));
        self
    }

    /// Each parameter, in the discipline's order.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, Value)> + '_ {
        self.0.iter().copied()
    }

    /// The numeric parameter called `name`.
    pub fn number(&self, name: &str) -> Option<f64> {
        self.iter().find_map(|parameter| match parameter {
            (key, Value::Number(number)) if key == name => Some(number),
            _ => None,
        })
    }
}
