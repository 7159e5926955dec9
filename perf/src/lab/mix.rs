//! A contest that a few options describe.

use std::str::FromStr;

use anyhow::{Result, bail, ensure};
use aqm::{Nanos, Rate};
use sim::Source;

use super::experiment::{FULL_FRAME, MAX_FLOWS};

/// One of Linux's congestion controls, by name.
#[derive(Clone, Copy, Debug)]
pub struct CongestionControl(&'static str);

impl FromStr for CongestionControl {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        match ["reno", "cubic", "bbr"].into_iter().find(|name| name.eq_ignore_ascii_case(text)) {
            Some(name) => Ok(Self(name)),
            None => bail!("there is no congestion control \"{text}\"\nuse reno, cubic or bbr"),
        }
    }
}

/// Bulk TCP and constant UDP in full frames, each flow from its own host and from start to end.
#[derive(Clone, Copy, Debug)]
pub struct Mix<'a> {
    /// The bottleneck's rate.
    pub rate: Rate,
    /// How many TCP flows there are.
    pub tcp_flows: usize,
    /// Dealt to them in turn.
    pub controls: &'a [CongestionControl],
    /// Dealt to them in turn.
    pub rtts: &'a [Nanos],
    /// The rate of each UDP flow.
    pub floods: &'a [Rate],
    /// Whether every flow uses ECN.
    pub ecn: bool,
    /// The whole run, of which the first quarter is warm-up.
    pub duration: Nanos,
}

impl Mix<'_> {
    /// The scenario file that says the same.
    pub fn source(&self) -> Result<Source> {
        let Self { rate, ecn, duration, .. } = self;
        let count = self.tcp_flows + self.floods.len();
        ensure!(
            (1..=MAX_FLOWS).contains(&count),
            "the lab cannot run {count} flows\nuse from 1 to {MAX_FLOWS}"
        );
        let tcp = self.controls.iter().cycle().zip(self.rtts.iter().cycle()).take(self.tcp_flows);
        let tcp = tcp.map(|(control, rtt)| {
            format!("kind = '{}'\nrtt = '{rtt}'\ninitial_window = 10", control.0)
        });
        let udp = self.floods.iter().map(|rate| format!("kind = 'udp'\nrate = '{rate}'"));
        let flows = tcp.chain(udp).map(|keys| {
            format!("[[flow]]\npath = ['a', 'b']\nsize = {FULL_FRAME}\necn = {ecn}\n{keys}\n")
        });
        let text = format!(
            "title = 'Real TCP through Fairway'\nduration = '{duration}'\nwarm_up = '{}'\n\
             [[link]]\nfrom = 'a'\nto = 'b'\negress.rate = '{rate}'\n{}",
            Nanos(duration.0 / 4),
            flows.collect::<String>()
        );
        Ok(Source::new("the options, as a scenario", text))
    }
}
