//! `fairway run`.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::atomic::Ordering;

use anyhow::Result;
use control::Router;
use control::config::RouterConfig;
use tracing::Level;

pub fn run(file: &Path) -> Result<()> {
    let reload = crate::signals::reload_flag()?;
    let config = RouterConfig::load(file)?;
    let level = std::env::var("FAIRWAY_LOG")
        .ok()
        .and_then(|level| level.parse().ok())
        .unwrap_or(Level::INFO);
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        .with_max_level(level)
        .init();
    let stop = crate::signals::stop_flag()?;
    let router = Router::start(&config)?;
    while !stop.load(Ordering::Relaxed) {
        if reload.swap(false, Ordering::Relaxed) {
            router.reload();
        } else {
            std::thread::park();
        }
    }
    Ok(router.stop()?)
}
