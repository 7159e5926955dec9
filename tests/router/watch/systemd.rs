use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use nix::fcntl::OFlag;
use nix::sys::stat::Mode;
use perf::rig::{Namespace, Router};

use super::eventually;
use crate::harness::{FAIRWAY, stop};
use crate::smoke::flood;

/// A script that runs `fairway` with these variables, which the shell expands.
fn with_environment(directory: &Path, variables: &str) -> PathBuf {
    let (text, script) = (directory.join("text"), directory.join("fairway"));
    fs::write(&text, format!("#!/bin/sh\n{variables} exec '{FAIRWAY}' \"$@\"\n")).unwrap();
    fs::set_permissions(&text, fs::Permissions::from_mode(0o700)).unwrap();
    // Another test's child could inherit our descriptor, and make the script too busy to run.
    super::printed(std::process::Command::new("cp").args([&text, &script]));
    script
}

#[test]
fn the_watchdog_is_fed_only_while_the_workers_answer() {
    let directory = tempfile::tempdir().unwrap();
    let (socket, wire) = (directory.path().join("notify"), directory.path().join("wire"));
    let (systemd, (pass_on, notices)) = (UnixDatagram::bind(&socket).unwrap(), mpsc::channel());
    thread::spawn(move || {
        let mut notice = [0; 64];
        while let Ok(len) = systemd.recv(&mut notice)
            && pass_on.send(String::from_utf8_lossy(&notice[..len]).trim().to_owned()).is_ok()
        {
        }
    });

    // The port writes to a pipe, so its worker is stuck in the driver while nobody reads that.
    nix::unistd::mkfifo(&wire, Mode::S_IRWXU).unwrap();
    let mut options = File::options();
    options.read(true).write(true).custom_flags(OFlag::O_NONBLOCK.bits());
    let (mut pipe, flowing) = (options.open(&wire).unwrap(), Arc::new(AtomicBool::new(true)));
    let valve = Arc::downgrade(&flowing);
    thread::spawn(move || {
        while let Some(flowing) = valve.upgrade() {
            if !flowing.load(Relaxed) || pipe.read(&mut [0; 1 << 16]).is_err() {
                thread::sleep(Duration::from_millis(5));
            }
        }
    });

    let variables = format!(
        "NOTIFY_SOCKET={} WATCHDOG_USEC=400000 WATCHDOG_PID=$$ \
         JOURNAL_STREAM=$(stat -Lc %d:%i /proc/$$/fd/2)",
        socket.display()
    );
    let config = flood("rate = '5Mbit'\nlimit = 10")
        .replace("net_null1,no-rx=1", &format!("net_pcap1,tx_pcap={}", wire.display()));
    let script = with_environment(directory.path(), &variables);
    let router = Router::start(&script, &Namespace::new().unwrap(), &config).unwrap();
    let next = || notices.recv_timeout(Duration::from_secs(60)).unwrap();
    assert_eq!([next(), next(), next()], ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]);

    flowing.store(false, Relaxed);
    eventually("a stall", || {
        router.log().contains("<4>a worker does not answer; cure").then_some(())
    });
    notices.try_iter().for_each(drop);
    assert!(notices.recv_timeout(Duration::from_secs(1)).is_err());

    flowing.store(true, Relaxed);
    assert_eq!(next(), "WATCHDOG=1");
    let log = stop(router);
    assert!(log.contains("\n<6>forwarding"), "{log}");
    while next() != "STOPPING=1" {}
}

#[test]
fn fairway_log_picks_the_level() {
    let run = |level: &str| {
        let directory = tempfile::tempdir().unwrap();
        let script = with_environment(directory.path(), &format!("FAIRWAY_LOG={level}"));
        Router::start(&script, &Namespace::new()?, &flood("limit = 10"))?.stop()
    };
    assert!(run("debug").unwrap().contains("DEBUG DPDK: "));
    assert!(!run("WARN").unwrap().contains("INFO"));
    assert!(run("loud").unwrap_err().to_string().contains("FAIRWAY_LOG is \"loud\""));
}

#[test]
fn the_unit_starts_before_frr_and_makes_no_cycle_with_it() {
    let units = tempfile::tempdir().unwrap();
    let unit = include_str!("../../../packaging/fairway.service");
    fs::write(units.path().join("fairway.service"), unit.replace("/usr/bin/fairway", FAIRWAY))
        .unwrap();
    for frr in ["frr.service", "frr@fairway.service"] {
        let boot =
            format!("[Unit]\nWants=fairway.service {frr} network.target network-pre.target\n");
        fs::write(units.path().join("boot.target"), boot).unwrap();
        let mut verify = std::process::Command::new("systemd-analyze");
        // Only at this level does it print each unit's dependencies.
        verify.env("SYSTEMD_LOG_LEVEL", "debug").args(["verify", "--man=no"]);
        let output = verify.arg(units.path().join("boot.target")).arg(frr).output().unwrap();
        let [dump, log] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
        let cycles: Vec<_> = log.lines().filter(|line| line.contains("ordering cycle")).collect();
        assert!(cycles.is_empty(), "{cycles:#?}");
        let (_, own) = dump.split_once(&format!(" Unit {frr}:")).expect("FRR is installed");
        assert!(own.contains("After: fairway.service"), "{own}");
    }
}
