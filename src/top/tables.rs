//! The tables of ports, drops, parameters, flows and subscribers.

use std::net::SocketAddr;

use control::subscribers::{Entry, Traffic};
use control::watch::Flow;
use ratatui::prelude::*;
use ratatui::widgets::{Row, Table};

use super::history::{History, losses};
use crate::subscribers::{header, row};
use crate::units::{bits, count, delay, number, side};

/// A header and rows of cells, of which the first `left` are text and the rest numbers. The first
/// column is cut, and then the last ones go, until the table fits in `width`.
fn table(header: &[&str], rows: Vec<Vec<String>>, left: usize, width: u16) -> Table<'static> {
    let widest = |column: usize| {
        let cells = rows.iter().map(|row| Span::raw(&row[column]).width());
        // Wide enough for most numbers, so that columns stand still as they change.
        let least = if column < left { 0 } else { 6 };
        cells.fold(header[column].len().max(least), usize::max) as u16
    };
    let mut widths: Vec<_> = (0..header.len()).map(widest).collect();
    widths[0] = widths[0].min(width * 2 / 3);
    while widths.len() > 1 && widths.iter().map(|width| width + 1).sum::<u16>() > width + 1 {
        widths.pop();
    }
    let spacing = if widths.iter().map(|width| width + 2).sum::<u16>() > width + 2 { 1 } else { 2 };
    let row = |cells: Vec<String>| {
        Row::new(cells.into_iter().enumerate().map(|(column, text)| {
            Line::raw(text).alignment(if column < left {
                Alignment::Left
            } else {
                Alignment::Right
            })
        }))
    };
    let header = row(header.iter().map(ToString::to_string).collect()).bold();
    Table::new(rows.into_iter().map(row), widths).header(header).column_spacing(spacing)
}

pub fn ports(history: &History, width: u16) -> Table<'static> {
    let rows = history.latest.stats.ports.iter().enumerate().map(|(index, port)| {
        let recent = history.recent(index);
        let [p50, p99] = recent.delay.map_or_else(|| ["-"; 2].map(Into::into), |at| at.map(delay));
        let [round_trip, loss] = side(port.tcp);
        vec![
            port.name.clone(),
            if port.up { count(port.rate_bps as f64) } else { "down".to_owned() },
            count(recent.rx_bits),
            count(recent.tx_bits),
            p50,
            p99,
            count(recent.dropped()),
            count(recent.marks),
            count(port.queue.packets as f64),
            count(recent.tx_packets),
            port.discipline.name.clone(),
            round_trip,
            loss,
        ]
    });
    let header = [
        "port",
        "rate",
        "in bit/s",
        "out bit/s",
        "delay",
        "p99",
        "drops/s",
        "marks/s",
        "queued",
        "out pkt/s",
        "discipline",
        "tcp rtt",
        "lost",
    ];
    table(&header, rows.collect(), 1, width).row_highlight_style(Style::new().reversed())
}

pub fn drops(history: &History, port: usize, width: u16) -> Table<'static> {
    let recent = history.recent(port).drops;
    let mut rows: Vec<_> = losses(&history.latest.stats.ports[port])
        .filter(|(_, total)| *total > 0)
        .map(|(reason, total)| (recent.get(&reason).copied().unwrap_or(0.0), total, reason))
        .collect();
    rows.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.cmp(&a.1)));
    let cells = |(rate, total, reason)| vec![reason, count(rate), count(total as f64)];
    table(&["reason", "per s", "total"], rows.into_iter().map(cells).collect(), 1, width)
}

pub fn parameters(history: &History, port: usize, width: u16) -> Table<'static> {
    let rows =
        history.latest.stats.ports[port].discipline.parameters.iter().map(|(name, value)| {
            let text = || value.as_str().unwrap_or("-").to_owned();
            vec![name.clone(), value.as_f64().map_or_else(text, number)]
        });
    table(&["parameter", "value"], rows.collect(), 1, width)
}

fn flow_name(flow: &Flow) -> String {
    let Some((protocol, source, destination)) = flow.name else { return "not IP".to_owned() };
    let known = [(1, "icmp"), (6, "tcp"), (17, "udp"), (47, "gre"), (58, "icmp6"), (132, "sctp")];
    let known = known.iter().find(|(number, _)| *number == protocol);
    let name = known.map_or(format!("ip/{protocol}"), |(_, name)| (*name).to_owned());
    let end =
        |end: SocketAddr| if end.port() == 0 { end.ip().to_string() } else { end.to_string() };
    format!("{name} {} > {}", end(source), end(destination))
}

pub fn flows(history: &History, flows: &[Flow], width: u16) -> Table<'static> {
    let rows = flows.iter().map(|flow| {
        let offered = (flow.sent_bps + flow.dropped_bps).max(1) as f64;
        vec![
            flow_name(flow),
            history.latest.stats.ports[flow.port].name.clone(),
            bits(flow.sent_bps as f64),
            format!("{:.0}%", 100.0 * flow.dropped_bps as f64 / offered),
            bits(offered),
        ]
    });
    table(&["flow", "out by", "sent", "dropped", "offered"], rows.collect(), 2, width)
}

pub fn subscribers(
    kind: &str,
    entries: &[Entry<Traffic>],
    is_observing: bool,
    width: u16,
) -> Table<'static> {
    let header = [&[kind][..], &header(is_observing)].concat();
    let rows = entries
        .iter()
        .map(|own| [own.title().to_owned()].into_iter().chain(row(own, is_observing)).collect());
    table(&header, rows.collect(), 2, width)
}
