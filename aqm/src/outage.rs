//! Tells a link that is down, or a device that has stopped, from one that is only busy.

use crate::{Link, Nanos};

/// A link is given its queue's limit in time, within these bounds, to take a packet.
const MIN_TIMEOUT: Nanos = Nanos::from_millis(50);
const MAX_TIMEOUT: Nanos = Nanos::from_millis(250);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Outage {
    blocked_since: Option<Nanos>,
    /// Whether that has lasted too long.
    pub(crate) is_on: bool,
}

impl Outage {
    /// Notes that the link takes nothing now. Returns whether that starts an outage.
    #[inline]
    pub(crate) fn note_blocked(&mut self, link: &Link, now: Nanos) -> bool {
        let lasted = now - *self.blocked_since.get_or_insert(now);
        let starts =
            !self.is_on && lasted >= MIN_TIMEOUT && lasted >= link.limit_time().min(MAX_TIMEOUT);
        self.is_on |= starts;
        starts
    }
}
