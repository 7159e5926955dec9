//! The control thread: every 100 ms it takes each port through one step of its control law.
//!
//! It knows no discipline. A law is a pure function in `aqm`, and a new one needs no change here.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Instant;

use aqm::Observation;
use crossbeam::channel::{self, Sender, select};
use dataplane::{Dataplane, Error};

/// How well the thread keeps time.
#[derive(Default)]
pub(crate) struct Pulse {
    /// Steps that every worker answered.
    pub(crate) ticks: AtomicU64,
    /// The longest from a step's due time to its end.
    pub(crate) worst_lateness_us: AtomicU64,
}

impl Pulse {
    fn note(&self, due: Instant, outcome: Result<(), Error>) {
        self.worst_lateness_us.fetch_max(due.elapsed().as_micros() as u64, Relaxed);
        match outcome {
            Ok(()) => _ = self.ticks.fetch_add(1, Relaxed),
            Err(error) => tracing::warn!("{error}"),
        }
    }
}

/// The running thread, which ends when this is dropped.
pub(crate) struct Adaptation {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Adaptation {
    pub(crate) fn start(dataplane: Arc<Dataplane>, pulse: Arc<Pulse>) -> Self {
        let (stop, stopped) = channel::bounded(1);
        // A missed tick is not made up: the next observation covers all the time that passed.
        let ticks = channel::tick(Observation::PERIOD.into());
        let thread = std::thread::spawn(move || {
            loop {
                select! {
                    recv(stopped) -> _ => return,
                    recv(ticks) -> due => pulse.note(due.unwrap_or_else(|_| Instant::now()), step(&dataplane)),
                }
            }
        });
        Self { stop, thread: Some(thread) }
    }
}

fn step(dataplane: &Dataplane) -> Result<(), Error> {
    dataplane.tune(dataplane.observe()?.iter().map(Observation::adapt).collect())
}

impl Drop for Adaptation {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
