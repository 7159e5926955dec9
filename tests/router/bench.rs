//! The benchmark's contenders all build, start and forward. How fast is no matter for a test.

use std::process::Command;

use crate::harness::FAIRWAY;

#[test]
fn each_kind_of_contender_is_measured() {
    let directory = tempfile::tempdir().unwrap();
    let plot = directory.path().join("plot.svg");
    let arguments = "bench --rounds 1 --duration 500ms --only testpmd,fair,fair-overload,fair-2-cores,fair-bridge,fair-vlan --json --plot";
    let output = Command::new(FAIRWAY).args(arguments.split(' ')).arg(&plot).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let results: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let cases = results["cases"].as_array().unwrap();
    assert_eq!(cases.len(), 11);
    let case = |name: &str| cases.iter().find(|case| case["name"] == name).unwrap();
    assert!(cases.iter().all(|case| case["sent_mpps"].as_f64().unwrap() > 0.0));
    assert!(case("fair")["ratios"]["rte_sched-pool"].as_f64().unwrap() > 0.0);
    assert!(case("fair-overload")["link_use"].as_f64().unwrap() > 0.0);
    assert!(case("fair-2-cores")["gain_share"].as_f64().unwrap() > 0.0);
    assert!(std::fs::read_to_string(plot).unwrap().contains("l3fwd-pool"));
}

#[test]
fn a_case_with_subscribers_is_measured_beside_none_and_its_files_can_be_kept() {
    let directory = tempfile::tempdir().unwrap();
    let arguments = "bench --rounds 1 --duration 500ms --only fair-flood --json --keep";
    let mut bench = Command::new(FAIRWAY);
    let output = bench.args(arguments.split(' ')).arg(directory.path()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let results: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let flood = &results["cases"][1];
    assert!(flood["ratios"]["fair-flood-hosts"].as_f64() > Some(0.0), "{flood}");
    assert!(flood["offered"].as_f64() > flood["link_use"].as_f64(), "{flood}");
    let share = |end: &str| flood["shares"][end].as_f64().unwrap();
    assert!(share("waited") > 0.0 && share("dropped") > 0.0, "{flood}");
    let mut check = Command::new(FAIRWAY);
    let check = check.current_dir(&directory).args(["check", "fair-flood.toml"]).output().unwrap();
    assert!(check.status.success(), "{check:?}");
}

#[test]
fn af_xdp_is_measured_beside_htb_on_veths() {
    let arguments = "bench --rounds 1 --duration 500ms --only fair-af-xdp --json";
    let output = Command::new(FAIRWAY).args(arguments.split(' ')).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let results: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let [htb, fairway] = [0, 1].map(|row| &results["veths"][row]);
    assert_eq!((&htb["name"], &htb["over_htb"]), (&"linux-htb".into(), &1.0.into()));
    assert!(fairway["name"] == "fair-af-xdp" && fairway["over_htb"].as_f64() > Some(0.0));
}
