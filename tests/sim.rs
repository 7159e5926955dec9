//! `fairway sim`, `papers` and `ns2`, through the built binary.

use std::fs;
use std::process::{Command, Output};

use aqm::DisciplineName;
use serde_json::Value;

const ONE_LINK: &str = "configs/scenarios/one-link.toml";

fn fairway(line: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_fairway"));
    command.current_dir(env!("CARGO_MANIFEST_DIR")).args(line.split(' ')).output().unwrap()
}

fn text(line: &str) -> String {
    let Output { status, stdout, stderr } = fairway(line);
    let stdout = String::from_utf8(stdout).unwrap();
    assert!(status.success(), "{stdout}{}", String::from_utf8_lossy(&stderr));
    stdout
}

fn json(line: &str) -> Value {
    serde_json::from_str(&text(&format!("{line} --json"))).unwrap()
}

#[track_caller]
fn assert_within(value: &Value, least: f64, most: f64) {
    assert!((least..=most).contains(&value.as_f64().unwrap()), "{value} is not {least} to {most}");
}

#[test]
fn may_is_fair_on_one_link_where_red_and_droptail_are_not() {
    let runs = json(&format!("sim {ONE_LINK} --discipline droptail,red,may --set duration=200s"));
    let (droptail, red, may) = (&runs[0], &runs[1], &runs[2]);
    assert_within(&droptail["jain"], 0.64, 0.84);
    assert_within(&droptail["links"][0]["queue_mean"], 500.0, 1000.0);
    assert_within(&red["rtt_exponent"], 0.85, 1.15);
    assert_within(&red["links"][0]["queue_mean"], 50.0, 250.0);
    assert_within(&may["jain"], 0.94, 1.0);
    assert_within(&may["links"][0]["utilisation"], 0.93, 1.0);
    assert_within(&may["flows"][99]["max_min_bps"], 799_999.0, 800_001.0);
}

#[test]
fn may_is_fair_across_three_links() {
    let runs = json("sim configs/scenarios/three-links.toml --case red --case may");
    assert_within(&runs[0]["jain"], 0.64, 0.76);
    assert_within(&runs[1]["jain"], 0.95, 1.0);
}

#[test]
fn the_same_seed_gives_the_same_bytes_under_every_discipline() {
    let directory = tempfile::tempdir().unwrap();
    let report = directory.path().join("report.html");
    let names: Vec<_> = DisciplineName::ALL.iter().map(|name| name.as_str()).collect();
    let run = |seed: u8| {
        let json = text(&format!(
            "sim {ONE_LINK} --json --discipline {} --set duration=8s --set warm_up=2s \
             --set seed={seed} --set flow.0.name=<script> --report {}",
            names.join(","),
            report.display()
        ));
        (json, fs::read_to_string(&report).unwrap())
    };
    let first = run(1);
    assert!(first == run(1));
    let flows = |json: &str| serde_json::from_str::<Value>(json).unwrap()[0]["flows"].take();
    assert!(flows(&first.0) != flows(&run(2).0));

    let page = first.1;
    for wanted in ["Rate against RTT", "Drop rate", "Adapted parameter of may: h", "&lt;script&gt;"]
    {
        assert!(page.contains(wanted), "{wanted}");
    }
    for unwanted in ["<script", "src=", "href=", "NaN"] {
        assert!(!page.contains(unwanted), "{unwanted}");
    }
}

#[test]
fn papers_tells_hits_from_misses_and_refuses_a_wrong_figure() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("half.toml");
    let scenario = "duration = '10s'
        link = [{ from = 'a', to = 'b', egress.rate = '2Mbit' }]
        flow = [{ path = ['a', 'b'], kind = 'udp', rate = '1Mbit', stop = '5s' }]
        [[case]]
        name = 'slow'
        set.flow.udp.rate = '100kbit'
        [[case]]
        name = 'plain'
        expect = [
            { metric = 'utilisation', min = 0.24, max = 0.26, above = ['slow'] },
            { metric = 'utilisation', window = ['0s', '5s'], max = 0.26 },
            { metric = 'goodput_bps', group = 'udp', below = ['slow'] },
            { metric = 'jain' },
        ]";
    fs::write(&file, scenario).unwrap();
    let papers = format!("papers {}", directory.path().display());
    let results = json(&papers);
    let figures = results["scenarios"][0]["figures"].as_array().unwrap();
    let hits: Vec<_> = figures.iter().map(|figure| figure["hit"].as_bool()).collect();
    assert_eq!(hits, [Some(true), Some(false), Some(false), None]);
    assert_eq!(fairway(&format!("{papers} --strict")).status.code(), Some(1));

    for (right, wrong, command, expected) in [
        ("'jain'", "'jane'", papers, "half.toml:13: there is no figure"),
        (
            "['a', 'b']",
            "['a', 'c']",
            format!("sim {}", file.display()),
            "half.toml:3: there is no link",
        ),
    ] {
        fs::write(&file, scenario.replace(right, wrong)).unwrap();
        let output = fairway(&command);
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && error.contains(expected), "{error}");
    }
}

#[test]
fn the_simulator_agrees_with_ns2() {
    let files =
        ["few-reno", "ecn", "parking-lot", "lossy"].map(|name| format!("configs/ns2/{name}.toml"));
    let check = json(&format!("ns2 {}", files.join(" ")));
    assert_eq!(check["runs"].as_array().unwrap().len(), 2 * files.len());
}
