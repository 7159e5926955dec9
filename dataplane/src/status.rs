//! Counters: each worker's own, and their sum.

use std::collections::BTreeMap;

use aqm::{DisciplineName, Link, Nanos, Parameters};
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::{DeviceCounters, DropReason, MemberStatus};

/// What one worker has counted of one port's received frames.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct IngressCounters {
    /// A packet is counted by the worker that last held it, so each worker's counts balance alone.
    /// Each fragment counts here as one.
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    pub(crate) fragments: u64,
    pub(crate) to_linux: u64,
    pub(crate) from_linux: u64,
    /// The packets for this port that a circuit released here and that went to its owner, less those
    /// that came from other workers' circuits. They were counted as they were held.
    pub(crate) in_transit: u64,
    pub(crate) drops: [u64; DropReason::ALL.len()],
}

/// Queue delays in microseconds, to two digits, up to a minute.
pub(crate) fn delay_histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, 60_000_000, 2).expect("the bounds are valid")
}

/// What the kernel has done for a port that fails open. It counts from when the kernel's path was set
/// up, and so over restarts of the router.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FailedOpen {
    /// Whether the kernel forwards now.
    pub now: bool,
    /// How many times it has begun to.
    pub spells: u64,
    /// For how long in all.
    pub time_us: u64,
    /// The received frames that went by the kernel.
    pub packets: u64,
}

impl FailedOpen {
    /// As it stands for an interface that is wired.
    #[doc(hidden)]
    pub fn of(hook: &xdp::Hook) -> Self {
        let ((spells, time), open) =
            (hook.gate().past_spells(), hook.gate().open_for(xdp::now_ns()));
        Self {
            now: open.is_some(),
            spells: spells + u64::from(open.is_some()),
            time_us: (time + open.unwrap_or_default()).as_micros() as u64,
            packets: hook.passed(),
        }
    }
}

/// The state of one port. Counters run from the start.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PortStatus {
    /// Frames received.
    pub rx_packets: u64,
    /// Their bytes, as captured.
    pub rx_bytes: u64,
    /// Frames that the device took.
    pub tx_packets: u64,
    /// Their bytes, as captured.
    pub tx_bytes: u64,
    /// Received frames that were passed to Linux.
    pub to_linux: u64,
    /// Frames that Linux gave the port to send.
    pub from_linux: u64,
    /// How many more packets the received ones became, through fragmentation.
    pub fragments: u64,
    /// Packets given an ECN mark.
    pub marks: u64,
    /// Packets that a circuit held, and then let go to this port.
    pub waited_packets: u64,
    /// Packets that wait to be sent, in its queue or in a circuit.
    pub queued_packets: u64,
    /// Their bytes, as the shaper charges them.
    pub queued_bytes: u64,
    /// How long sent packets waited, in microseconds.
    pub delay_us: Histogram<u64>,
    /// The link that the queue feeds.
    pub link: Link,
    /// The queue's discipline.
    pub discipline: DisciplineName,
    /// Its live parameters.
    pub parameters: Parameters,
    /// The workers that hold a part of the queue: all of them, or its one owner.
    pub workers: usize,
    /// Whether the link is up.
    pub up: bool,
    /// The device's own losses.
    pub device: DeviceCounters,
    /// Every counter of the device's driver, by the driver's own names.
    pub xstats: BTreeMap<String, u64>,
    /// The frames that came by each RX queue.
    pub rx_queues: Vec<u64>,
    /// The frames that left by each TX queue.
    pub tx_queues: Vec<u64>,
    /// A bond's members.
    pub members: Vec<MemberStatus>,
    /// Set if the port fails open.
    pub failed_open: Option<FailedOpen>,
    pub(crate) drops: [u64; DropReason::ALL.len()],
    pub(crate) egress: aqm::Counters,
    /// What circuits dropped, and what a stalled link lost after it had left the queue.
    pub(crate) other_queue_drops: [u64; aqm::DropReason::ALL.len()],
    /// When the part that `parameters` are from last had a packet.
    pub(crate) last_burst: Nanos,
}

impl PortStatus {
    pub(crate) fn new(link: Link, discipline: DisciplineName) -> Self {
        Self {
            rx_packets: 0,
            rx_bytes: 0,
            tx_packets: 0,
            tx_bytes: 0,
            to_linux: 0,
            from_linux: 0,
            fragments: 0,
            marks: 0,
            waited_packets: 0,
            queued_packets: 0,
            queued_bytes: 0,
            delay_us: delay_histogram(),
            link,
            discipline,
            parameters: Parameters::default(),
            workers: 0,
            other_queue_drops: [0; _],
            last_burst: Nanos::ZERO,
            up: false,
            device: DeviceCounters::default(),
            xstats: BTreeMap::new(),
            rx_queues: Vec::new(),
            tx_queues: Vec::new(),
            members: Vec::new(),
            failed_open: None,
            drops: Default::default(),
            egress: aqm::Counters::default(),
        }
    }

    pub(crate) fn add_ingress(&mut self, counters: &IngressCounters) {
        // One worker may make fragments that another counts, so only the sum is sure to be positive.
        self.rx_packets =
            self.rx_packets.wrapping_add(counters.packets).wrapping_sub(counters.fragments);
        self.queued_packets = self.queued_packets.wrapping_add(counters.in_transit);
        self.fragments += counters.fragments;
        self.to_linux += counters.to_linux;
        self.from_linux += counters.from_linux;
        self.rx_bytes += counters.bytes;
        self.drops.iter_mut().zip(counters.drops).for_each(|(total, drops)| *total += drops);
    }

    /// Adds the statistics that DPDK gives every device, to a port that has no device of DPDK's.
    pub(crate) fn add_basic_xstats(&mut self) {
        let of_port = [
            ("rx_good_packets", self.rx_queues.iter().sum()),
            ("tx_good_packets", self.tx_queues.iter().sum()),
            ("rx_good_bytes", self.rx_bytes),
            ("tx_good_bytes", self.tx_bytes),
            ("rx_missed_errors", self.device.rx_missed),
            ("rx_errors", self.device.rx_errors),
            ("tx_errors", self.device.tx_errors),
            ("rx_mbuf_allocation_errors", self.device.rx_no_buffer),
        ];
        self.xstats.extend(of_port.map(|(name, count)| (name.to_owned(), count)));
        for (direction, queues) in [("rx", &self.rx_queues), ("tx", &self.tx_queues)] {
            let named = |(queue, &count)| (format!("{direction}_q{queue}_packets"), count);
            self.xstats.extend(queues.iter().enumerate().map(named));
        }
    }

    /// Every drop reason by name, with its count. The queue's drops belong to the port that would
    /// have sent the packet, and the rest to the port that received it.
    pub fn drops(&self) -> impl Iterator<Item = (&'static str, u64)> + '_ {
        let queue = aqm::DropReason::ALL.iter().map(|&reason| {
            let others = self.other_queue_drops[reason as usize];
            (reason.name(), self.egress.dropped(reason).packets + others)
        });
        queue.chain(
            DropReason::ALL.iter().map(|&reason| (reason.name(), self.drops[reason as usize])),
        )
    }
}

/// The state of the packet path. Over all ports,
/// received + from Linux + fragments = sent + queued + to Linux + dropped.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// In the plan's order.
    pub ports: Vec<PortStatus>,
    /// In the plan's order.
    pub workers: Vec<WorkerStatus>,
    /// When it was read, by the workers' clock, which starts with them.
    pub time: Nanos,
}

/// How busy one worker is.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct WorkerStatus {
    /// The core that it is pinned to.
    pub core: usize,
    /// All its time in turns that moved a packet.
    pub busy: Nanos,
    /// Their share of the last whole second, from 0 to 1.
    pub load: f64,
}
