//! The thread that reads the workers' samples, and each second works out every rate.
//!
//! It puts what it finds on a [`Board`]. Clients read that, and so never reach a worker.

mod board;
mod diagnosis;
mod history;
mod listing;
mod meter;
mod sampling;
mod tcp;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use aqm::{Direction, Rate};
use crossbeam::channel::{self, RecvTimeoutError, Sender};
use dataplane::{CircuitPorts, Dataplane, Error};

pub(crate) use self::board::{Board, Circuits, State};
pub(crate) use self::history::Subject;
use self::sampling::Sampling;
use crate::config::RouterConfig;
use crate::watch::Observer;

/// A sampler's ring holds more than this at the sampling's budget.
const STEP: Duration = Duration::from_millis(20);
const SECOND: Duration = Duration::from_secs(1);

/// The running thread, which ends when this is dropped.
pub(crate) struct Monitor {
    running: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

struct Rounds {
    observer: Arc<Observer>,
    dataplane: Arc<Dataplane>,
    sampling: Option<Sampling>,
    ports: Option<CircuitPorts>,
    keeps_history: bool,
}

/// The rate of each of the subscribers' ports, and of each of their uplinks.
pub(crate) fn port_rates(dataplane: &Dataplane, ports: &CircuitPorts) -> [Vec<Rate>; 2] {
    Direction::BOTH.map(|it| ports.of(it).iter().map(|&port| dataplane.link(port).rate()).collect())
}

impl Monitor {
    /// `None` if nothing needs it.
    pub(crate) fn start(
        config: &RouterConfig,
        observer: Arc<Observer>,
        dataplane: Arc<Dataplane>,
    ) -> Result<Option<Self>, Error> {
        let ports = config.subscribers.as_ref().map(|all| all.ports.clone());
        if !config.measures && ports.is_none() && config.dashboard.is_none() {
            return Ok(None);
        }
        let samples = config.measures.then(|| dataplane.sample()).transpose()?;
        let sampling =
            samples.map(|samples| Sampling::new(samples, config.ports.len(), ports.clone()));
        let mut rounds = Rounds {
            observer,
            dataplane,
            sampling,
            ports,
            keeps_history: config.dashboard.is_some(),
        };
        rounds.roll(SECOND)?;
        let (running, stopped) = channel::bounded(0);
        let thread = std::thread::spawn(move || {
            let (mut rolled, mut due) = (Instant::now(), Instant::now() + SECOND);
            while stopped.recv_deadline(due.min(Instant::now() + STEP))
                == Err(RecvTimeoutError::Timeout)
            {
                rounds.step();
                let now = Instant::now();
                if now >= due {
                    // The control thread reports a worker that does not answer.
                    let _ = rounds.roll(now - std::mem::replace(&mut rolled, now));
                    due = (due + SECOND).max(now + SECOND / 2);
                }
            }
        });
        Ok(Some(Self { running: Some(running), thread: Some(thread) }))
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.running = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Rounds {
    fn step(&mut self) {
        self.sampling.iter_mut().for_each(Sampling::drain);
        // A rate changes by a reload, by `set`, or with the link's speed.
        let rates = self.ports.as_ref().map(|ports| port_rates(&self.dataplane, ports));
        rates.into_iter().for_each(|rates| self.observer.board.follow_port_rates(rates));
    }

    /// Ends a second.
    fn roll(&mut self, elapsed: Duration) -> Result<(), Error> {
        let (observer, seconds) = (&self.observer, elapsed.as_secs_f64());
        let strangers =
            self.ports.as_ref().map(|_| observer.in_turn(Dataplane::strangers)).transpose();
        let snapshot = self.keeps_history.then(|| observer.snapshot()).transpose();
        let findings = self.sampling.as_mut().map(Sampling::roll).unwrap_or_default();
        let (addresses, focus) = {
            let mut state = observer.board.write();
            state.roll(
                seconds,
                findings,
                strangers.ok().flatten().unwrap_or_default(),
                snapshot.ok().flatten(),
            );
            let focus = observer.board.focus(&state);
            (state.circuits.as_ref().map(|all| all.placement.addresses().clone()), focus)
        };
        match self.sampling.as_mut().and_then(|sampling| sampling.aim(addresses, focus)) {
            Some(slots) => observer.in_turn(|workers| workers.focus(slots)),
            None => Ok(()),
        }
    }
}
