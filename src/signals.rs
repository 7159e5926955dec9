//! Ctrl-C, SIGTERM and SIGHUP.

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal};

static STOP: AtomicBool = AtomicBool::new(false);

/// A flag that a signal sets. The signal also unparks the calling thread. Call it once.
pub fn stop_flag() -> Result<&'static AtomicBool> {
    let waiting = std::thread::current();
    ctrlc::set_handler(move || {
        STOP.store(true, Ordering::Relaxed);
        waiting.unpark();
    })
    .context("cannot catch signals")?;
    Ok(&STOP)
}

/// As [`stop_flag`] for SIGHUP, which then no longer stops. Call it before any thread is started.
pub fn reload_flag() -> Result<&'static AtomicBool> {
    static RELOAD: AtomicBool = AtomicBool::new(false);
    let (hang_up, waiting) = (SigSet::from(Signal::SIGHUP), std::thread::current());
    // Every later thread inherits the mask, so no handler ever sees the signal.
    hang_up.thread_block().context("cannot catch SIGHUP")?;
    std::thread::spawn(move || {
        while hang_up.wait().is_ok() {
            RELOAD.store(true, Ordering::Relaxed);
            waiting.unpark();
        }
    });
    Ok(&RELOAD)
}
