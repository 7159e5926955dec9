//! The course of a run: idle ping, warm-up, measurement, and the wait for what is still queued.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant, SystemTime};
use std::{panic, process};

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;

use super::delay_line::{self, Crossing};
use super::ledger::Ledger;
use super::machine::{self, CpuTimes, Segments};
use super::network::{HOST_INTERFACE, Network};
use super::ping::Pinger;
use super::scalable::L4sFlows;
use super::tap::Taps;
use super::transfers::{Transfer, Transfers};
use super::{Experiment, Interrupted, Machine, Ping, flood, late};
use crate::rig::Router;

/// How long the idle router is pinged before the flows start.
pub(super) const IDLE: Duration = Duration::from_millis(500);
/// What has not arrived this long after the end is lost.
const LONGEST_DRAIN: Duration = Duration::from_secs(5);
/// How often the progress bar moves, and the router is checked.
const STEP: Duration = Duration::from_millis(100);

/// The raw figures of a run.
pub(super) struct Measurement {
    pub ledger: Ledger,
    pub hosts: Observations,
}

/// What the thread that serves the hosts' sockets saw.
pub(super) struct Observations {
    pub ping_idle: Ping,
    pub ping_loaded: Ping,
    /// When each answered ping left, counted from the flows' start, and its round trip.
    pub pings: Vec<(Duration, Duration)>,
    pub transfers: Vec<Transfer>,
    pub machine: Machine,
    pub retransmits: u64,
    pub resent: Option<f64>,
    pub router: Option<serde_json::Value>,
}

/// What a run needs around it.
pub(super) struct Stage<'a> {
    pub network: &'a Network,
    /// `None` where Linux stands in for it.
    pub router: Option<&'a mut Router>,
    pub worker_core: usize,
    pub stop: &'a AtomicBool,
    pub progress: &'a ProgressBar,
}

/// Sets a flag when dropped, so that even a panic ends the threads that a scope waits for.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
}

/// Runs the experiment's traffic. The calling thread must be in the senders' namespace.
pub(super) fn measure(experiment: &Experiment, stage: Stage<'_>) -> Result<Measurement> {
    let (network, scenario) = (stage.network, &experiment.scenario);
    let crossing = experiment.is_two_way().then(|| Crossing::new(network)).transpose()?;
    let (taps, frames) = (Taps::new(network)?, network.senders.frame_socket(HOST_INTERFACE)?);
    let (transfers, pinger) = (Transfers::new(network, experiment)?, Pinger::new(network)?);
    let l4s = L4sFlows::new(network, experiment)?;
    let (ledger, done) = (Mutex::new(Ledger::new(experiment)), AtomicBool::new(false));
    let (origin, wall_origin) = (Instant::now() + IDLE, SystemTime::now() + IDLE);
    let late_core = experiment.is_worker_late.then_some(stage.worker_core);
    let session = Session { stage, transfers, pinger, ledger: &ledger, origin, wall_origin };

    let mut hosts = thread::scope(|scope| {
        let ending = SetOnDrop(&done);
        let line = scope.spawn(|| delay_line::run(experiment, network, crossing.as_ref(), &done));
        let floods = scope.spawn(|| flood::send(experiment, &frames, origin, &done));
        let l4s = scope.spawn(|| l4s.run(origin, &done));
        let taps = scope.spawn(|| taps.watch(&ledger, wall_origin, &done));
        let thief = late_core.map(|core| {
            let done = &done;
            scope.spawn(move || late::take_core(core, done))
        });
        let hosts = session.run(experiment);
        drop(ending);
        let acks_late = join(line).context("the delay line failed")?.late_fraction();
        let floods_late = join(floods).context("the UDP sender failed")?.late_fraction();
        join(l4s).context("the L4S sender failed")?;
        let core_taken = thief.map_or(Ok(0.0), join)?;
        let (unseen, mut hosts) = (join(taps)?, hosts?);
        hosts.machine = Machine { acks_late, floods_late, unseen, core_taken, ..hosts.machine };
        anyhow::Ok(hosts)
    })?;
    let ledger = ledger.into_inner().expect("no holder panics");
    let measured = scenario.duration - scenario.warm_up;
    // Circuits hold packets back from an idle link on purpose.
    let stalled = if scenario.subscribers.is_some() { 0.0 } else { ledger.stalled.as_secs_f64() };
    let link_stalled = stalled / measured.as_secs_f64();
    hosts.machine = Machine { link_stalled, ..hosts.machine }.judged();
    Ok(Measurement { ledger, hosts })
}

/// The hosts at work.
struct Session<'a> {
    stage: Stage<'a>,
    transfers: Transfers<'a>,
    pinger: Pinger,
    ledger: &'a Mutex<Ledger>,
    /// When the flows start.
    origin: Instant,
    /// The same, by the clock of the kernel's stamps.
    wall_origin: SystemTime,
}

impl Session<'_> {
    fn run(mut self, experiment: &Experiment) -> Result<Observations> {
        let scenario = &experiment.scenario;
        let processes = [Some(process::id()), self.stage.router.as_ref().map(|router| router.id())];
        let idle = self.phase("idle ping", self.origin)?;
        self.phase("warming up", self.origin + scenario.warm_up.into())?;
        let before = processes.map(CpuTimes::of_any);
        let sent_before = Segments::of(&self.stage.network.senders)?;
        let loaded = self.phase("measuring", self.origin + scenario.duration.into())?;
        let [[hosts_busy, hosts_waiting], [_, router_waiting]] =
            [0, 1].map(|at| CpuTimes::of_any(processes[at]).worst_since(&before[at]));
        let sent = Segments::of(&self.stage.network.senders)?;
        let view = |router: &Router| {
            if scenario.subscribers.is_some() { router.subscribers() } else { router.stats() }
        };
        let router = self
            .stage
            .router
            .as_deref()
            .filter(|_| experiment.is_two_way())
            .map(view)
            .transpose()?;
        self.drain(loaded.end)?;
        ensure!(
            self.pinger.answered_since(0),
            "no ping crossed the router. Its log:\n{}",
            self.stage.router.as_deref().map(Router::log).unwrap_or_default().trim_end()
        );

        let stray_drops = machine::stray_drops(self.stage.network, self.stage.router.as_deref())?;
        let pings = self.pinger.answers().filter_map(|(sent, round_trip)| {
            Some((sent.duration_since(self.wall_origin).ok()?, round_trip))
        });
        Ok(Observations {
            ping_idle: Ping::of(self.pinger.round_trips(idle)),
            ping_loaded: Ping::of(self.pinger.round_trips(loaded)),
            pings: pings.collect(),
            transfers: self.transfers.short,
            retransmits: sent.again,
            resent: sent.resent_since(sent_before),
            router,
            machine: Machine {
                hosts_busy,
                hosts_waiting,
                router_waiting,
                stray_drops,
                ..Machine::default()
            },
        })
    }

    /// Runs until `end`, and returns the numbers of the pings sent meanwhile.
    fn phase(&mut self, name: &str, end: Instant) -> Result<Range<usize>> {
        let first_probe = self.pinger.sent();
        let mut recent = VecDeque::new();
        while Instant::now() < end {
            let start = Instant::now();
            recent.push_back((start, self.ledger().delivered));
            self.step(end.min(start + STEP))?;
            let (since, before) = recent[0];
            let megabits = (self.ledger().delivered - before) as f64 * 8.0 / 1e6;
            let rate = megabits / since.elapsed().as_secs_f64();
            // A second's average is steady enough to read.
            if recent.len() == 10 {
                recent.pop_front();
            }
            self.stage.progress.set_message(format!("{name:10} {rate:5.1} Mbit/s"));
            self.stage.progress.inc(start.elapsed().as_millis() as u64);
        }
        Ok(first_probe..self.pinger.sent())
    }

    /// Keeps going until the queue is empty, so that slow packets count as slow and not as lost.
    fn drain(&mut self, next_probe: usize) -> Result<()> {
        self.stage.progress.set_message("draining");
        let deadline = Instant::now() + LONGEST_DRAIN;
        while Instant::now() < deadline {
            self.step(Instant::now() + STEP)?;
            let last_arrival = self.origin + self.ledger().last_arrival.into();
            if self.pinger.answered_since(next_probe)
                && last_arrival.elapsed() > 2 * STEP
                && !self.transfers.any_unfinished()
            {
                break;
            }
        }
        Ok(())
    }

    fn step(&mut self, end: Instant) -> Result<()> {
        ensure!(!self.stage.stop.load(Ordering::Relaxed), Interrupted);
        self.stage.router.as_deref_mut().map_or(Ok(()), Router::check_alive)?;
        loop {
            let now = Instant::now();
            if now >= end {
                return Ok(());
            }
            let next_ping = self.pinger.tick(now)?;
            self.transfers.serve(self.origin, next_ping.min(end))?;
        }
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().expect("no holder panics")
    }
}
