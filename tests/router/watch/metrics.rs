use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};

use perf::rig::{Namespace, Router, die_with_parent};
use serde_json::{Value, json};

use super::{CHECKOUT, MANUAL, eventually, printed};
use crate::harness::{FAIRWAY, stop, total, wait_for};
use crate::smoke::flood;

/// These are only ever used inside a test's own namespace.
pub const ADDRESS: &str = "127.0.0.1:9781";
const PROMETHEUS: &str = "127.0.0.1:9090";
const AWKWARD_NAME: &str = r#"wan\n"} 1 é"#;
const DASHBOARD: &str = include_str!("../../../packaging/grafana.json");

/// The body of a page that was served.
pub fn get(namespace: &Namespace, address: &str, target: &str) -> Option<String> {
    let mut stream = namespace.enter(|| Ok(TcpStream::connect(address)?)).ok()?;
    stream.write_all(format!("GET {target} HTTP/1.0\r\n\r\n").as_bytes()).ok()?;
    let mut response = String::new();
    stream.read_to_string(&mut response).ok()?;
    let (head, body) = response.split_once("\r\n\r\n")?;
    head.contains(" 200 OK").then(|| body.to_owned())
}

/// The copy that the set-up unpacks, or else the machine's.
fn tool(name: &str) -> Command {
    let unpacked = Path::new(CHECKOUT).join("target/prometheus/usr/bin").join(name);
    if unpacked.exists() { Command::new(unpacked) } else { Command::new(name) }
}

pub fn assert_is_sound_and_documented(page: &str) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, page).unwrap();
    printed(tool("promtool").args(["check", "metrics"]).stdin(File::open(&file).unwrap()));

    for family in page.lines().filter_map(|line| line.strip_prefix("# TYPE fairway_")) {
        let name = family.split(' ').next().unwrap();
        // A circuit's are a site's, under another name.
        let name =
            if name == "circuit_info" { name.into() } else { name.replace("circuit_", "site_") };
        assert!(MANUAL.contains(&format!("`{name}`")), "the manual lacks {name}");
    }
}

fn serving(namespace: &Namespace) -> anyhow::Result<Router> {
    let config = flood("rate = '10Mbit'\nlimit = '20ms'\ndiscipline = 'may'");
    let config = config.replace("'out'", &format!("'{AWKWARD_NAME}'"));
    Router::start(Path::new(FAIRWAY), namespace, &format!("metrics.listen = 9781\n{config}"))
}

#[test]
fn promtool_passes_the_page_and_the_manual_and_the_dashboard_agree_with_it() {
    let namespace = Namespace::new().unwrap();
    let router = serving(&namespace).unwrap();
    wait_for(&router, |stats| total(stats, "/tx_packets") > 100);
    let page = get(&namespace, ADDRESS, "/metrics").unwrap();
    assert_is_sound_and_documented(&page);
    let words = DASHBOARD.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    let plotted: Vec<_> = words.filter(|word| word.starts_with("fairway_")).collect();
    assert!(plotted.len() > 12);
    for name in plotted {
        assert!(page.lines().any(|line| line.split(['{', ' ']).next() == Some(name)), "{name}");
    }

    namespace.ip("address add 198.18.0.1/32 dev lo").unwrap();
    assert_eq!(get(&namespace, "198.18.0.1:9781", "/metrics"), None, "a port alone is loopback");
    stop(router);
}

#[test]
fn a_taken_address_is_refused_with_its_cure() {
    let namespace = Namespace::new().unwrap();
    let _taken = namespace.enter(|| Ok(TcpListener::bind(ADDRESS)?)).unwrap();
    let error = serving(&namespace).unwrap_err().to_string();
    assert!(error.contains("cannot serve metrics on 127.0.0.1:9781"), "{error}");
}

#[test]
fn prometheus_scrapes_the_router_and_answers_the_dashboards_queries() {
    let (directory, namespace) = (tempfile::tempdir().unwrap(), Namespace::new().unwrap());
    let router = serving(&namespace).unwrap();
    let config = json!({
        "global": {"scrape_interval": "2s"},
        "scrape_configs": [{"job_name": "fairway", "static_configs": [{"targets": [ADDRESS]}]}],
    });
    fs::write(directory.path().join("prometheus.yml"), config.to_string()).unwrap();
    let mut command = tool("prometheus");
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    command.arg(format!("--web.listen-address={PROMETHEUS}"));
    die_with_parent(command.current_dir(&directory).stderr(Stdio::null()));

    let query = |expression: &str| {
        let encoded: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
        eventually(expression, || {
            let body = get(&namespace, PROMETHEUS, &format!("/api/v1/query?query={encoded}"))?;
            serde_json::from_str::<Value>(&body).unwrap()["data"]["result"].get(0).cloned()
        })
    };
    // The server dies with the thread that starts it, so the rest runs on that thread.
    let ask = || {
        let mut server = command.spawn()?;
        assert_eq!(query("fairway_tx_packets_total > 0")["metric"]["port"], AWKWARD_NAME);
        query("histogram_quantile(0.5, fairway_queue_delay_seconds_bucket) > 0 < 10");
        query("fairway_queue_delay_seconds_count > 0 == fairway_tx_packets_total");
        let dashboard: Value = serde_json::from_str(DASHBOARD)?;
        let panels = dashboard["panels"].as_array().unwrap().iter();
        for target in panels.flat_map(|panel| panel["targets"].as_array().unwrap()) {
            let values = [
                ("$instance", ADDRESS),
                ("$port", ".*"),
                ("$parameter", ".*"),
                ("$__rate_interval", "1m"),
                (" > 0", ""),
            ];
            let expression = target["expr"].as_str().unwrap().to_owned();
            query(&values.iter().fold(expression, |text, (name, value)| text.replace(name, value)));
        }
        server.kill()?;
        Ok(server.wait()?)
    };
    namespace.enter(ask).unwrap();
    stop(router);
}
