//! Lets another thread run a function on a worker, between two bursts.
//!
//! This is how counters are read and parameters published: the worker's state stays its own, with
//! no lock or atomic on the packet path, and the caller makes and frees all memory involved.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;

use super::Worker;
use crate::Error;
use crate::to_workers::ToWorkers;

/// A worker that is this late has been stopped, or is stuck in a driver.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_micros(50);

pub(super) trait Visit: Send + Sync {
    fn run(&self, worker: &mut Worker);
}

struct Call<T> {
    /// Whoever takes this first decides: the worker runs the call, or the caller withdraws it.
    state: AtomicCell<Option<Box<T>>>,
    function: fn(&mut T, &mut Worker),
}

impl<T: Send> Visit for Call<T> {
    fn run(&self, worker: &mut Worker) {
        if let Some(mut state) = self.state.take() {
            (self.function)(&mut state, worker);
            self.state.store(Some(state));
        }
    }
}

#[derive(Clone)]
pub(crate) struct Mailbox(Arc<ToWorkers<Arc<dyn Visit>>>);

impl Mailbox {
    pub(crate) fn new() -> Self {
        Self(Arc::new(ToWorkers::new(64)))
    }

    #[inline]
    pub(super) fn take(&self) -> Option<Arc<dyn Visit>> {
        self.0.pop()
    }

    /// Has the worker run `function` on `state`, and gives `state` back.
    pub(crate) fn visit<T: Send + 'static>(
        &self,
        state: T,
        function: fn(&mut T, &mut Worker),
    ) -> Result<T, Error> {
        self.visit_within(ANSWER_TIMEOUT, state, function)
    }

    /// As [`visit`](Self::visit), for a step of a change that must not be left half made. It waits
    /// for as long as the worker takes.
    pub(crate) fn insist<T: Send + 'static>(
        &self,
        state: T,
        function: fn(&mut T, &mut Worker),
    ) -> Result<T, Error> {
        self.visit_within(Duration::MAX, state, function)
    }

    fn visit_within<T: Send + 'static>(
        &self,
        timeout: Duration,
        state: T,
        function: fn(&mut T, &mut Worker),
    ) -> Result<T, Error> {
        let stalled =
            || Error::new("a worker does not answer", "check that nothing else occupies its core");
        let call = Arc::new(Call { state: AtomicCell::new(Some(Box::new(state))), function });
        self.0.push(call.clone()).map_err(|_| stalled())?;
        // Counted in polls as well as time, so that a pause of the whole process is not taken for a stall.
        let (start, mut polls) = (Instant::now(), 0);
        while Arc::strong_count(&call) > 1 {
            polls += 1;
            if polls > 1000 && start.elapsed() > timeout && call.state.take().is_some() {
                return Err(stalled());
            }
            std::thread::sleep(POLL);
        }
        call.state.take().map(|state| *state).ok_or_else(stalled)
    }
}
