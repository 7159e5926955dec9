//! `fairway run` as a child process.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result, anyhow, ensure};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getpid, getppid, setsid};

use super::Namespace;

const FILE: &str = "/run/fairway/router.toml";
const SOCKET: &str = "/run/fairway/control.sock";
/// How long the router may take to start or to stop, on a busy machine.
const START_STOP_TIMEOUT: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A running router, killed when this value is dropped or this process dies.
///
/// It has a `/run` of its own, in memory. So its socket and DPDK's files clash with no other
/// router's, and go when it goes.
#[derive(Debug)]
pub struct Router {
    executable: PathBuf,
    process: Child,
    log: File,
    /// Linux sends the parent-death signal when the parent *thread* ends. It waits on this.
    _parent_thread: mpsc::Sender<()>,
}

impl Router {
    /// Runs `executable` in `namespace` on the text of a router file, and waits until it forwards.
    ///
    /// The text must leave `socket` at its default.
    pub fn start(executable: &Path, namespace: &Namespace, config: &str) -> Result<Self> {
        Self::start_with(executable, namespace, config, &[])
    }

    /// The same, with `files` beside the router file, each a name and a text.
    pub fn start_with(
        executable: &Path,
        namespace: &Namespace,
        config: &str,
        files: &[(&str, String)],
    ) -> Result<Self> {
        let log = tempfile::tempfile().context("cannot make a file for the router's log")?;
        let mut command = Command::new(executable);
        command.args(["run", FILE]).stdin(Stdio::null());
        command.stdout(log.try_clone()?).stderr(log.try_clone()?);
        start_own_session(&mut command);
        die_with_parent(&mut command);

        let beside =
            files.iter().map(|(name, text)| (Path::new(FILE).with_file_name(name), text.clone()));
        let (namespace, files) =
            (namespace.try_clone()?, Vec::from_iter(beside.chain([(FILE.into(), config.into())])));
        let (report, spawned) = mpsc::channel();
        let (_parent_thread, dropped) = mpsc::channel();
        thread::spawn(move || {
            let _ = report.send(spawn_isolated(command, namespace, files));
            let _ = dropped.recv();
        });
        let process = spawned.recv()??;

        let mut router = Self { executable: executable.to_owned(), process, log, _parent_thread };
        router.wait_until("start", |router| {
            router.check_alive()?;
            Ok((router.socket().exists() && router.stats().is_ok()).then_some(()))
        })?;
        Ok(router)
    }

    /// The router's process ID.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// The control socket, as other processes reach it.
    pub fn socket(&self) -> PathBuf {
        format!("/proc/{}/root{SOCKET}", self.id()).into()
    }

    /// The namespace of the router's twins, by its name in the router file.
    pub fn twins(&self, name: &str) -> Result<Namespace> {
        let path = format!("/proc/{}/root/run/netns/{name}", self.id());
        File::open(path).map(Namespace).with_context(|| format!("there is no namespace {name}"))
    }

    /// What `fairway stats --json` says now.
    pub fn stats(&self) -> Result<serde_json::Value> {
        self.json("stats")
    }

    /// What `fairway subscribers --json` says now.
    pub fn subscribers(&self) -> Result<serde_json::Value> {
        self.json("subscribers")
    }

    fn json(&self, subcommand: &str) -> Result<serde_json::Value> {
        let mut command = Command::new(&self.executable);
        let output =
            command.args([subcommand, "--json", "--socket"]).arg(self.socket()).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "`fairway {subcommand}` failed: {}", complaint.trim());
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    /// All that the router has printed.
    pub fn log(&self) -> String {
        // Opened anew, since the router writes at the offset of our descriptor.
        match fs::read(format!("/proc/self/fd/{}", self.log.as_raw_fd())) {
            Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) => format!("(unreadable: {error})"),
        }
    }

    /// Fails, with the log, if the router has ended.
    pub fn check_alive(&mut self) -> Result<()> {
        self.process.try_wait()?.map_or(Ok(()), |status| Err(self.ended(status)))
    }

    /// Stops the router with SIGTERM and returns its log. Fails unless it then exits with 0.
    pub fn stop(mut self) -> Result<String> {
        self.check_alive()?;
        kill(Pid::from_raw(self.id().cast_signed()), Signal::SIGTERM)?;
        let status = self.wait_until("stop", |router| Ok(router.process.try_wait()?))?;
        if status.success() { Ok(self.log()) } else { Err(self.ended(status)) }
    }

    fn wait_until<T>(
        &mut self,
        goal: &str,
        mut reached: impl FnMut(&mut Self) -> Result<Option<T>>,
    ) -> Result<T> {
        let deadline = Instant::now() + START_STOP_TIMEOUT;
        while Instant::now() < deadline {
            if let Some(value) = reached(self)? {
                return Ok(value);
            }
            thread::sleep(POLL_INTERVAL);
        }
        Err(self.failure(&format!("did not {goal} within {START_STOP_TIMEOUT:?}")))
    }

    fn ended(&self, status: ExitStatus) -> anyhow::Error {
        self.failure(&format!("ended with {status}"))
    }

    fn failure(&self, what: &str) -> anyhow::Error {
        anyhow!("the router {what}. Its log:\n{}", self.log().trim_end())
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Moves the calling thread into `namespace` and under a fresh `/run`, and starts `command` there.
fn spawn_isolated(
    mut command: Command,
    namespace: Namespace,
    files: Vec<(PathBuf, String)>,
) -> Result<Child> {
    namespace.move_thread_in()?;
    let none = None::<&str>;
    unshare(CloneFlags::CLONE_NEWNS)
        // Without this, the new mount would spread to the machine's own /run.
        .and_then(|()| mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none))
        .and_then(|()| mount(Some("tmpfs"), "/run", Some("tmpfs"), MsFlags::empty(), none))
        .context(
            "cannot give the router a /run of its own\n\
             in a container, start the container with --privileged",
        )?;
    fs::create_dir("/run/fairway")?;
    files.into_iter().try_for_each(|(path, text)| fs::write(path, text))?;
    command.spawn().with_context(|| format!("cannot run {}", command.get_program().display()))
}

/// Then Ctrl-C reaches only us, and we stop things in order.
#[allow(unsafe_code, reason = "only pre_exec can run code in the child")]
fn start_own_session(command: &mut Command) {
    // SAFETY: setsid is one system call, which neither allocates nor locks.
    unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) };
}

/// Has Linux kill the command's process when the thread that starts it ends.
#[allow(unsafe_code, reason = "only pre_exec can run code in the child")]
pub fn die_with_parent(command: &mut Command) {
    let parent = getpid();
    let arm = move || {
        set_pdeathsig(Signal::SIGKILL)?;
        // A parent that died before that call sends no signal.
        if getppid() == parent { Ok(()) } else { Err(io::Error::from(Errno::ESRCH)) }
    };
    // SAFETY: `arm` makes two system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(arm) };
}
