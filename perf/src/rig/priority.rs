//! Puts the lab ahead of the machine's other work. Where that is not allowed, nothing changes.

use std::fs;

use nix::libc;

use super::Router;

const MIN_NICE: libc::c_int = -20;

/// For this thread, and the threads and processes that it goes on to start.
#[allow(unsafe_code, reason = "nix has no wrapper for setpriority")]
pub(crate) fn raise_priority() {
    // SAFETY: the call takes no pointer. On Linux, process 0 is the calling thread.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, MIN_NICE) };
}

/// Lets this thread, and those that it goes on to start, run as soon as they wake. Returns
/// whether that is allowed.
///
/// Niceness counts only within a session, and ours is the user's own, which is not ours to change.
#[allow(unsafe_code, reason = "nix has no wrapper for sched_setscheduler")]
pub(crate) fn run_in_real_time() -> bool {
    let lowest = libc::sched_param { sched_priority: 1 };
    // SAFETY: the call reads one sched_param, which outlives it.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_RR, &raw const lowest) == 0 }
}

impl Router {
    /// Puts the router's session ahead of the others. It polls, so real time would starve them.
    pub(crate) fn raise_priority(&self) {
        let _ = fs::write(format!("/proc/{}/autogroup", self.id()), MIN_NICE.to_string());
    }
}
