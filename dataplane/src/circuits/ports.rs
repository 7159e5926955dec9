//! The ports by which subscribers' packets leave.

use aqm::Direction;

use crate::{Port, Role};

/// The ports by which subscribers' packets leave. Each is a bottleneck of its own.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CircuitPorts {
    /// Those that face the subscribers.
    pub down: Vec<usize>,
    /// Those by which their uploads leave.
    pub up: Vec<usize>,
    /// Those of both that carry nothing else.
    pub(crate) dedicated: Vec<usize>,
}

impl CircuitPorts {
    /// Finds among `all` ports the uplinks of those that face the subscribers.
    pub fn new(all: &[Port], mut down: Vec<usize>) -> Self {
        down.sort_unstable();
        down.dedup();
        let leads_to = |from: usize, to: usize| match (&all[from].role, &all[to].role) {
            (Role::Bridge { peer }, _) => *peer == to,
            (Role::Routed { .. }, role) => from != to && matches!(role, Role::Routed { .. }),
        };
        let others = || (0..all.len()).filter(|port| !down.contains(port));
        let up: Vec<_> = others().filter(|&to| down.iter().any(|&it| leads_to(it, to))).collect();
        let is_dedicated = |&&to: &&usize| !others().any(|from| leads_to(from, to));
        let dedicated = down.iter().chain(up.iter().filter(is_dedicated)).copied().collect();
        Self { down, up, dedicated }
    }

    /// The ports that packets leave by in one `direction`.
    pub fn of(&self, direction: Direction) -> &[usize] {
        match direction {
            Direction::Down => &self.down,
            Direction::Up => &self.up,
        }
    }
}
