//! The benchmark's contenders all build, start and forward. How fast is no matter for a test.

use std::process::Command;

use crate::harness::FAIRWAY;

#[test]
fn each_kind_of_contender_is_measured() {
    let directory = tempfile::tempdir().unwrap();
    let plot = directory.path().join("plot.svg");
    let arguments =
        "bench --rounds 1 --duration 500ms --only testpmd,fair,fair-overload --json --plot";
    let output = Command::new(FAIRWAY).args(arguments.split(' ')).arg(&plot).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let results: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let cases = results["cases"].as_array().unwrap();
    let names: Vec<_> = cases.iter().map(|case| case["name"].as_str().unwrap()).collect();
    assert_eq!(
        names,
        ["testpmd", "rte_sched", "rte_sched-pool", "l3fwd", "l3fwd-pool", "fair", "fair-overload"]
    );
    assert!(cases[5]["ratios"]["rte_sched-pool"].as_f64().unwrap() > 0.0);
    assert!(cases[6]["link_use"].as_f64().unwrap() > 0.0);
    assert!(std::fs::read_to_string(plot).unwrap().contains("l3fwd-pool"));
}
