//! Prometheus's text format.

use std::fmt::{Display, Write};

use crate::stats::{PortStats, Stats};
use crate::watch::Snapshot;

/// The histogram's upper bounds, in microseconds.
const BOUNDS: [u64; 18] = [
    10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 10_000_000,
];

/// A name, its help, and how to read it. A name that ends in `_total` is a counter's.
type Metric<T> = (&'static str, &'static str, fn(&T) -> f64);

#[rustfmt::skip]
const OF_PORT: &[Metric<PortStats>] = &[
    ("port_up", "Whether the link is up.", |port| port.up.into()),
    ("port_rate_bytes_per_second", "The shaper's rate.", |port| port.rate_bps as f64 / 8.0),
    ("rx_packets_total", "Frames received.", |port| port.rx_packets as f64),
    ("rx_bytes_total", "Bytes received, as captured.", |port| port.rx_bytes as f64),
    ("tx_packets_total", "Frames sent.", |port| port.tx_packets as f64),
    ("tx_bytes_total", "Bytes sent, as captured.", |port| port.tx_bytes as f64),
    ("to_linux_packets_total", "Frames passed to Linux.", |port| port.to_linux as f64),
    ("from_linux_packets_total", "Frames that Linux sent.", |port| port.from_linux as f64),
    ("fragments_total", "Packets that fragmentation added.", |port| port.fragments as f64),
    ("marks_total", "Packets given an ECN mark.", |port| port.marks as f64),
    ("queue_packets", "Packets that wait.", |port| port.queue.packets as f64),
    ("queue_bytes", "Bytes that wait, as the shaper charges them.", |port| port.queue.bytes as f64),
];

#[rustfmt::skip]
const OF_ROUTER: &[Metric<Stats>] = &[
    ("fib_routes", "Prefixes in effect.", |all| all.fib.routes as f64),
    ("fib_neighbors", "Neighbours with a MAC.", |all| all.fib.neighbors as f64),
    ("fib_refused_routes", "Routes that there is no room for.", |all| all.fib.refused as f64),
    ("fib_resyncs_total", "Times the table was read anew from Linux.", |all| all.fib.resyncs as f64),
    ("control_ticks_total", "Control steps that every worker answered.", |all| all.control.ticks as f64),
    ("control_worst_lateness_seconds", "The longest from a step's due time to its end.", |all| seconds(all.control.worst_lateness_us)),
    ("probes", "Probes that copy packets for captures and flow samples.", |all| all.control.probes as f64),
];

fn seconds(microseconds: u64) -> f64 {
    microseconds as f64 / 1e6
}

#[derive(Default)]
struct Page {
    text: String,
    family: &'static str,
}

impl Page {
    fn family(&mut self, name: &'static str, help: &str) {
        self.family_of(if name.ends_with("_total") { "counter" } else { "gauge" }, name, help);
    }

    fn family_of(&mut self, kind: &str, name: &'static str, help: &str) {
        self.family = name;
        let _ = writeln!(self.text, "# HELP fairway_{name} {help}\n# TYPE fairway_{name} {kind}");
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.part("", labels, value);
    }

    fn part(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let escaped =
            |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let pairs: Vec<_> =
            labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escaped(text))).collect();
        let labels =
            if pairs.is_empty() { String::new() } else { format!("{{{}}}", pairs.join(",")) };
        let _ = writeln!(self.text, "fairway_{}{suffix}{labels} {value}", self.family);
    }

    fn losses(&mut self, ports: &[PortStats]) {
        self.family("drops_total", "Packets that the router dropped.");
        for port in ports {
            for (reason, count) in &port.drops {
                self.sample(&[("port", &port.name), ("reason", reason)], count);
            }
        }
        self.family("device_losses_total", "Packets that the device lost, by its own count.");
        for port in ports {
            for (reason, count) in &port.device {
                self.sample(&[("port", &port.name), ("reason", reason)], count);
            }
        }
    }

    fn devices(&mut self, ports: &[PortStats]) {
        // Most are counters, but a driver does not say which.
        self.family_of(
            "untyped",
            "device_xstat",
            "A statistic of the device's driver, by its own name.",
        );
        for port in ports {
            for (name, value) in &port.xstats {
                self.sample(&[("port", &port.name), ("name", name)], value);
            }
        }
        self.family(
            "device_queue_packets_total",
            "Frames that passed each of the device's queues.",
        );
        for port in ports {
            for (direction, queues) in [("rx", &port.rx_queues), ("tx", &port.tx_queues)] {
                for (queue, count) in queues.iter().enumerate() {
                    self.sample(
                        &[
                            ("port", &port.name),
                            ("direction", direction),
                            ("queue", &queue.to_string()),
                        ],
                        count,
                    );
                }
            }
        }
        self.family("bond_member_distributing", "Whether LACP lets a bond's member carry traffic.");
        for port in ports {
            for member in &port.members {
                self.sample(
                    &[("port", &port.name), ("member", &member.name)],
                    u8::from(member.distributing),
                );
            }
        }
    }

    fn disciplines(&mut self, ports: &[PortStats]) {
        self.family("discipline_info", "The discipline that runs.");
        for port in ports {
            self.sample(&[("port", &port.name), ("discipline", &port.discipline.name)], 1);
        }
        self.family("discipline_parameter", "A discipline's live parameters.");
        for PortStats { name: port, discipline, .. } in ports {
            for (name, value) in discipline.parameters.iter().filter(|(_, value)| value.is_number())
            {
                let labels =
                    [("port", &**port), ("discipline", &discipline.name), ("parameter", name)];
                self.sample(&labels, value);
            }
        }
    }

    fn delays(&mut self, snapshot: &Snapshot) {
        self.family_of("histogram", "queue_delay_seconds", "How long sent packets waited.");
        for (port, delays) in snapshot.stats.ports.iter().zip(&snapshot.delays_us) {
            let port = ("port", port.name.as_str());
            let within = |bound| -> u64 {
                delays.iter().take_while(|(delay, _)| *delay <= bound).map(|(_, count)| count).sum()
            };
            for bound in BOUNDS {
                self.part("_bucket", &[port, ("le", &seconds(bound).to_string())], within(bound));
            }
            self.part("_bucket", &[port, ("le", "+Inf")], within(u64::MAX));
            let waits = delays.iter().map(|&(delay, count)| seconds(delay) * count as f64);
            self.part("_sum", &[port], waits.fold(0.0, |sum, wait| sum + wait));
            self.part("_count", &[port], within(u64::MAX));
        }
    }
}

pub(super) fn render(snapshot: &Snapshot) -> String {
    let (stats, mut page) = (&snapshot.stats, Page::default());
    page.family("build_info", "The version that runs.");
    page.sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    page.family("start_time_seconds", "When the router started, in Unix time.");
    page.sample(&[], seconds(snapshot.started_us));
    for (name, help, read) in OF_PORT {
        page.family(name, help);
        stats.ports.iter().for_each(|port| page.sample(&[("port", &port.name)], read(port)));
    }
    page.losses(&stats.ports);
    page.devices(&stats.ports);
    page.delays(snapshot);
    page.disciplines(&stats.ports);
    page.family("worker_busy_seconds_total", "Time in turns that moved a packet.");
    for worker in &stats.workers {
        page.sample(&[("core", &worker.core.to_string())], seconds(worker.busy_us));
    }
    for (name, help, read) in OF_ROUTER {
        page.family(name, help);
        page.sample(&[], read(stats));
    }
    page.text
}
