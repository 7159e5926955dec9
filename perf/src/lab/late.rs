//! Makes the router's worker late, as a busy hypervisor would: a real-time thread takes its core.

use std::hint;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::THIS_THREAD;
use crate::rig::run_in_real_time;

const TAKEN: Duration = Duration::from_millis(2);
const PERIOD: Duration = Duration::from_millis(4);

/// Takes `core` for 2 ms in every 4 until `done`, and returns the share of the time that it had it.
/// The calling thread must be on the hosts' cores.
pub(super) fn take_core(core: usize, done: &AtomicBool) -> Result<f64> {
    ensure!(
        !sched_getaffinity(THIS_THREAD)?.is_set(core)?,
        "a late worker needs two cores, or the hosts would be late too"
    );
    let mut only = CpuSet::new();
    only.set(core)?;
    sched_setaffinity(THIS_THREAD, &only)?;
    ensure!(
        run_in_real_time(),
        "a late worker needs a real-time thread, and this process may not have one\n\
         in a container, start the container with --privileged"
    );
    let start = Instant::now();
    let (mut due, mut taken) = (start, Duration::ZERO);
    while !done.load(Ordering::Relaxed) {
        let woken = Instant::now();
        while woken.elapsed() < TAKEN {
            hint::spin_loop();
        }
        taken += TAKEN;
        // Turns that were missed are not made up, which would take the core for longer.
        due = (due + PERIOD).max(Instant::now() + (PERIOD - TAKEN) / 2);
        sleep(due.saturating_duration_since(Instant::now()));
    }
    Ok(taken.div_duration_f64(start.elapsed()))
}
