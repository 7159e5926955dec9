//! The course of a run: idle ping, warm-up, measurement.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::network::Network;
use super::outcome::Measurement;
use super::ping::Pinger;
use super::transfers::Transfers;
use super::{Experiment, Interrupted, Ping};
use crate::rig::Router;

const IDLE: Duration = Duration::from_millis(500);
/// A ping that is not back after this long is lost.
const PING_TIMEOUT: Duration = Duration::from_secs(5);
/// How often the progress bar moves, and the router is checked.
const STEP: Duration = Duration::from_millis(100);

/// The hosts at work.
struct Session<'a> {
    router: &'a mut Router,
    stop: &'a AtomicBool,
    transfers: Transfers,
    pinger: Pinger,
    progress: ProgressBar,
}

/// Runs the experiment's traffic on this thread. The router and the delay line must be running.
pub(super) fn measure(
    experiment: &Experiment,
    network: &Network,
    router: &mut Router,
    stop: &AtomicBool,
) -> Result<Measurement> {
    let mut session = Session {
        router,
        stop,
        transfers: Transfers::new(network, experiment.flows.len())?,
        pinger: Pinger::new(network)?,
        progress: progress_bar(IDLE + experiment.duration.into())?,
    };

    let probes = session.phase("Idle ping", IDLE)?;
    let ping_idle = session.await_pings(probes)?;
    ensure!(
        ping_idle.lost < ping_idle.sent,
        "no ping crossed the idle router. Its log:\n{}",
        session.router.log().trim_end()
    );

    session.transfers.start(network, &experiment.flows)?;
    session.phase("Warming up", experiment.warm_up.into())?;

    let (start, before) = (Instant::now(), session.transfers.received().to_vec());
    let probes = session.phase("Measuring", (experiment.duration - experiment.warm_up).into())?;
    let span = start.elapsed();
    let after = session.transfers.received().iter();
    let bytes = after.zip(before).map(|(after, before)| after - before).collect();
    Ok(Measurement { span, bytes, ping_idle, ping_loaded: session.await_pings(probes)? })
}

impl Session<'_> {
    /// Runs for `span`, and returns the numbers of the pings sent meanwhile.
    fn phase(&mut self, name: &'static str, span: Duration) -> Result<Range<usize>> {
        self.progress.set_prefix(name);
        let (first_probe, end) = (self.pinger.sent(), Instant::now() + span);
        while Instant::now() < end {
            let (start, before) = (Instant::now(), self.received());
            self.step(end.min(start + STEP))?;
            let megabits = (self.received() - before) as f64 * 8.0 / 1e6;
            let rate = megabits / start.elapsed().as_secs_f64();
            self.progress.set_message(format!("{rate:5.1} Mbit/s"));
            self.progress.inc(start.elapsed().as_millis() as u64);
        }
        Ok(first_probe..self.pinger.sent())
    }

    /// Keeps going until each of these pings is back or lost, so that slow ones count as slow.
    fn await_pings(&mut self, probes: Range<usize>) -> Result<Ping> {
        let deadline = Instant::now() + PING_TIMEOUT;
        while !self.pinger.answered_since(probes.end) && Instant::now() < deadline {
            self.step(Instant::now() + STEP)?;
        }
        Ok(Ping::of(self.pinger.round_trips(probes)))
    }

    fn step(&mut self, end: Instant) -> Result<()> {
        ensure!(!self.stop.load(Ordering::Relaxed), Interrupted);
        self.router.check_alive()?;
        loop {
            let now = Instant::now();
            if now >= end {
                return Ok(());
            }
            let next_ping = self.pinger.tick(now)?;
            self.transfers.serve(next_ping.min(end) - now)?;
        }
    }

    fn received(&self) -> u64 {
        self.transfers.received().iter().sum()
    }
}

/// Draws on standard error, if that is a terminal.
fn progress_bar(span: Duration) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix:10} {bar:40.cyan/blue} {elapsed:>3} {msg}")?;
    let bar = ProgressBar::new(span.as_millis() as u64);
    Ok(bar.with_style(style).with_finish(ProgressFinish::AndClear))
}
