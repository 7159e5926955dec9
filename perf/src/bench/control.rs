//! Asks a running Fairway what became of its subscribers' packets.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde_json::Value;

use super::traffic::FRAMING;

/// A site that sends this share of its rate is full.
const FULL_SITE: f64 = 0.95;

pub(super) struct Control<'a> {
    pub(super) fairway: &'a Path,
    pub(super) socket: PathBuf,
}

/// The shares of packets that met each end. They add up to 1.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Shares {
    /// Sent without a wait in a circuit.
    pub(super) passed: f64,
    /// Sent after one.
    pub(super) waited: f64,
    pub(super) dropped: f64,
}

/// What the router did between two readings of its statistics.
#[derive(Clone, Copy, Debug)]
pub(super) struct Counts {
    /// Downloads, as the shaper charges them.
    pub(super) offered_bps: f64,
    pub(super) sent_bps: f64,
    /// The mean length of the frames that were sent, either way.
    pub(super) frame_len: f64,
    /// `None` if the router does not count the packets that wait.
    pub(super) shares: Option<Shares>,
}

impl Counts {
    pub(super) fn between(before: &Value, after: &Value) -> Result<Self> {
        // A table of counts stands for their sum.
        let read = |stats: &Value, path: &str| match stats.pointer(path)? {
            Value::Object(counts) => counts.values().map(Value::as_f64).sum(),
            count => count.as_f64(),
        };
        let growth = |path: &str| {
            let growth = read(after, path).zip(read(before, path)).map(|(new, old)| new - old);
            growth.with_context(|| format!("the router's statistics have no {path}"))
        };
        let of_port = |port: usize, key: &str| growth(&format!("/ports/{port}/{key}"));
        let of_both = |key| anyhow::Ok(of_port(0, key)? + of_port(1, key)?);
        let seconds = growth("/uptime_us")? / 1e6;
        let bps = |port, way| {
            let framing = of_port(port, &format!("{way}_packets"))? * FRAMING as f64;
            anyhow::Ok((of_port(port, &format!("{way}_bytes"))? + framing) * 8.0 / seconds)
        };
        let (sent, dropped) = (of_both("tx_packets")?, of_both("drops")?);
        let shares = of_both("waited_packets").ok().map(|waited| Shares {
            passed: (sent - waited).max(0.0) / (sent + dropped),
            waited: waited.min(sent) / (sent + dropped),
            dropped: dropped / (sent + dropped),
        });
        let frame_len = of_both("tx_bytes")? / sent;
        Ok(Self { offered_bps: bps(0, "rx")?, sent_bps: bps(1, "tx")?, frame_len, shares })
    }
}

impl Control<'_> {
    fn run(&self, arguments: &[&str]) -> Result<Vec<u8>> {
        let mut command = Command::new(self.fairway);
        let output = command.args(arguments).arg("--socket").arg(&self.socket).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "`fairway {}` failed: {}", arguments[0], complaint.trim());
        Ok(output.stdout)
    }

    pub(super) fn stats(&self) -> Result<Value> {
        Ok(serde_json::from_slice(&self.run(&["stats", "--json"])?)?)
    }

    pub(super) fn reload(&self) -> Result<()> {
        self.run(&["reload"]).map(drop)
    }

    pub(super) fn count_for_a_second(&self) -> Result<Counts> {
        // Queues first fill, or drain, to suit the last change.
        sleep(Duration::from_millis(500));
        let before = self.stats()?;
        sleep(Duration::from_secs(1));
        Counts::between(&before, &self.stats()?)
    }

    /// The share of the masts whose downloads filled them in the last second.
    pub(super) fn full_masts(&self) -> Result<f64> {
        let listing: Value =
            serde_json::from_slice(&self.run(&["subscribers", "mast", "--json"])?)?;
        let masts = listing["nodes"].as_array().context("the router lists no sites")?;
        let use_of =
            |mast: &Value| Some(mast["down"]["bps"].as_f64()? / mast["down"]["max_bps"].as_f64()?);
        let full = masts.iter().filter(|mast| use_of(mast) >= Some(FULL_SITE)).count();
        Ok(full as f64 / masts.len() as f64)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn shares_are_of_the_packets_that_were_sent_or_dropped_between_the_readings() {
        let stats = |times: u64| {
            let port = |received: u64, sent: u64, waited: u64, dropped: u64| {
                json!({
                    "rx_packets": received * times, "rx_bytes": 76 * received * times,
                    "tx_packets": sent * times, "tx_bytes": 76 * sent * times,
                    "waited_packets": waited * times,
                    "drops": { "aqm": dropped * times, "policed": dropped * times },
                })
            };
            json!({ "uptime_us": 500_000 * times, "ports": [port(60, 40, 0, 0), port(40, 50, 30, 5)] })
        };
        let counts = Counts::between(&stats(2), &stats(3)).unwrap();
        assert_eq!(counts.shares, Some(Shares { passed: 0.6, waited: 0.3, dropped: 0.1 }));
        assert_eq!((counts.offered_bps, counts.sent_bps, counts.frame_len), (96e3, 80e3, 76.0));
    }
}
