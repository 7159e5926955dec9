//! The control thread: every 100 ms it takes each port through one step of its control law.
//!
//! It knows no discipline. A law is a pure function in `aqm`, and a new one needs no change here.

use std::sync::Arc;
use std::thread::JoinHandle;

use aqm::Observation;
use crossbeam::channel::{self, Sender, select};
use dataplane::{Dataplane, Error};

/// The running thread, which ends when this is dropped.
pub(crate) struct Adaptation {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Adaptation {
    pub(crate) fn start(dataplane: Arc<Dataplane>) -> Self {
        let (stop, stopped) = channel::bounded(1);
        // A missed tick is not made up: the next observation covers all the time that passed.
        let ticks = channel::tick(Observation::PERIOD.into());
        let thread = std::thread::spawn(move || {
            loop {
                select! {
                    recv(stopped) -> _ => return,
                    recv(ticks) -> _ => step(&dataplane).unwrap_or_else(|error| tracing::warn!("{error}")),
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
