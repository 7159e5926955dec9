//! How much of a worker's time goes to turns that move packets.

use aqm::Nanos;

use crate::status::WorkerStatus;

const WINDOW: Nanos = Nanos::from_secs(1);

#[derive(Default)]
pub(super) struct Load {
    busy: Nanos,
    /// The start of the current window, and `busy` then.
    window: (Nanos, Nanos),
    last_window: f64,
}

impl Load {
    #[inline]
    pub(super) fn add(&mut self, busy: Nanos) {
        self.busy += busy;
    }

    /// Ends the window if it is time. The control thread's visits come often enough for this.
    pub(super) fn roll(&mut self, now: Nanos) {
        let (start, before) = self.window;
        if now - start >= WINDOW {
            self.last_window = ((self.busy - before).0 as f64 / (now - start).0 as f64).min(1.0);
            self.window = (now, self.busy);
        }
    }

    pub(super) fn report(&self, status: &mut WorkerStatus) {
        (status.busy, status.load) = (self.busy, self.last_window);
    }
}
