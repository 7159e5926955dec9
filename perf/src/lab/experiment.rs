//! What the lab is asked to run.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use aqm::{EgressConfig, Link, Medium, Nanos};

/// Linux's listen queue holds no more.
const MOST_FLOWS: usize = 4096;
const LONGEST_RTT: Nanos = Nanos::from_secs(2);
const SHORTEST_MEASUREMENT: Nanos = Nanos::from_millis(500);
const LONGEST_RUN: Nanos = Nanos::from_secs(24 * 3600);

/// One run: a bottleneck, and the flows that share it.
#[derive(Clone, Debug)]
pub struct Experiment {
    /// The keys of the bottleneck's `egress` table, as TOML. They must include `rate`.
    pub egress: String,
    /// The flows, which all start at once.
    pub flows: Vec<Flow>,
    /// How long they run, warm-up included.
    pub duration: Nanos,
    /// The first part of the run, which is not measured.
    pub warm_up: Nanos,
}

/// A TCP flow that always has more to send.
#[derive(Clone, Copy, Debug)]
pub struct Flow {
    /// The sender's congestion control.
    pub kind: CongestionControl,
    /// The whole round trip, without queueing.
    pub rtt: Nanos,
    /// Whether the flow negotiates ECN.
    pub ecn: bool,
}

/// One of Linux's congestion controls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum CongestionControl {
    /// Reno, with SACK.
    Reno,
    /// CUBIC.
    Cubic,
    /// BBR.
    Bbr,
}

impl Experiment {
    /// Refuses an experiment that cannot run. Needs no privilege.
    pub fn check(&self) -> Result<()> {
        self.bottleneck()?;
        let count = self.flows.len();
        ensure!(
            (1..=MOST_FLOWS).contains(&count),
            "the lab cannot run {count} flows\nuse from 1 to {MOST_FLOWS}"
        );
        let rtt = self.flows.iter().map(|flow| flow.rtt).max().unwrap_or_default();
        ensure!(rtt <= LONGEST_RTT, "an RTT of {rtt} is too long\nuse at most {LONGEST_RTT}");
        let Self { duration, warm_up, .. } = *self;
        ensure!(duration <= LONGEST_RUN, "a run of {duration} is too long\nuse at most a day");
        ensure!(
            duration - warm_up >= SHORTEST_MEASUREMENT,
            "a run of {duration} with {warm_up} of warm-up is too short to measure\n\
             leave at least {SHORTEST_MEASUREMENT} after the warm-up"
        );
        Ok(())
    }

    /// The `egress` table as the router will read it, and the link that it makes.
    pub(super) fn bottleneck(&self) -> Result<(EgressConfig, Link)> {
        let egress: EgressConfig = toml::from_str(&self.egress).context("in the egress table")?;
        let rate = egress.rate.context("the link has no `rate`\nadd one: rate = \"40Mbit\"")?;
        egress.check(Medium::Ethernet(rate))?;
        let link = egress.link(Medium::Ethernet(rate));
        Ok((egress, link))
    }
}

impl CongestionControl {
    /// Linux's name for it.
    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Reno => "reno",
            Self::Cubic => "cubic",
            Self::Bbr => "bbr",
        }
    }
}

impl FromStr for CongestionControl {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let all = [Self::Reno, Self::Cubic, Self::Bbr];
        match all.into_iter().find(|kind| kind.as_str().eq_ignore_ascii_case(text)) {
            Some(kind) => Ok(kind),
            None => bail!("there is no congestion control \"{text}\"\nuse reno, cubic or bbr"),
        }
    }
}

impl fmt::Display for CongestionControl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
