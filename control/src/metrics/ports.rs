//! The metrics of the ports, and of the router as a whole.

use std::fmt;

use prometheus_client::encoding::NoLabelSet;
use prometheus_client::metrics::MetricType;

use super::page::{Metric, Page, seconds};
use super::subscribers::OF_SIDE;
use crate::stats::{FailedOpen, PortStats, Stats};
use crate::watch::Snapshot;

/// The histogram's upper bounds, in microseconds.
const BOUNDS: [u64; 18] = [
    10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 10_000_000,
];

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
    ("waited_packets_total", "Packets that waited in a circuit.", |port| port.waited_packets as f64),
    ("queue_packets", "Packets that wait.", |port| port.queue.packets as f64),
    ("queue_bytes", "Bytes that wait, as the shaper charges them.", |port| port.queue.bytes as f64),
];

#[rustfmt::skip]
const OF_KERNEL_PATH: &[Metric<FailedOpen>] = &[
    ("port_failed_open_seconds_total", "Time for which the kernel forwarded, unshaped.", |all| seconds(all.time_us)),
    ("port_failed_open_spells_total", "Times that the kernel began to forward.", |all| all.spells as f64),
    ("port_failed_open_packets_total", "Received frames that the kernel forwarded.", |all| all.packets as f64),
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
    ("state_failing", "Whether the last attempt to write to the state folder failed.", |all| all.state.is_some_and(|state| state.failing).into()),
];

fn losses(page: &mut Page<'_>, ports: &[PortStats]) -> fmt::Result {
    let by_reason = |counts: fn(&PortStats) -> &std::collections::BTreeMap<String, u64>| {
        ports.iter().flat_map(move |port| {
            counts(port)
                .iter()
                .map(|(reason, &count)| ([("port", &*port.name), ("reason", reason)], count as f64))
        })
    };
    page.family("drops_total", "Packets that the router dropped.", by_reason(|port| &port.drops))?;
    let help = "Packets that the device lost, by its own count.";
    page.family("device_losses_total", help, by_reason(|port| &port.device))
}

fn devices(page: &mut Page<'_>, ports: &[PortStats]) -> fmt::Result {
    let xstats = ports.iter().flat_map(|port| {
        port.xstats
            .iter()
            .map(|(name, &value)| ([("port", &*port.name), ("name", name)], value as f64))
    });
    // Most are counters, but a driver does not say which.
    let help = "A statistic of the device's driver, by its own name.";
    page.family_of(MetricType::Unknown, "device_xstat", help, xstats)?;
    let directions = ports
        .iter()
        .flat_map(|port| [(port, "rx", &port.rx_queues), (port, "tx", &port.tx_queues)]);
    let queues = directions.flat_map(|(port, direction, queues)| {
        queues.iter().enumerate().map(move |(queue, &count)| {
            (([("port", &*port.name), ("direction", direction)], [("queue", queue)]), count as f64)
        })
    });
    page.family(
        "device_queue_packets_total",
        "Frames that passed each of the device's queues.",
        queues,
    )?;
    let members = ports.iter().flat_map(|port| {
        port.members
            .iter()
            .map(|own| ([("port", &*port.name), ("member", &own.name)], own.distributing.into()))
    });
    page.family(
        "bond_member_distributing",
        "Whether LACP lets a bond's member carry traffic.",
        members,
    )
}

fn disciplines(page: &mut Page<'_>, ports: &[PortStats]) -> fmt::Result {
    let named = ports
        .iter()
        .map(|port| (port, [("port", &*port.name), ("discipline", &port.discipline.name)]));
    page.family(
        "discipline_info",
        "The discipline that runs.",
        named.clone().map(|(_, labels)| (labels, 1.0)),
    )?;
    let parameters = named.flat_map(|(port, labels)| {
        let all = port.discipline.parameters.iter();
        all.filter_map(move |(name, value)| {
            Some(((labels, [("parameter", &**name)]), value.as_f64()?))
        })
    });
    page.family("discipline_parameter", "A discipline's live parameters.", parameters)
}

fn delays(page: &mut Page<'_>, snapshot: &Snapshot) -> fmt::Result {
    let help = "How long sent packets waited.";
    let mut family =
        page.0.encode_descriptor("queue_delay_seconds", help, None, MetricType::Histogram)?;
    for (port, delays) in snapshot.stats.ports.iter().zip(&snapshot.delays_us) {
        let (mut buckets, mut sum, mut all) = (BOUNDS.map(|bound| (seconds(bound), 0)), 0.0, 0);
        for &(delay, count) in delays {
            if let Some((_, within)) =
                buckets.get_mut(BOUNDS.partition_point(|&bound| bound < delay))
            {
                *within += count;
            }
            (sum, all) = (sum + seconds(delay) * count as f64, all + count);
        }
        family
            .encode_family(&[("port", &*port.name)])?
            .encode_histogram::<NoLabelSet>(sum, all, &buckets, None)?;
    }
    Ok(())
}

/// The library writes the least bounds with exponents. To a query, that is another label.
pub(super) fn respell_bounds(text: String) -> String {
    BOUNDS.iter().take_while(|&&bound| bound < 100).fold(text, |text, &bound| {
        text.replace(
            &format!("le=\"{}e-05\"}}", bound as f64 / 10.0),
            &format!("le=\"{}\"}}", seconds(bound)),
        )
    })
}

pub(super) fn write(page: &mut Page<'_>, snapshot: &Snapshot) -> fmt::Result {
    let (stats, ports) = (&snapshot.stats, &snapshot.stats.ports);
    page.family(
        "build_info",
        "The version that runs.",
        [([("version", env!("CARGO_PKG_VERSION"))], 1.0)],
    )?;
    page.single(
        "start_time_seconds",
        "When the router started, in Unix time.",
        seconds(snapshot.started_us),
    )?;
    for (name, help, read) in OF_PORT {
        page.family(name, help, ports.iter().map(|port| ([("port", &*port.name)], read(port))))?;
    }
    for (name, help, read) in OF_SIDE {
        let samples = ports
            .iter()
            .filter_map(|port| Some(([("port", &*port.name)], read(port.tcp.as_ref()?))));
        page.family(name, help, samples.filter(|(_, value)| !value.is_nan()))?;
    }
    for (name, help, read) in OF_KERNEL_PATH {
        let samples = ports
            .iter()
            .filter_map(|port| Some(([("port", &*port.name)], read(port.failed_open.as_ref()?))));
        page.family(name, help, samples)?;
    }
    losses(page, ports)?;
    devices(page, ports)?;
    delays(page, snapshot)?;
    disciplines(page, ports)?;
    let busy =
        stats.workers.iter().map(|worker| ([("core", worker.core)], seconds(worker.busy_us)));
    page.family("worker_busy_seconds_total", "Time in turns that moved a packet.", busy)?;
    OF_ROUTER.iter().try_for_each(|(name, help, read)| page.single(name, help, read(stats)))
}
