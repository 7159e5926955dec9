//! One contender's turn: start it, let it settle, count, and end it.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use aqm::Rate;
use nix::sched::sched_setaffinity;
use nix::unistd::Pid;
use tempfile::TempDir;

use super::cases::{Case, Limited, Shaping};
use super::command::{PREFIX, Rig};
use super::control::{Counts, Shares};
use super::telemetry::Telemetry;
use super::traffic::Pattern;
use super::{evening, subscribers};
use crate::rig::{die_with_parent, on_own_thread, share_cores};

const START_TIMEOUT: Duration = Duration::from_secs(120);
const SETTLE: Duration = Duration::from_millis(300);
/// A discipline under overload first has to find its operating point.
const SETTLE_OVERLOADED: Duration = Duration::from_secs(7);
/// A port this fast is overloaded for so long, and its intake is counted in each second but the first few.
const FAST_PORT: Rate = Rate(10_000_000_000);
const FAST_PORT_SECONDS: u32 = 20;
const UNCOUNTED_SECONDS: u32 = 5;
const SECOND: Duration = Duration::from_secs(1);
/// Circuits have to find their floods, and the sampling its window.
const SETTLE_WATCHED: Duration = Duration::from_secs(3);
/// A reading that took longer lost its core, and its time is unsure. It is taken again.
const MAX_READING: Duration = Duration::from_millis(2);
const READINGS: usize = 50;

/// Rates are in packets a second.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Turn {
    pub(super) received: f64,
    pub(super) sent: f64,
    /// The mean length of the frames that were sent.
    pub(super) frame_len: f64,
    /// The port's rate, if it held packets back.
    pub(super) port_bps: Option<f64>,
    /// What was sent, and what was offered, over the rate of a full port or of all the full plans.
    pub(super) link_use: Option<f64>,
    pub(super) offered: Option<f64>,
    /// At a fast port, the least that was received in any second.
    pub(super) least_received: Option<f64>,
    pub(super) shares: Option<Shares>,
    pub(super) full_sites: Option<f64>,
}

struct Contender(Child);

impl Drop for Contender {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(super) fn measure(
    rig: &Rig,
    case: &Case,
    port_bps: Option<f64>,
    duration: Duration,
) -> Result<Turn> {
    let runtime = TempDir::new()?;
    let log_path = runtime.path().join("log");
    let log = File::create(&log_path)?;
    let mut command = rig.command(case, port_bps)?;
    // testpmd runs until its input ends.
    command.env("RUNTIME_DIRECTORY", runtime.path()).stdin(Stdio::piped());
    command.stdout(log.try_clone()?).stderr(log);
    die_with_parent(&mut command);
    let program = command.get_program().display().to_string();
    let mut contender =
        Contender(command.spawn().with_context(|| format!("cannot run {program}"))?);
    let socket = runtime.path().join(format!("dpdk/{PREFIX}/dpdk_telemetry.v2"));
    on_own_thread(|| {
        sched_setaffinity(Pid::from_raw(0), &share_cores()?.1)?;
        let mut telemetry = wait_for_traffic(&mut contender, &socket)?;
        if case.traffic.pattern == Pattern::Evening {
            let has_ring = fs::read_to_string(&log_path)?.contains("the pool is a ring");
            ensure!(has_ring, "it could not be given the pool that a NIC would get");
        }
        let is_watched = case.router().is_some_and(|router| router.is_watched == Some(true));
        let done = AtomicBool::new(!is_watched);
        thread::scope(|scope| {
            let browsers = scope.spawn(|| subscribers::browse(rig.dashboard, &done));
            let turn = settle(rig, case, port_bps, &mut telemetry)
                .and_then(|settled| observe(rig, case, settled, &mut telemetry, duration));
            done.store(true, Ordering::Relaxed);
            browsers.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause))?;
            turn
        })
    })
    .with_context(|| {
        format!("{program} said:\n{}", fs::read_to_string(&log_path).unwrap_or_default())
    })
}

/// Lets the contender reach its steady state. Returns a turn with only what that showed.
fn settle(
    rig: &Rig,
    case: &Case,
    port_bps: Option<f64>,
    telemetry: &mut Telemetry,
) -> Result<Turn> {
    let is_watched = case.router().is_some_and(|router| router.is_watched == Some(true));
    let mut turn = Turn { port_bps, ..Turn::default() };
    match (case.shaping(), port_bps) {
        (Shaping::Peak, Some(first)) => {
            let rewrite = |bps| rig.command(case, Some(bps)).map(drop);
            sleep(SETTLE_WATCHED);
            turn.port_bps = Some(evening::find_port_rate(&rig.control(), first, rewrite)?);
        }
        (Shaping::Fixed(FAST_PORT), _) => {
            sleep(UNCOUNTED_SECONDS * SECOND);
            for _ in UNCOUNTED_SECONDS..FAST_PORT_SECONDS {
                let (received, _) = count(telemetry, SECOND)?;
                turn.least_received = Some(turn.least_received.unwrap_or(received).min(received));
            }
        }
        (_, Some(_)) => sleep(SETTLE_OVERLOADED),
        _ if is_watched
            || case.circuits().is_some()
            || case.traffic.pattern == Pattern::Evening =>
        {
            sleep(SETTLE_WATCHED);
        }
        _ => sleep(SETTLE),
    }
    Ok(turn)
}

/// Fills in the rest of a turn that has `settled`.
fn observe(
    rig: &Rig,
    case: &Case,
    settled: Turn,
    telemetry: &mut Telemetry,
    duration: Duration,
) -> Result<Turn> {
    let (control, bits) = (rig.control(), case.traffic.bits());
    let before = case.circuits().map(|_| control.stats()).transpose()?;
    let (received, sent) = count(telemetry, duration)?;
    let counts = match before {
        Some(before) => Counts::between(&before, &control.stats()?)?,
        None => Counts {
            offered_bps: received * bits,
            sent_bps: sent * bits,
            frame_len: case.traffic.frame_len as f64,
            shares: None,
        },
    };
    let allowed_bps = match case.circuits().map(|circuits| circuits.limited) {
        Some(Limited::All(plan)) => Some(plan.0 as f64 * f64::from(case.traffic.hosts)),
        _ => settled.port_bps,
    };
    let is_peak = matches!(case.shaping(), Shaping::Peak);
    Ok(Turn {
        received,
        sent,
        frame_len: counts.frame_len,
        link_use: allowed_bps.map(|allowed| counts.sent_bps / allowed),
        offered: allowed_bps.map(|allowed| counts.offered_bps / allowed),
        shares: counts.shares,
        full_sites: is_peak.then(|| control.full_masts()).transpose()?,
        ..settled
    })
}

fn wait_for_traffic(contender: &mut Contender, socket: &Path) -> Result<Telemetry> {
    let deadline = Instant::now() + START_TIMEOUT;
    while Instant::now() < deadline {
        if let Some(status) = contender.0.try_wait()? {
            bail!("it ended with {status}");
        }
        if let Ok(mut telemetry) = Telemetry::connect(socket)
            && telemetry.counter(1, "opackets").is_ok_and(|sent| sent > 0)
        {
            return Ok(telemetry);
        }
        sleep(Duration::from_millis(100));
    }
    bail!("it sent nothing for {START_TIMEOUT:?}")
}

/// The rates at which packets are received and sent.
fn count(telemetry: &mut Telemetry, duration: Duration) -> Result<(f64, f64)> {
    let mut read = || {
        let mut tries = 0;
        loop {
            tries += 1;
            let start = Instant::now();
            let mut both =
                |name| anyhow::Ok(telemetry.counter(0, name)? + telemetry.counter(1, name)?);
            let counts = (both("ipackets")?, both("opackets")?);
            if start.elapsed() < MAX_READING || tries == READINGS {
                return anyhow::Ok((counts.0, start + start.elapsed() / 2, counts.1));
            }
        }
    };
    let before = read()?;
    sleep(duration);
    let after = read()?;
    ensure!(after.2 > before.2, "it stopped sending");
    let seconds = (after.1 - before.1).as_secs_f64();
    Ok(((after.0 - before.0) as f64 / seconds, (after.2 - before.2) as f64 / seconds))
}
