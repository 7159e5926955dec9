//! A contest that a few options describe.

use aqm::{Nanos, Rate};

use super::{CongestionControl, Encapsulation, Experiment, FULL_FRAME, Flow, Tcp, Traffic, Udp};

/// Bulk TCP and constant UDP, each flow from its own host and from start to end.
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
    /// The experiment, under the default discipline.
    pub fn experiment(&self) -> Experiment {
        let tcp = self.controls.iter().cycle().zip(self.rtts.iter().cycle()).take(self.tcp_flows);
        let tcp = tcp.map(|(&control, &rtt)| Tcp { control, rtt, window: None, transfers: None });
        let udp = self.floods.iter().map(|&rate| Udp {
            rate,
            poisson: false,
            on_off: None,
            encapsulation: Encapsulation::None,
            new_ports: false,
        });
        let flows = tcp.map(Traffic::Tcp).chain(udp.map(Traffic::Udp)).enumerate();
        let flows = flows.map(|(host, traffic)| Flow {
            traffic,
            host,
            ecn: self.ecn,
            size: FULL_FRAME,
            start: Nanos::ZERO,
            stop: self.duration,
        });
        Experiment {
            egress: toml::Table::from_iter([("rate".into(), self.rate.to_string().into())]),
            flows: flows.collect(),
            duration: self.duration,
            warm_up: Nanos(self.duration.0 / 4),
            seed: 1,
        }
    }
}
