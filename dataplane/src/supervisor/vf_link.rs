//! Finds a reset of a VF's PF by the flap of its link.
//!
//! The reset wipes the VF's queues, and can wipe the interrupt that would have told of it. A VF
//! cannot tell that from a pulled cable, so it is opened anew whenever its link returns.

use std::time::{Duration, Instant};

/// A VF that has just been opened may show its link as down for this long.
const SETTLING_TIME: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct VfLink {
    was_down: bool,
    /// Set from a return of the link to the next look.
    is_reopening: bool,
    settling_until: Option<Instant>,
}

impl VfLink {
    pub(super) fn has_returned(&mut self, now: Instant, is_up: bool) -> bool {
        if std::mem::take(&mut self.is_reopening) {
            self.settling_until = Some(now + SETTLING_TIME);
        }
        self.settling_until.take_if(|until| is_up || now >= *until);
        self.is_reopening = is_up && self.was_down;
        self.was_down = !is_up && self.settling_until.is_none();
        self.is_reopening
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_flap_counts_but_not_the_one_that_a_new_start_makes() {
        let (mut link, mut now) = (VfLink::default(), Instant::now());
        let returns = [1, 0, 1, 0, 1, 0, 1, 0, 0, 0, 0, 1].map(|is_up| {
            now += SETTLING_TIME / 3;
            u8::from(link.has_returned(now, is_up == 1))
        });
        assert_eq!(returns, [0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 1]);
    }
}
