//! `fairway lab`, run as a user runs it. Needs root.

#[path = "lab/contests.rs"]
mod contests;
#[path = "lab/input.rs"]
mod input;
#[path = "lab/measurement.rs"]
mod measurement;
#[path = "lab/subscribers.rs"]
mod subscribers;

use std::fmt::Debug;
use std::fs;
use std::ops::RangeBounds;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use perf::rig::Namespace;
use serde_json::Value;
use tempfile::NamedTempFile;

const FAIRWAY: &str = env!("CARGO_BIN_EXE_fairway");

/// Labs take turns, since each pins its router to the same core.
fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn lab(arguments: &str) -> Command {
    let mut command = Command::new(FAIRWAY);
    command.arg("lab").args(arguments.split_whitespace());
    command
}

fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

fn printed(arguments: &str) -> String {
    let _turn = take_turn();
    let output = lab(arguments).output().unwrap();
    assert!(output.status.success(), "{}", stderr(&output));
    String::from_utf8(output.stdout).unwrap()
}

/// The JSON of one run. It tries again if other work spoilt the run, and judges the last regardless.
fn measured(arguments: &str) -> Value {
    let run = || serde_json::from_str::<Value>(&printed(&format!("--json {arguments}"))).unwrap();
    let mut outcome = run();
    for _ in 0..2 {
        if outcome["machine"]["bottleneck"] == true {
            outcome = run();
        }
    }
    // Too long to read in a failure's message.
    outcome["series"].take();
    outcome
}

/// A file of one link with these `egress` keys, and of flows with these keys. All its lines count:
/// the link is on line 3, and the flows start on line 5.
fn scenario(times: (u32, u32), egress: &str, flows: &[&str]) -> NamedTempFile {
    let flows = flows.iter().map(|keys| format!("{{ path = ['a', 'b'], {keys} }},\n"));
    let text = format!(
        "warm_up = '{}s'\nduration = '{}s'\n\
         link = [{{ from = 'a', to = 'b', egress = {{ {egress} }} }}]\nflow = [\n{}]\n",
        times.0,
        times.1,
        flows.collect::<String>()
    );
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    file
}

fn path(file: &NamedTempFile) -> &str {
    file.path().to_str().unwrap()
}

#[track_caller]
fn assert_within(outcome: &Value, pointer: &str, range: impl RangeBounds<f64> + Debug) {
    let value = outcome.pointer(pointer).and_then(Value::as_f64);
    assert!(
        value.is_some_and(|it| range.contains(&it)),
        "{pointer} is {value:?}, not {range:?}: {outcome}"
    );
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn wait_for<T>(what: &str, mut condition: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(value) = condition() {
            return value;
        }
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        sleep(Duration::from_millis(20));
    }
}

fn entries(directory: String) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The child of `parent` that has forwarded a megabyte, if there is one yet.
fn busy_router(parent: u32) -> Option<Pid> {
    entries("/proc".to_owned()).find_map(|process| {
        let status = fs::read_to_string(process.join("status")).ok()?;
        status.contains(&format!("\nPPid:\t{parent}\n")).then_some(())?;
        let devices = fs::read_to_string(process.join("net/dev")).ok()?;
        let received: u64 =
            devices.split_once(" lan:")?.1.split_whitespace().next()?.parse().ok()?;
        let id = process.file_name()?.to_str()?.parse().ok()?;
        (received > 1_000_000).then_some(Pid::from_raw(id))
    })
}

struct KilledOnDrop(Child);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Lets `end` signal a busy lab or its router, and checks that no namespace or file remains.
/// Returns the lab's exit code and what it complained of.
fn end_early(end: impl FnOnce(Pid, Pid) -> nix::Result<()>) -> (Option<i32>, String) {
    let _turn = take_turn();
    let scratch = tempfile::tempdir().unwrap();
    let mut command = lab("--flows 2 --rtt 10ms --duration 120s");
    command.env("TMPDIR", scratch.path()).stderr(Stdio::piped()).process_group(0);
    let mut lab = KilledOnDrop(command.spawn().unwrap());
    let id = lab.0.id();
    let router = wait_for("traffic", || busy_router(id));

    // A veth goes when the namespace at either end does, so one into each shows when it is gone.
    // A router that lived on would keep its namespace alive.
    let observer = Namespace::new().unwrap();
    let namespaces: Vec<_> = entries(format!("/proc/{id}/fd"))
        .filter(|fd| fs::read_link(fd).is_ok_and(|to| to.to_string_lossy().starts_with("net:")))
        .collect();
    assert_eq!(namespaces.len(), 3);
    for namespace in namespaces {
        let path = namespace.display();
        observer.ip(&format!("link add type veth peer name witness netns {path}")).unwrap();
    }

    end(Pid::from_raw(id.cast_signed()), router).unwrap();
    let status = wait_for("the lab to end", || lab.0.try_wait().unwrap());
    wait_for("the namespaces to go", || {
        observer.ip("link show type veth").unwrap().trim().is_empty().then_some(())
    });
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
    (status.code(), std::io::read_to_string(lab.0.stderr.take().unwrap()).unwrap())
}

#[test]
fn ctrl_c_leaves_nothing_behind() {
    assert_eq!(end_early(|lab, _| killpg(lab, Signal::SIGINT)), (Some(130), String::new()));
}

#[test]
fn sigkill_leaves_nothing_behind() {
    assert_eq!(end_early(|lab, _| kill(lab, Signal::SIGKILL)).0, None);
}

#[test]
fn a_router_that_dies_is_reported_with_its_log() {
    let (code, complaint) = end_early(|_, router| kill(router, Signal::SIGKILL));
    assert_eq!(code, Some(1));
    let (cause, log) = complaint.split_once("Its log:").expect(&complaint);
    assert!(cause.contains("SIGKILL") && log.contains("wan"), "{complaint}");
}
