//! `fairway run`.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use control::Router;
use control::config::RouterConfig;
use sd_notify::NotifyState;

use crate::logs;

const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub fn run(file: &Path) -> Result<()> {
    let reload = crate::signals::reload_flag()?;
    logs::start()?;
    let config = RouterConfig::load_for_start(file)?;
    let outcome = serve(config, reload);
    logs::flush(true);
    outcome
}

fn serve(config: RouterConfig, reload: &AtomicBool) -> Result<()> {
    let stop = crate::signals::stop_flag()?;
    let router = Router::start(&config)?;
    // It shares the first roster, which a reload could otherwise never free.
    drop(config);
    notify(NotifyState::Ready);
    let watchdog = watchdog();
    let pause = watchdog.map_or(LONGEST_PAUSE, |limit| LONGEST_PAUSE.min(limit / 4));
    let mut ticks = 0;
    while !stop.load(Ordering::Relaxed) && !router.needs_restart() {
        std::thread::park_timeout(pause);
        if reload.swap(false, Ordering::Relaxed) {
            router.reload();
        }
        logs::flush(false);
        if watchdog.is_some() && std::mem::replace(&mut ticks, router.ticks()) < ticks {
            notify(NotifyState::Watchdog);
        }
    }
    notify(NotifyState::Stopping);
    Ok(router.stop()?)
}

/// How long systemd waits for a sign of life, if it does.
fn watchdog() -> Option<Duration> {
    let mut limit = 0;
    sd_notify::watchdog_enabled(false, &mut limit).then(|| Duration::from_micros(limit))
}

/// Tells systemd, if that started us.
fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(false, &[state]) {
        tracing::warn!("cannot reach systemd at NOTIFY_SOCKET: {error}");
    }
}
