//! The `avq` table: its keys, defaults and ranges.

use serde::Deserialize;

use super::stability::{alpha_bound, fewest_flows};
use crate::discipline::Settings;
use crate::disciplines::red;
use crate::disciplines::virtual_queue::check_drop_above;
use crate::invalid::within;
use crate::link::TYPICAL_PACKET;
use crate::{Amount, Invalid, Link, Nanos};

/// The share of Theorem 2.1's bound that is used, since stability is only proved below it.
const MARGIN: f64 = 0.5;
/// The paper's alpha.
const ADDITIVE_ALPHA: f64 = 0.15;
const MIMD_ALPHA: f64 = 1.0;

/// How the virtual capacity moves.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Rule {
    /// By a factor, in the control thread.
    Mimd,
    /// By the paper's equation 1, in the control thread.
    Additive,
    /// By that equation at each arrival, as the paper has it.
    PerPacket,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    pub(super) gamma: f64,
    pub(super) law: Rule,
    alpha: Option<f64>,
    /// d.
    rtt: Option<Nanos>,
    /// N.
    flows: Option<u32>,
    /// The least capacity, as a share of `gamma` times the rate.
    pub(super) floor: f64,
    /// B.
    buffer: Option<Amount>,
    pub(super) drop_above: Option<Amount>,
    pub(super) red: Option<red::Config>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            gamma: 0.98,
            law: Rule::Mimd,
            alpha: None,
            rtt: None,
            flows: None,
            floor: 0.5,
            buffer: None,
            drop_above: None,
            red: None,
        }
    }
}

impl Config {
    /// The link as the virtual queue has it, whose limit is `buffer`.
    pub(super) fn virtual_link(&self, link: &Link) -> Link {
        match self.buffer.map(|amount| link.measure(amount) as u64) {
            Some(limit_bytes) if link.in_bytes() => Link { limit_bytes, ..*link },
            Some(limit_packets) => Link { limit_packets, ..*link },
            None => *link,
        }
    }

    pub(super) fn alpha(&self, link: &Link) -> Result<f64, Invalid> {
        let either = "give `alpha`, or else both `rtt` and `flows`";
        match (self.alpha, self.rtt, self.flows) {
            (None, None, None) if self.law == Rule::Mimd => Ok(MIMD_ALPHA),
            (None, None, None) => Ok(ADDITIVE_ALPHA),
            (Some(alpha), None, None) => within("alpha", alpha, 1e-6..=10.0).map(|()| alpha),
            (Some(_), ..) => {
                Err(Invalid::new("alpha", "`alpha` is both given and derived", either))
            }
            (None, Some(_), None) => Err(Invalid::new("rtt", "`rtt` needs `flows`", either)),
            (None, None, Some(_)) => Err(Invalid::new("flows", "`flows` needs `rtt`", either)),
            (None, Some(rtt), Some(flows)) => self.derive_alpha(link, rtt, flows),
        }
    }

    fn derive_alpha(&self, link: &Link, rtt: Nanos, flows: u32) -> Result<f64, Invalid> {
        within("rtt", rtt, Nanos::from_micros(10)..=Nanos::from_secs(10))?;
        within("flows", flows, 1..=10_000_000)?;
        let load = self.gamma * link.rate.bytes_per_sec() / TYPICAL_PACKET;
        let bound = alpha_bound(load, flows.into(), rtt.as_secs_f64()).ok_or_else(|| {
            let fewest = fewest_flows(load, rtt.as_secs_f64());
            Invalid::new(
                "flows",
                format!(
                    "AVQ's Theorem 2.1 has no real root for {flows} flows at {rtt} and {}, \
                     so it gives no `alpha`",
                    link.rate
                ),
                format!("use {fewest} flows or more, or a shorter `rtt`, or give `alpha` instead"),
            )
        })?;
        // The theorem knows nothing of the control thread's period, which bounds alpha too.
        Ok((bound * MARGIN).min(10.0))
    }
}

impl Settings for Config {
    fn check(&self, link: &Link) -> Result<(), Invalid> {
        within("gamma", self.gamma, 0.01..=1.0)?;
        // A factor could never lift a capacity of zero.
        within("floor", self.floor, if self.law == Rule::Mimd { 0.001 } else { 0.0 }..=1.0)?;
        self.alpha(link)?;
        let virtual_link = self.virtual_link(link);
        if !(1.0..=link.limit() * 100.0).contains(&virtual_link.limit()) {
            let cause = "`buffer` is empty, or over 100 times the queue's `limit`";
            return Err(Invalid::new("buffer", cause, "use about `limit`, or leave it out"));
        }
        check_drop_above(self.drop_above, link)?;
        let red = self.red.as_ref().map_or(Ok(()), |red| red.check(&virtual_link));
        red.map_err(|invalid| invalid.below("red"))
    }
}
