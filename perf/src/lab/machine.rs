//! Whether the machine, and not the shaper, was the bottleneck.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::Serialize;

use super::network::Network;
use crate::rig::{Namespace, Router};

/// Later than this, a packet changes what a flow does.
const LATE: Duration = Duration::from_millis(5);
const MAX_LATE: f64 = 0.01;
const MAX_STALLED: f64 = 0.01;
const MAX_WAITING: f64 = 0.1;
const MAX_BUSY: f64 = 0.9;

/// How well the machine kept up. Fractions run from 0 to 1.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Machine {
    /// Whether the other figures show the machine's limits rather than the discipline's.
    pub bottleneck: bool,
    /// Why, in words.
    pub findings: Vec<String>,
    /// The time in which the link was idle though packets were waiting.
    pub link_stalled: f64,
    /// The ACKs that the delay line held too long.
    pub acks_late: f64,
    /// The UDP packets that were sent late, or not at all.
    pub floods_late: f64,
    /// The time that the worst-off thread of the router waited for a core.
    pub router_waiting: f64,
    /// The time for which the lab took the worker's core on purpose. So much waiting is no finding.
    pub core_taken: f64,
    /// The time that the worst-off thread of the hosts waited for a core.
    pub hosts_waiting: f64,
    /// The time that the hosts' busiest thread ran.
    pub hosts_busy: f64,
    /// Packets lost outside the bottleneck's queue.
    pub stray_drops: u64,
    /// Frames that the measurement itself missed.
    pub unseen: u64,
}

impl Machine {
    /// Fills in the verdict from the figures.
    pub(super) fn judged(mut self) -> Self {
        let fractions = [
            (
                self.link_stalled,
                MAX_STALLED,
                "the link stood idle with packets waiting",
                "the time",
            ),
            (self.acks_late, MAX_LATE, "the delay line was late", "the ACKs"),
            (self.floods_late, MAX_LATE, "the UDP sender was late", "its packets"),
            (
                self.router_waiting,
                MAX_WAITING + self.core_taken,
                "the router waited for a core",
                "the time",
            ),
            (self.hosts_waiting, MAX_WAITING, "the hosts waited for a core", "the time"),
            (self.hosts_busy, MAX_BUSY, "a thread of the hosts was busy", "the time"),
        ];
        for (fraction, most, what, whole) in fractions {
            if fraction > most {
                self.findings.push(format!("{what} for {:.1}% of {whole}", fraction * 100.0));
            }
        }
        for (count, what) in [
            (self.stray_drops, "packets were lost outside the bottleneck's queue"),
            (self.unseen, "frames passed too fast to be measured"),
        ] {
            if count > 0 {
                self.findings.push(format!("{count} {what}"));
            }
        }
        self.bottleneck = !self.findings.is_empty();
        self
    }
}

/// Counts the packets that a thread sent late.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Punctuality {
    packets: u64,
    late: u64,
}

impl Punctuality {
    pub fn note(&mut self, lateness: Duration) {
        self.packets += 1;
        self.late += u64::from(lateness > LATE);
    }

    pub fn late_fraction(self) -> f64 {
        self.late as f64 / self.packets.max(1) as f64
    }
}

/// What the scheduler has given each thread of a process so far.
pub(super) struct CpuTimes {
    taken: Instant,
    /// Each thread's ID, and the nanoseconds that it has run and has waited to run.
    threads: Vec<(u32, [u64; 2])>,
}

impl CpuTimes {
    /// Has no threads on a kernel that keeps no such times.
    pub fn of(process: u32) -> Self {
        let times = |thread: &Path| {
            let text = fs::read_to_string(thread.join("schedstat")).ok()?;
            let mut numbers = text.split_whitespace().map_while(|word| word.parse().ok());
            Some((thread.file_name()?.to_str()?.parse().ok()?, [numbers.next()?, numbers.next()?]))
        };
        let threads = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
        Self {
            taken: Instant::now(),
            threads: threads.filter_map(|at| times(&at.path())).collect(),
        }
    }

    /// The same, with no threads if there is no process.
    pub fn of_any(process: Option<u32>) -> Self {
        process.map_or(Self { taken: Instant::now(), threads: Vec::new() }, Self::of)
    }

    /// The largest fraction of the time since `earlier` that any thread ran, and that any waited.
    pub fn worst_since(&self, earlier: &Self) -> [f64; 2] {
        let span = (self.taken - earlier.taken).as_nanos() as f64;
        [0, 1].map(|column| {
            let growth = self.threads.iter().filter_map(|(id, now)| {
                let (_, then) = earlier.threads.iter().find(|(other, _)| other == id)?;
                now[column].checked_sub(then[column])
            });
            // A wait is booked when it ends, so one may reach back before `earlier`.
            f64::min(growth.max().unwrap_or(0) as f64 / span, 1.0)
        })
    }
}

/// The kernel's counts for one interface.
struct Interface {
    name: String,
    received: u64,
    dropped_sending: u64,
}

fn interfaces(namespace: &Namespace) -> Result<Vec<Interface>> {
    let table = namespace.enter(|| Ok(fs::read_to_string("/proc/thread-self/net/dev")?))?;
    let interface = |line: &str| {
        let (name, counts) = line.split_once(':')?;
        let count = |column| counts.split_whitespace().nth(column)?.parse().ok();
        Some(Interface {
            name: name.trim().into(),
            received: count(1)?,
            dropped_sending: count(11)?,
        })
    };
    Ok(table.lines().filter_map(interface).collect())
}

/// The segments that TCP has sent in a host.
#[derive(Clone, Copy)]
pub(super) struct Segments {
    first: u64,
    pub again: u64,
}

impl Segments {
    pub fn of(host: &Namespace) -> Result<Self> {
        let table = host.enter(|| Ok(fs::read_to_string("/proc/thread-self/net/snmp")?))?;
        let count = |wanted: &str| {
            let mut rows =
                table.lines().filter(|line| line.starts_with("Tcp:")).map(str::split_whitespace);
            let (_, count) = rows.next()?.zip(rows.next()?).find(|&(name, _)| name == wanted)?;
            count.parse().ok()
        };
        let counts = count("OutSegs").zip(count("RetransSegs"));
        counts.map(|(first, again)| Self { first, again }).context("Linux counts no TCP segments")
    }

    /// The share of those since `earlier` that had been sent before.
    pub fn resent_since(self, earlier: Self) -> Option<f64> {
        let (first, again) = (self.first - earlier.first, self.again - earlier.again);
        (first > 0).then(|| again as f64 / (first + again) as f64)
    }
}

/// The packets that a veth, the delay line or the router's receive ring had no room for.
pub(super) fn stray_drops(network: &Network, router: Option<&Router>) -> Result<u64> {
    let ports = interfaces(&network.router)?;
    let hosts = [interfaces(&network.senders)?, interfaces(&network.receivers)?];
    let in_kernel: u64 = hosts.iter().flatten().chain(&ports).map(|at| at.dropped_sending).sum();

    let Some(router) = router else { return Ok(in_kernel) };
    // Only the router knows how many of the frames offered to it it took.
    let offered = ports.iter().find(|port| port.name == "lan").context("lan is gone")?.received;
    let taken = router.stats()?["ports"][0]["rx_packets"].as_u64().context("no rx_packets")?;
    Ok(in_kernel + offered.saturating_sub(taken))
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};
    use std::{hint, process, thread};

    use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
    use nix::unistd::Pid;

    use super::*;

    #[test]
    fn any_one_finding_makes_the_machine_the_bottleneck() {
        let calm = || Machine { link_stalled: 0.001, hosts_busy: 0.3, ..Machine::default() };
        assert!(!calm().judged().bottleneck);
        assert!(!Machine { router_waiting: 0.55, core_taken: 0.5, ..calm() }.judged().bottleneck);
        for troubled in [
            Machine { link_stalled: 0.02, ..calm() },
            Machine { acks_late: 0.02, ..calm() },
            Machine { floods_late: 0.02, ..calm() },
            Machine { router_waiting: 0.5, ..calm() },
            Machine { hosts_waiting: 0.5, ..calm() },
            Machine { hosts_busy: 0.95, ..calm() },
            Machine { stray_drops: 1, ..calm() },
            Machine { unseen: 1, ..calm() },
        ] {
            let judged = troubled.judged();
            assert!(judged.bottleneck && judged.findings.len() == 1, "{judged:?}");
        }
    }

    #[test]
    fn threads_that_fight_for_one_core_are_seen_to_wait() {
        let mut one_core = CpuSet::new();
        one_core.set(sched_getcpu().unwrap()).unwrap();
        let done = AtomicBool::new(false);
        let [_, waiting] = thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    sched_setaffinity(Pid::from_raw(0), &one_core).unwrap();
                    while !done.load(Ordering::Relaxed) {
                        hint::spin_loop();
                    }
                });
            }
            let before = CpuTimes::of(process::id());
            thread::sleep(Duration::from_millis(500));
            let after = CpuTimes::of(process::id());
            done.store(true, Ordering::Relaxed);
            after.worst_since(&before)
        });
        assert!(waiting > MAX_WAITING, "{waiting}");
    }
}
