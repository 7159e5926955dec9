//! One contender's turn: start it, let it settle, count, and end it.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sched::sched_setaffinity;
use nix::unistd::Pid;
use tempfile::TempDir;

use super::cases::Case;
use super::command::{PREFIX, Rig};
use super::subscribers;
use super::telemetry::Telemetry;
use crate::rig::{die_with_parent, on_own_thread, share_cores};

const START_TIMEOUT: Duration = Duration::from_secs(120);
const SETTLE: Duration = Duration::from_millis(300);
/// A discipline under overload first has to find its operating point.
const SETTLE_OVERLOADED: Duration = Duration::from_secs(7);
/// Circuits have to find their floods, and the sampling its window.
const SETTLE_WATCHED: Duration = Duration::from_secs(3);
/// A reading that took longer lost its core, and its time is unsure. It is taken again.
const MAX_READING: Duration = Duration::from_millis(2);
const READINGS: usize = 50;

/// Rates are in packets a second.
#[derive(Clone, Copy, Debug)]
pub(super) struct Turn {
    pub(super) received: f64,
    pub(super) sent: f64,
    /// What the shaper allowed, if it held packets back.
    pub(super) shaped: Option<f64>,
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
    shaped: Option<f64>,
    duration: Duration,
) -> Result<Turn> {
    let runtime = TempDir::new()?;
    let log_path = runtime.path().join("log");
    let log = File::create(&log_path)?;
    let mut command = rig.command(case, shaped)?;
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
        let is_watched = case.router().is_some_and(|router| router.is_watched == Some(true));
        let has_circuits = case.router().is_some_and(|router| router.circuits.is_some());
        let settle = if is_watched || has_circuits { SETTLE_WATCHED } else { SETTLE };
        let done = AtomicBool::new(!is_watched);
        thread::scope(|scope| {
            let browsers = scope.spawn(|| subscribers::browse(rig.dashboard, &done));
            sleep(if shaped.is_some() { SETTLE_OVERLOADED } else { settle });
            let rates = count(&mut telemetry, duration);
            done.store(true, Ordering::Relaxed);
            browsers.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause))?;
            rates.map(|(received, sent)| Turn { received, sent, shaped })
        })
    })
    .with_context(|| {
        format!("{program} said:\n{}", fs::read_to_string(&log_path).unwrap_or_default())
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
            let counts = (telemetry.counter(0, "ipackets")?, telemetry.counter(1, "opackets")?);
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
