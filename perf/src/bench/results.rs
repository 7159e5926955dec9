//! Medians and ratios.

use std::fmt;

use serde::{Serialize, Serializer};

use super::cases::{self, Case, LIKE_FOR_LIKE};
use super::control::Shares;
use super::turn::Turn;
use super::veths::{Contender, VethTurn};
use crate::report::{Plot, Table};

/// 10 GbE at the smallest frame.
const LINE_RATE_MPPS: f64 = 14.88;
/// A link that sends this share of its rate is full.
const FULL: f64 = 0.99;
const PLOTTED: [&str; 7] =
    ["rte_sched-pool", "l3fwd-pool", "may", "fair", "fair-10Gbit", "l3fwd-2-cores", "fair-2-cores"];

/// What the benchmark measured. It displays as a table.
#[derive(Debug, Serialize)]
pub struct Results {
    cpu: String,
    cpu_mhz: Option<f64>,
    cases: Vec<Row>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    veths: Vec<VethRow>,
}

/// A contender on kernel interfaces. Each figure is the median of the rounds.
#[derive(Debug, Serialize)]
struct VethRow {
    name: &'static str,
    offered_mpps: f64,
    sent_mpps: f64,
    /// The cores that it kept busy.
    cores: f64,
    /// Millions of packets sent for each second of CPU.
    mpps_per_core: f64,
    /// The same over HTB's in the same round, with the extremes.
    over_htb: f64,
    over_htb_min: f64,
    over_htb_max: f64,
}

#[derive(Debug, Serialize)]
struct Row {
    name: String,
    /// Millions of packets taken in a second: the median, and the extremes.
    mpps: f64,
    mpps_min: f64,
    mpps_max: f64,
    /// For each packet taken in, the replay's own work included.
    cycles: Option<f64>,
    sent_mpps: f64,
    /// Sent, counting frames as captured.
    sent_gbps: f64,
    /// Under overload, the share of the shaped rate that was sent.
    link_use: Option<f64>,
    /// To each peer, the median of each round's ratio, which cancels the machine's slow drift.
    #[serde(serialize_with = "as_map")]
    ratios: Vec<(String, f64)>,
    /// Under overload, what was taken in over the shaped rate.
    offered: Option<f64>,
    /// On two cores, its gain over one as a share of `l3fwd`'s.
    gain_share: Option<f64>,
    /// `sent_gbps` over the number of cores that have a receive queue.
    sent_gbps_per_core: f64,
    /// At an overloaded 10 Gbit/s port, the least intake of any second after the first five, in any round.
    least_mpps: Option<f64>,
    /// `least_mpps` over the port's rate.
    least_offered: Option<f64>,
    /// With subscribers, what became of the packets: the means of all rounds.
    shares: Option<Shares>,
    /// At the evening peak, the share of the lowest sites that were full.
    full_sites: Option<f64>,
}

fn as_map<S: Serializer>(pairs: &[(String, f64)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, ratio)| (name, ratio)))
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    Some(values[values.len().checked_sub(1)? / 2].midpoint(values[values.len() / 2]))
}

fn mean_shares(turns: &[Turn]) -> Option<Shares> {
    let mean = |share: fn(Shares) -> f64| {
        let sum: Option<f64> = turns.iter().map(|turn| turn.shares.map(share)).sum();
        Some(sum? / turns.len() as f64)
    };
    let (passed, waited) = (mean(|all| all.passed)?, mean(|all| all.waited)?);
    Some(Shares { passed, waited, dropped: mean(|all| all.dropped)? })
}

/// What the last core says, which is the one that is measured.
fn cpu_info(key: &str) -> Option<String> {
    let info = std::fs::read_to_string("/proc/cpuinfo").ok()?;
    info.lines().rev().find_map(|line| Some(line.strip_prefix(key)?.split_once(": ")?.1.to_owned()))
}

impl Results {
    /// `turns` has as many turns for each case.
    pub(super) fn new(cases: &[Case], turns: &[Vec<Turn>]) -> Self {
        let cpu_mhz = cpu_info("cpu MHz").and_then(|mhz| mhz.parse::<f64>().ok());
        let row = |(case, own): (&Case, &Vec<Turn>)| {
            let over = |own: &[Turn], name: &str| {
                let pairs = own.iter().zip(&turns[cases::position(cases, name)?]);
                Some(pairs.map(|(own, peer)| own.received / peer.received).collect::<Vec<_>>())
            };
            let ratio = |name: &String| Some((name.clone(), median(over(own, name)?.into_iter())?));
            let gain_share = || {
                let [one_core, two_cores] = LIKE_FOR_LIKE;
                case.against.iter().find(|name| *name == two_cores)?;
                let peers = over(&turns[cases::position(cases, two_cores)?], one_core)?;
                median(over(own, &case.against[0])?.iter().zip(peers).map(|(own, peer)| own / peer))
            };
            let rates = || own.iter().map(|turn| turn.received / 1e6);
            let mpps = median(rates()).unwrap_or(0.0);
            let sent_mpps = median(own.iter().map(|turn| turn.sent / 1e6)).unwrap_or(0.0);
            let sent_gbps =
                median(own.iter().map(|turn| turn.sent * turn.frame_len * 8e-9)).unwrap_or(0.0);
            let least = own.iter().filter_map(|turn| turn.least_received).reduce(f64::min);
            let port_bps = own.first().and_then(|turn| turn.port_bps);
            Row {
                name: case.name.clone(),
                mpps,
                mpps_min: rates().fold(mpps, f64::min),
                mpps_max: rates().fold(mpps, f64::max),
                cycles: cpu_mhz.map(|mhz| mhz / mpps),
                sent_mpps,
                sent_gbps,
                link_use: median(own.iter().filter_map(|turn| turn.link_use)),
                ratios: case.against.iter().filter_map(ratio).collect(),
                offered: median(own.iter().filter_map(|turn| turn.offered)),
                gain_share: gain_share(),
                sent_gbps_per_core: sent_gbps / f64::from(case.traffic.queues),
                least_mpps: least.map(|least| least / 1e6),
                least_offered: least
                    .zip(port_bps)
                    .map(|(pps, bps)| pps * case.traffic.bits() / bps),
                shares: mean_shares(own),
                full_sites: median(own.iter().filter_map(|turn| turn.full_sites)),
            }
        };
        let cpu = cpu_info("model name").unwrap_or_default();
        Self { cpu, cpu_mhz, cases: cases.iter().zip(turns).map(row).collect(), veths: Vec::new() }
    }

    /// HTB is among `contenders`, if any is.
    pub(super) fn with_veths(self, contenders: &[(Contender, Vec<VethTurn>)]) -> Self {
        let per_core = |turn: &VethTurn| turn.delivered / turn.cores / 1e6;
        let row = |(contender, turns): &(Contender, Vec<VethTurn>)| {
            let (_, of_htb) = contenders.iter().find(|(own, _)| *own == Contender::Htb)?;
            let ratios =
                || turns.iter().zip(of_htb).map(|(own, htb)| per_core(own) / per_core(htb));
            Some(VethRow {
                name: contender.name(),
                offered_mpps: median(turns.iter().map(|turn| turn.offered / 1e6))?,
                sent_mpps: median(turns.iter().map(|turn| turn.delivered / 1e6))?,
                cores: median(turns.iter().map(|turn| turn.cores))?,
                mpps_per_core: median(turns.iter().map(per_core))?,
                over_htb: median(ratios())?,
                over_htb_min: ratios().reduce(f64::min)?,
                over_htb_max: ratios().reduce(f64::max)?,
            })
        };
        Self { veths: contenders.iter().filter_map(row).collect(), ..self }
    }

    fn veth_table(&self) -> Table {
        let mut table =
            Table::new(["On veths", "Mpps in", "Mpps out", "Cores", "Mpps a core", "Over HTB"]);
        for row in &self.veths {
            let figures = [row.offered_mpps, row.sent_mpps, row.cores, row.mpps_per_core];
            let ratio =
                format!("{:.2} ({:.2}-{:.2})", row.over_htb, row.over_htb_min, row.over_htb_max);
            let figures = figures.map(|figure| format!("{figure:.2}"));
            table.row([row.name.to_owned()].into_iter().chain(figures).chain([ratio]));
        }
        table
    }

    /// The main cases as bars, beside the line rate of 10 GbE.
    pub fn plot(&self) -> Plot {
        let rows =
            PLOTTED.iter().filter_map(|&name| self.cases.iter().find(|row| row.name == name));
        let rows: Vec<_> = rows.collect();
        Plot::new("Routed IPv4, 60-byte frames, one layout of buffers", "", "Mpps")
            .categories(rows.iter().map(|row| &row.name))
            .bars("sent", rows.iter().map(|row| row.sent_mpps))
            .reference("10 GbE", [-0.5, rows.len() as f64 - 0.5].map(|x| (x, LINE_RATE_MPPS)))
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table =
            Table::new(["Case", "Mpps in", "Spread", "Mpps out", "Gbit/s out", "Cycles", "Ratios"]);
        for row in &self.cases {
            let ratios = row.ratios.iter().map(|(peer, ratio)| format!("{ratio:.2} x {peer}"));
            let gain = row.gain_share.map(|share| format!("{share:.2} of l3fwd's gain"));
            let link_use = row.link_use.zip(row.offered).map(|(share, offered)| {
                format!("link {:.1}% full, offered {offered:.2} x", share * 100.0)
            });
            let shares = row.shares.map(|Shares { passed, waited, dropped }| {
                let [passed, waited, dropped] = [passed, waited, dropped].map(|it| it * 100.0);
                format!("{passed:.0}% pass, {waited:.0}% wait, {dropped:.0}% dropped")
            });
            let least = row.least_mpps.zip(row.least_offered).map(|(mpps, offered)| {
                format!("worst second {mpps:.1} Mpps, {offered:.2} x the link")
            });
            table.row([
                row.name.clone(),
                format!("{:.1}", row.mpps),
                format!("{:.1}-{:.1}", row.mpps_min, row.mpps_max),
                format!("{:.1}", row.sent_mpps),
                format!("{:.1}", row.sent_gbps),
                row.cycles.map(|cycles| format!("{cycles:.0}")).unwrap_or_default(),
                ratios
                    .chain(gain)
                    .chain(link_use)
                    .chain(least)
                    .chain(shares)
                    .map(|ratio| format!("({ratio})"))
                    .collect::<Vec<_>>()
                    .join(" "),
            ]);
        }
        let clock = self.cpu_mhz.map(|mhz| format!(" at {:.1} GHz", mhz / 1e3)).unwrap_or_default();
        write!(f, "{}{clock}", self.cpu)?;
        for table in [table, self.veth_table()].iter().filter(|table| !table.is_empty()) {
            write!(f, "\n{table}")?;
        }
        for (name, cores) in [("fair-10Gbit", "one core"), ("fair-2-cores-10Gbit", "two cores")] {
            let Some(row) = self.cases.iter().find(|row| row.name == name) else { continue };
            let verdict = if row.link_use >= Some(FULL) { "stays full" } else { "is not full" };
            write!(
                f,
                "\nWith fair on {cores}, a 10 Gbit/s link of the smallest frames {verdict}: \
                 {:.2} of {LINE_RATE_MPPS} Mpps sent, and {:.1} taken in.",
                row.sent_mpps, row.mpps
            )?;
        }
        for row in &self.cases {
            let Some(full_sites) = row.full_sites else { continue };
            write!(
                f,
                "\nAt the evening peak, {} sends {:.1} Gbit/s a core, with {:.0}% of its masts full.",
                row.name,
                row.sent_gbps_per_core,
                full_sites * 100.0
            )?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_the_median_of_each_round_not_the_ratio_of_medians() {
        let cases = cases::select(&["testpmd".to_owned()]).unwrap();
        let turns = |rates: [f64; 3]| {
            rates.map(|mpps| Turn { received: mpps * 1e6, ..Turn::default() }).to_vec()
        };
        let results = Results::new(&cases, &[turns([10.0, 40.0, 90.0]), turns([5.0, 40.0, 30.0])]);
        let row = &results.cases[0];
        assert_eq!(
            (row.mpps_min, row.mpps, row.mpps_max, &row.ratios[..]),
            (10.0, 40.0, 90.0, &[("l3fwd".to_owned(), 2.0)][..])
        );
    }
}
