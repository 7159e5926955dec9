//! One contender's turn: start it, let it settle, count, and end it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sched::sched_setaffinity;
use nix::unistd::Pid;
use tempfile::TempDir;

use super::cases::{Case, Program};
use super::peers;
use super::telemetry::Telemetry;
use crate::rig::{die_with_parent, share_cores};

const START_PATIENCE: Duration = Duration::from_secs(60);
const SETTLE: Duration = Duration::from_millis(400);
const SINK: &str = "net_null1,no-rx=1";
const PREFIX: &str = "bench";

/// Packets a second.
#[derive(Clone, Copy, Debug)]
pub(super) struct Turn {
    pub(super) received: f64,
    pub(super) sent: f64,
}

pub(super) struct Rig {
    fairway: PathBuf,
    directory: TempDir,
    core: usize,
}

struct Contender(Child);

impl Drop for Contender {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Rig {
    pub(super) fn new(fairway: &Path) -> Result<Self> {
        Ok(Self { fairway: fairway.to_owned(), directory: TempDir::new()?, core: share_cores()?.0 })
    }

    fn router_file(&self, source: &str, egress: &str) -> Result<PathBuf> {
        let (core, socket) = (self.core, self.directory.path().join("control.sock"));
        let neighbor = |host| {
            format!(
                "[[neighbor]]\naddress = '198.18.1.{host}'\nmac = '02:00:00:00:01:{host:02x}'\n"
            )
        };
        let neighbors: String = (1..=250).map(neighbor).collect();
        let text = format!(
            "socket = {socket:?}\nworkers = [{core}]\nidle = 'poll'\n\
             eal.args = ['--file-prefix', '{PREFIX}']\nlinux.enabled = false\n{neighbors}\
             [[port]]\nname = 'in'\ndevice = {source:?}\nmac = '02:00:00:00:00:01'\n\
             addresses = ['198.19.0.1/16']\negress.limit = 1024\n\
             [[port]]\nname = 'out'\ndevice = '{SINK}'\naddresses = ['198.18.1.254/24']\n\
             [port.egress]\n{egress}\n"
        );
        let path = self.directory.path().join("router.toml");
        fs::write(&path, text)?;
        Ok(path)
    }

    fn command(&self, case: &Case) -> Result<Command> {
        let capture = case.traffic.capture(self.directory.path())?;
        let source = format!("net_pcap0,rx_pcap={},infinite_rx=1", capture.display());
        let peer = |program: &Path, cores: String, own: &str| {
            let mut command = Command::new(program);
            command.args([
                "--no-huge",
                "-m",
                "1500",
                "--no-pci",
                "--no-shconf",
                "--file-prefix",
                PREFIX,
            ]);
            command
                .args(["--lcores", &cores, "--vdev", &source, "--vdev", SINK, "--"])
                .args(own.split(' '));
            command
        };
        Ok(match &case.program {
            // Its first core only takes commands, and sleeps.
            Program::Testpmd => peer(
                Path::new("dpdk-testpmd"),
                format!("0@{core},1@{core}", core = self.core),
                "--forward-mode=io --auto-start --burst=64 --total-num-mbufs=32768 --no-flush-rx --no-mlockall",
            ),
            Program::L3fwd => peer(
                &peers::l3fwd(self.directory.path())?,
                format!("1@{}", self.core),
                "-p 3 -P --parse-ptype --lookup=lpm --config=(0,0,1),(1,0,1) --rx-queue-size=8192",
            ),
            Program::Fairway(egress) => {
                let mut command = Command::new(&self.fairway);
                command.arg("run").arg(self.router_file(&source, egress)?);
                command
            }
        })
    }

    pub(super) fn measure(&self, case: &Case, duration: Duration) -> Result<Turn> {
        let (runtime, log_path) =
            (TempDir::new_in(&self.directory)?, self.directory.path().join("log"));
        let log = File::create(&log_path)?;
        let mut command = self.command(case)?;
        // testpmd runs until its input ends.
        command
            .env("RUNTIME_DIRECTORY", runtime.path())
            .stdin(Stdio::piped())
            .stdout(log.try_clone()?)
            .stderr(log);
        die_with_parent(&mut command);
        let program = command.get_program().display().to_string();
        let mut contender =
            Contender(command.spawn().with_context(|| format!("cannot run {program}"))?);
        let socket = runtime.path().join(format!("dpdk/{PREFIX}/dpdk_telemetry.v2"));
        crate::rig::on_own_thread(|| {
            sched_setaffinity(Pid::from_raw(0), &share_cores()?.1)?;
            count(&mut wait_for_traffic(&mut contender, &socket)?, duration)
        })
        .with_context(|| {
            format!("{program} said:\n{}", fs::read_to_string(&log_path).unwrap_or_default())
        })
    }
}

fn wait_for_traffic(contender: &mut Contender, socket: &Path) -> Result<Telemetry> {
    let deadline = Instant::now() + START_PATIENCE;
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
    bail!("it sent nothing for {START_PATIENCE:?}")
}

fn count(telemetry: &mut Telemetry, duration: Duration) -> Result<Turn> {
    let mut read = || {
        anyhow::Ok((
            telemetry.counter(0, "ipackets")?,
            Instant::now(),
            telemetry.counter(1, "opackets")?,
        ))
    };
    sleep(SETTLE);
    let before = read()?;
    sleep(duration);
    let after = read()?;
    ensure!(after.2 > before.2, "it stopped sending");
    let seconds = (after.1 - before.1).as_secs_f64();
    Ok(Turn {
        received: (after.0 - before.0) as f64 / seconds,
        sent: (after.2 - before.2) as f64 / seconds,
    })
}
