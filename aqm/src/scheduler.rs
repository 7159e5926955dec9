//! What stands between a port's arrivals and its shaper: a discipline, or classes with one each.

use crate::diffserv::{BEST_EFFORT, Classes, Diffserv};
use crate::discipline::Discipline;
use crate::disciplines::AnyDiscipline;
use crate::queue::Queue;
use crate::{Burst, DisciplineName, EgressConfig, Link, Nanos, Packet, Parameters, Volume};

pub(crate) enum Scheduler<H> {
    One(AnyDiscipline<H>),
    Classes(Box<Classes<H>>),
}

impl<H> Scheduler<H> {
    pub(crate) fn new(config: &EgressConfig, link: &Link, seed: u64, now: Nanos) -> Self {
        match config.diffserv {
            Diffserv::Off => Self::One(AnyDiscipline::new(config, link, seed)),
            _ => Self::Classes(Box::new(Classes::new(config, link, seed, now))),
        }
    }

    pub(crate) fn slots(&self, link: &Link) -> usize {
        match self {
            Self::One(discipline) => discipline.slots(link),
            Self::Classes(classes) => classes.slots(),
        }
    }

    pub(crate) fn name(&self) -> DisciplineName {
        match self {
            Self::One(discipline) => discipline.name(),
            Self::Classes(classes) => classes.all[BEST_EFFORT].stage.discipline(),
        }
    }

    pub(crate) fn parameters(&self, queue: &Queue<H>) -> Parameters {
        match self {
            Self::One(discipline) => discipline.parameters(queue),
            Self::Classes(classes) => classes.all[BEST_EFFORT].stage.parameters(),
        }
    }

    #[inline]
    pub(crate) fn reads_labels(&self) -> bool {
        match self {
            Self::One(discipline) => discipline.reads_labels(),
            Self::Classes(classes) => classes.all[BEST_EFFORT].stage.reads_labels(),
        }
    }

    #[inline]
    pub(crate) fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        match self {
            Self::One(discipline) => discipline.judge(burst, queue),
            Self::Classes(classes) => classes.judge(burst, queue),
        }
    }

    #[inline]
    pub(crate) fn may_bypass(&self, queue: &Queue<H>) -> bool {
        matches!(self, Self::One(discipline) if discipline.may_bypass(queue))
    }

    #[inline]
    pub(crate) fn store(&mut self, burst: &mut Burst<H>, admitted: u64, queue: &mut Queue<H>) {
        match self {
            Self::One(discipline) => discipline.store(burst, admitted, queue),
            Self::Classes(classes) => classes.store(burst, admitted, queue),
        }
    }

    /// See [`serve`].
    #[inline]
    pub(crate) fn serve<S>(
        &mut self,
        queue: &mut Queue<H>,
        most: Volume,
        state: S,
        send: impl FnMut(S, Packet<H>) -> S,
    ) -> (Volume, S) {
        match self {
            Self::One(discipline) => discipline.serve(queue, most, state, send),
            Self::Classes(classes) => one_by_one(|| classes.dequeue(queue), most, state, send),
        }
    }

    /// Moves every packet to the FIFO of `queue`.
    pub(crate) fn surrender(&mut self, queue: &mut Queue<H>) {
        match self {
            Self::One(discipline) => discipline.surrender(queue),
            Self::Classes(classes) => classes.surrender(queue),
        }
    }

    /// Takes the packets of `previous` where it can keep their order, and leaves the rest in the FIFO.
    pub(crate) fn take_over(&mut self, previous: &mut Self, queue: &mut Queue<H>) {
        match (&mut *self, &mut *previous) {
            (Self::One(new), Self::One(old)) => new.take_over(old),
            (Self::Classes(new), Self::Classes(old)) => new.take_over(old, queue.now),
            _ => {}
        }
        previous.surrender(queue);
    }

    pub(crate) fn inherit(&mut self, previous: &mut Self, queue: &Queue<H>) {
        if let (Self::One(new), Self::One(old)) = (self, previous) {
            new.inherit(old, queue);
        }
    }
}

/// Sends up to `most.packets`, each starting within `most.bytes`. Returns what was sent.
#[inline]
pub(crate) fn serve<H, S>(
    discipline: &mut impl Discipline<H>,
    queue: &mut Queue<H>,
    most: Volume,
    state: S,
    send: impl FnMut(S, Packet<H>) -> S,
) -> (Volume, S) {
    if !discipline.sends_fifo_as_it_is(queue) {
        return one_by_one(|| discipline.dequeue(queue), most, state, send);
    }
    let (sent, state) = queue.fifo.pop_many(most, state, send);
    queue.backlog -= sent;
    (sent, state)
}

#[inline]
fn one_by_one<H, S>(
    mut next: impl FnMut() -> Option<Packet<H>>,
    most: Volume,
    mut state: S,
    mut send: impl FnMut(S, Packet<H>) -> S,
) -> (Volume, S) {
    let mut sent = Volume::default();
    while sent.packets < most.packets
        && sent.bytes <= most.bytes
        && let Some(packet) = next()
    {
        sent += Volume::of(&packet);
        state = send(state, packet);
    }
    (sent, state)
}
