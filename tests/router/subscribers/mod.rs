//! Circuits and sites in a real router. `sim/tests/subscribers.rs` has the sharing rule.

mod framing;
mod listing;
mod live;
mod matching;
mod observe;
mod ports;
mod routing;
mod scale;
mod vlans;

use std::fs;
use std::path::Path;

use perf::rig::Router;
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::FAIRWAY;
use crate::survival::star::{Star, config, split_config};

const HEADER: &str = "Circuit ID,Circuit Name,Parent Node,IPv4,IPv6,Download Max,Upload Max\n";
const NETWORK: &str = r#"{ "Town": { "downloadBandwidthMbps": 900, "uploadBandwidthMbps": 900,
    "children": { "Mast": { "downloadBandwidthMbps": 800, "uploadBandwidthMbps": 800 } } } }"#;

/// An ISP's two files.
pub struct Isp(TempDir);

impl Isp {
    pub fn new(rows: &str) -> Self {
        let isp = Self(tempfile::tempdir().unwrap());
        isp.write_rows(rows);
        isp.write("network.json", NETWORK);
        isp
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.0.path().join(name), text).unwrap();
    }

    pub fn write_rows(&self, rows: &str) {
        self.write("devices.csv", &format!("{HEADER}{rows}"));
    }

    /// The line that starts a router file, with these further `keys`.
    pub fn table(&self, keys: &str) -> String {
        let folder = self.0.path().display();
        format!(
            "subscribers = {{ file = '{folder}/devices.csv', network = '{folder}/network.json', {keys} }}\n"
        )
    }

    /// The file of a star whose `wan` faces the subscribers, with `top` at its top.
    pub fn star_config(&self, top: &str, workers: usize) -> String {
        let ports = if workers == 1 { config } else { split_config };
        let table = self.table("ports = 'wan', buffers = 16384");
        format!("{table}{top}\n{}", ports("rate = '1Gbit'"))
    }

    pub fn star(&self, top: &str, workers: usize) -> Star {
        Star::of(Path::new(FAIRWAY), &self.star_config(top, workers))
    }
}

#[track_caller]
fn entry<'a>(listing: &'a Value, id: &str) -> &'a Value {
    let mut all = ["circuits", "nodes"].into_iter().flat_map(|it| listing[it].as_array().unwrap());
    all.find(|entry| entry["id"] == id).unwrap_or_else(|| panic!("no {id} in {listing:#}"))
}

fn down_of(router: &Router, id: &str) -> Value {
    entry(&router.subscribers().unwrap(), id)["down"].clone()
}
