//! Ctrl-C and SIGTERM.

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};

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
