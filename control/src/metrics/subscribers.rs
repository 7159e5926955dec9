//! The metrics of sites and circuits.

use std::fmt;

use super::page::{Metric, Page, seconds};
use crate::stats::{SideStats, Source, SubscriberStats};
use crate::subscribers::{Entry, Traffic};

#[rustfmt::skip]
const OF_ALL: &[Metric<SubscriberStats>] = &[
    ("subscribers_circuits", "Circuits in effect.", |all| all.circuits as f64),
    ("subscribers_sites", "Sites in effect.", |all| all.nodes as f64),
    ("subscribers_observing", "Whether subscribers are only observed, and nothing is held back.", |all| all.is_observing.into()),
    ("subscribers_skipped_rows", "Rows that the last load could not use.", |all| all.skipped_rows as f64),
    ("subscribers_warnings", "Problems that the last load put up with.", |all| all.warnings as f64),
    ("subscribers_refused_loads_total", "Reloads that were refused.", |all| all.refused_loads as f64),
    ("subscribers_fallback", "Whether the last good subscribers stand in for files that cannot be used.", |all| (all.source == Source::LastGood).into()),
    ("subscribers_unshaped", "Whether nobody is shaped, for lack of good files and of last good ones.", |all| (all.source == Source::None).into()),
];

#[rustfmt::skip]
const OF_DIRECTION: &[Metric<Traffic>] = &[
    ("max_bytes_per_second", "The most that it may send.", |own| own.max_bps as f64 / 8.0),
    ("bytes_total", "Bytes sent, as the shaper charges them.", |own| own.bytes as f64),
    ("packets_total", "Packets sent.", |own| own.packets as f64),
    ("drops_total", "Packets that the shaper dropped.", |own| own.drops as f64),
    ("marks_total", "Packets that the shaper gave an ECN mark.", |own| own.marks as f64),
    ("excess_bytes_total", "Bytes that shaping would have held back, while the router only observed.", |own| own.excess_bytes as f64),
    ("delay_seconds_total", "The sum of the sent packets' waits.", |own| seconds(own.waited_us)),
];

/// A value that is not a number has no sample.
#[rustfmt::skip]
pub(super) const OF_SIDE: &[Metric<SideStats>] = &[
    ("tcp_rtt_seconds", "TCP's round trip from the router to the hosts on this side.", |own| own.rtt_us.map_or(f64::NAN, seconds)),
    ("tcp_segments_total", "TCP segments with data that crossed this side, from a sample.", |own| own.segments as f64),
    ("tcp_retransmits_total", "Those that were sent again for a loss on this side.", |own| own.retransmits as f64),
];

pub(super) fn write(
    page: &mut Page<'_>,
    all: &SubscriberStats,
    sites: &[Entry<Traffic>],
) -> fmt::Result {
    OF_ALL.iter().try_for_each(|(name, help, read)| page.single(name, help, read(all)))?;
    for (name, help, bytes) in [
        ("unknown", "Bytes sent for addresses that no circuit has.", all.unknown_bytes),
        ("excess", "Bytes that shaping would have held back, in all.", all.excess_bytes),
    ] {
        let samples = ["down", "up"].into_iter().zip(bytes);
        let samples = samples.map(|(direction, bytes)| ([("direction", direction)], bytes as f64));
        page.family(&format!("subscribers_{name}_bytes_total"), help, samples)?;
    }
    write_members(page, "site", sites, |site| &site.name)
}

pub(super) fn write_circuits(page: &mut Page<'_>, circuits: &[Entry<Traffic>]) -> fmt::Result {
    let info = circuits.iter().map(|Entry { id, name, parent, .. }| {
        ([("circuit", &**id), ("name", name), ("site", parent.as_deref().unwrap_or(""))], 1.0)
    });
    page.family("circuit_info", "A circuit's name and site.", info)?;
    write_members(page, "circuit", circuits, |circuit| &circuit.id)
}

fn write_members(
    page: &mut Page<'_>,
    kind: &str,
    all: &[Entry<Traffic>],
    label: fn(&Entry<Traffic>) -> &str,
) -> fmt::Result {
    for (name, help, read) in OF_DIRECTION {
        let samples = all.iter().flat_map(|own| {
            let directions = [("down", &own.down), ("up", &own.up)];
            directions
                .map(|(way, traffic)| ([(kind, label(own)), ("direction", way)], read(traffic)))
        });
        page.family(&format!("{kind}_{name}"), help, samples)?;
    }
    for (name, help, read) in OF_SIDE {
        let samples =
            all.iter().filter_map(|own| Some((own, own.tcp.as_ref()?))).flat_map(|(own, tcp)| {
                let sides = [("line", &tcp.line), ("internet", &tcp.internet)];
                sides.map(|(side, stats)| ([(kind, label(own)), ("side", side)], read(stats)))
            });
        page.family(&format!("{kind}_{name}"), help, samples.filter(|(_, value)| !value.is_nan()))?;
    }
    Ok(())
}
