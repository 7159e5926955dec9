//! `fairway lab`, run as a user runs it. Needs root.

use std::fs;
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

fn measured(arguments: &str) -> Value {
    serde_json::from_str(&printed(&format!("--json {arguments}"))).unwrap()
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
    let mut command = lab("--duration 120s");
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
fn tcp_fills_a_bridge_shaped_to_40_mbit() {
    let outcome = measured("--discipline may --flows 8 --tcp cubic --rtt 10ms,40ms --duration 6s");
    assert_eq!(outcome["discipline"], "may");
    assert!((34e6..=38.5e6).contains(&number(&outcome["goodput_bps"])), "{outcome:#}");
    let flows = outcome["flows"].as_array().unwrap();
    assert_eq!(flows.len(), 8);
    assert!(flows.iter().all(|flow| number(&flow["goodput_bps"]) > 0.0), "{outcome:#}");
    assert_eq!(outcome["ping_idle"]["lost"], 0);
}

#[test]
fn ping_shows_the_queue_that_droptail_lets_stand() {
    let outcome = measured(
        "--discipline droptail --flows 8 --tcp cubic --rate 10Mbit --rtt 10ms --duration 4s",
    );
    let median = |ping: &str| number(&outcome[ping]["median_ms"]);
    // The buffer holds 100 ms, and CUBIC keeps it more than half full.
    assert!(median("ping_loaded") > median("ping_idle") + 40.0, "{outcome:#}");
}

#[test]
fn the_table_has_every_kind_of_flow() {
    let table = printed("--flows 3 --tcp reno,cubic,bbr --ecn --duration 1s");
    for expected in ["reno, ECN", "cubic, ECN", "bbr, ECN", "Goodput", "Jain", "under load"] {
        assert!(table.contains(expected), "no {expected} in\n{table}");
    }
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

#[test]
fn without_root_it_says_to_use_sudo() {
    // Through a descriptor, since `nobody` may not be allowed into the build directory.
    let mut command = Command::new("/proc/self/fd/0");
    command.arg("lab").stdin(fs::File::open(FAIRWAY).unwrap()).uid(65534).gid(65534);
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(stderr(&output).contains("sudo"), "{}", stderr(&output));
}

#[test]
fn bad_arguments_exit_2_with_their_cause() {
    for (arguments, cause) in [
        ("--flows 0", "0 flows"),
        ("--flows 5000", "5000 flows"),
        ("--rate 40", "no unit"),
        ("--rate 1bit", "out of range"),
        ("--discipline mayy", "did you mean \"may\""),
        ("--tcp vegas", "reno, cubic or bbr"),
        ("--rtt 10ms,3s", "3s is too long"),
        ("--duration 100ms", "too short"),
    ] {
        let output = lab(arguments).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{arguments}");
        assert!(stderr(&output).contains(cause), "{arguments}: {}", stderr(&output));
    }
}
