use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::SystemTime;

use perf::rig::Router;

use super::{eventually, printed, two_floods};
use crate::harness::{FAIRWAY, start, stop, wait_for};

fn capture(router: &Router, port: &str, file: &Path, flags: &str) -> Command {
    let mut command = Command::new(FAIRWAY);
    command.args(["capture", port]).arg(file).args(flags.split_whitespace());
    command.arg("--socket").arg(router.socket());
    command
}

/// One line for each packet, starting with its Unix time.
fn tcpdump(file: &Path) -> Vec<String> {
    let mut command = Command::new("tcpdump");
    command.args(["-ttenr", "-"]).stdin(fs::File::open(file).unwrap());
    printed(&mut command).lines().map(Into::into).collect()
}

fn refusal(mut command: Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

fn mentions(file: &Path, text: &str) -> usize {
    fs::read(file).unwrap().windows(text.len()).filter(|bytes| *bytes == text.as_bytes()).count()
}

#[test]
fn tcpdump_reads_what_was_sent_and_what_was_dropped_within_each_bound() {
    let directory = tempfile::tempdir().unwrap();
    let (router, file) = (start(&two_floods(directory.path())), directory.path().join("out"));
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();

    let began = now();
    printed(&mut capture(&router, "out", &file, "--count 40"));
    let lines = tcpdump(&file);
    assert_eq!((lines.len(), mentions(&file, "queue_full")), (40, 0));
    for line in lines {
        assert!(
            line.contains("length 501: 198.18.0.1.") && line.contains("> 198.18.1.1.9"),
            "{line}"
        );
        let time: f64 = line.split(' ').next().unwrap().parse().unwrap();
        assert!((began - 1.0..now() + 30.0).contains(&time), "{line}");
    }
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);

    assert!(refusal(capture(&router, "out", &file, "-c 1")).contains("--force"));
    assert!(refusal(capture(&router, "wan", &file, "--force")).contains("no port \"wan\""));
    assert_eq!(tcpdump(&file).len(), 40);

    printed(&mut capture(&router, "out", &file, "--force --dropped --size 20kB --snap 60"));
    assert!((19_800..=20_000).contains(&fs::metadata(&file).unwrap().len()));
    assert_eq!(tcpdump(&file).len(), mentions(&file, "queue_full"));

    printed(&mut capture(&router, "in", &file, "--force --dropped --count 7"));
    assert_eq!(mentions(&file, "oversized"), 7);
    assert!(tcpdump(&file).iter().all(|line| line.contains("length 1600: 198.18.0.1.3333")));

    printed(&mut capture(&router, "in", &file, "--force --duration 100ms"));
    assert!(tcpdump(&file).is_empty());
    wait_for(&router, |stats| stats["control"]["probes"] == 0);
    stop(router);
}

#[test]
fn a_capture_too_many_is_refused_and_the_rest_outlive_the_router_whole() {
    let directory = tempfile::tempdir().unwrap();
    let router = start(&two_floods(directory.path()));
    let file = |number: usize| directory.path().join(number.to_string());
    let running = [0, 1, 2, 3, 4, 5].map(|number| {
        let child = capture(&router, "out", &file(number), "-s 60").stderr(Stdio::piped()).spawn();
        eventually("packets", || fs::metadata(file(number)).ok().filter(|it| it.len() > 1000));
        child.unwrap()
    });
    assert!(refusal(capture(&router, "out", &file(6), "")).contains("too many captures"));
    assert!(!file(6).exists());
    stop(router);
    for (number, child) in running.into_iter().enumerate() {
        let complaint = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
        assert!(complaint.contains("the router ended the capture"), "{complaint}");
        let count = format!("{} packets captured", tcpdump(&file(number)).len());
        assert!(complaint.starts_with(&count), "{complaint}");
    }
}
