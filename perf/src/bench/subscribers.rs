//! The files of an ISP whose circuits are the capture's destinations, and browsers that look at it.

use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::{Map, Value, json};

use super::cases::Limited;
use super::evening::{self, MASTS};
use super::traffic::Traffic;

pub(super) const TOWNS: u32 = 30;
pub(super) const TOWN_MEGABITS: u32 = 10_000;
pub(super) const MAST_MEGABITS: u32 = 1000;
/// Mbit/s. A circuit is offered a hundred frames a second or so, and this passes 37.
const LIMITED_PLAN: f64 = 0.025;
pub(super) const FREE_PLAN: f64 = 100.0;
const BROWSERS: u32 = 10;

/// `ShapedDevices.csv`.
pub(super) fn devices(traffic: &Traffic, limited: Limited) -> String {
    let row = |circuit: u32| {
        let plan = match limited {
            Limited::All(plan) => plan.0 as f64 / 1e6,
            Limited::Half if circuit % 2 == 1 => LIMITED_PLAN,
            Limited::Half | Limited::None => FREE_PLAN,
        };
        let (mast, address) = (circuit % MASTS, traffic.host(circuit));
        format!("{circuit},Circuit {circuit},mast {mast},{address},{plan},{plan}\n")
    };
    "Circuit ID,Circuit Name,Parent Node,IPv4,Download Max,Upload Max\n".to_owned()
        + &(0..traffic.hosts).map(row).collect::<String>()
}

/// `network.json`: three levels under one top site, none of them full unless it is the
/// evening peak at a port of `peak_bps`.
pub(super) fn network(peak_bps: Option<f64>) -> String {
    let site = |name: String, megabits: u32, children: Map<String, Value>| {
        (
            name,
            json!({ "downloadBandwidthMbps": megabits, "uploadBandwidthMbps": megabits, "children": children }),
        )
    };
    let mast = |mast| {
        let (name, mut keys) = site(format!("mast {mast}"), MAST_MEGABITS, Map::new());
        if let Some([min, max]) = peak_bps.map(|port| evening::mast_rates(mast, port)) {
            keys["downloadBandwidthMbpsMin"] = min.into();
            keys["downloadBandwidthMbps"] = max.into();
        }
        (name, keys)
    };
    let masts = |town| (town..MASTS).step_by(TOWNS as usize).map(mast);
    let towns =
        (0..TOWNS).map(|town| site(format!("town {town}"), TOWN_MEGABITS, masts(town).collect()));
    Value::from_iter([site("top".into(), 200_000, towns.collect())]).to_string()
}

/// Asks the dashboard for what ten open pages would, until `done`.
pub(super) fn browse(port: u16, done: &AtomicBool) -> Result<()> {
    for browser in (0..BROWSERS).cycle().take_while(|_| !done.load(Ordering::Relaxed)) {
        let page = match browser {
            0..4 => "overview".to_owned(),
            4 => "sites".to_owned(),
            5 => "search?q=circuit+999".to_owned(),
            _ => format!("circuit?id={browser}"),
        };
        let (next, mut stream) = (
            Instant::now() + Duration::from_secs(1) / BROWSERS,
            TcpStream::connect((Ipv4Addr::LOCALHOST, port))?,
        );
        stream.write_all(format!("GET /api/{page} HTTP/1.0\r\n\r\n").as_bytes())?;
        let answer = io::read_to_string(stream)?;
        ensure!(answer.starts_with("HTTP/1.0 200"), "the dashboard answered: {answer}");
        sleep(next.saturating_duration_since(Instant::now()));
    }
    Ok(())
}
