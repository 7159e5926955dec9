//! `fairway stats`.

use std::collections::BTreeMap;

use anyhow::Result;
use aqm::Rate;
use control::stats::{FailedOpen, PortStats, Source, WorkerStats};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    socket: crate::Socket,
    /// Print JSON instead of text
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let stats = args.socket.client().stats()?;
    let mut text = stats.ports.iter().map(describe).collect::<Vec<_>>().join("\n\n");
    let fib = stats.fib;
    if fib.routes + fib.refused > 0 {
        text += &format!(
            "\n\nFIB: {} routes, {} refused, {} neighbours, {} resyncs",
            fib.routes, fib.refused, fib.neighbors, fib.resyncs
        );
    }
    if let Some(all) = stats.subscribers {
        let (circuits, sites, skipped) = (all.circuits, all.nodes, all.skipped_rows);
        text +=
            &format!("\n\nSubscribers: {circuits} circuits, {sites} sites, {skipped} rows skipped");
        if all.is_observing {
            let [down, up] = all.excess_bytes.map(|bytes| crate::units::count(bytes as f64));
            text += &format!(
                "\n  Observing only: shaping would have held back {down} bytes down and {up} up"
            );
        }
        text += match all.source {
            Source::LastGood => {
                "\n  WARNING: the files cannot be used, so these are the last good ones; \
                 `fairway check` says why"
            }
            Source::None => {
                "\n  WARNING: the files cannot be used, so NOBODY IS SHAPED; `fairway check` says why"
            }
            _ => "",
        };
    }
    if stats.state.is_some_and(|state| state.failing) {
        text += "\n\nWARNING: the state folder cannot be written; the log says why";
    }
    let load = |own: &WorkerStats| format!("core {} {:.0}%", own.core, own.load * 100.0);
    let loads: Vec<_> = stats.workers.iter().map(load).collect();
    text += &format!(
        "\n\nLoad: {}\nControl: {} ticks, at worst {} us late",
        loads.join(", "),
        stats.control.ticks,
        stats.control.worst_lateness_us
    );
    crate::output::print_either(args.json, &stats, text)
}

fn above_zero(counts: &BTreeMap<String, u64>) -> String {
    let counted = counts.iter().filter(|(_, count)| **count > 0);
    let listed: Vec<_> = counted.map(|(name, count)| format!("{name} {count}")).collect();
    if listed.is_empty() { "none".to_owned() } else { listed.join(", ") }
}

fn describe(port: &PortStats) -> String {
    let (queue, delay) = (&port.queue, port.queue.delay_us);
    let lines = [
        format!(
            "{}: link {}, {}/s",
            port.name,
            if port.up { "up" } else { "down" },
            Rate(port.rate_bps)
        ),
        format!("received    {} packets, {} bytes", port.rx_packets, port.rx_bytes),
        format!(
            "sent        {} packets, {} bytes, {} marked",
            port.tx_packets, port.tx_bytes, port.marks
        ),
        format!("linux       {} packets to it, {} from it", port.to_linux, port.from_linux),
        format!("dropped     {}", above_zero(&port.drops)),
        format!("device lost {}", above_zero(&port.device)),
        format!("queued      {} packets, {} bytes", queue.packets, queue.bytes),
        format!(
            "delay (us)  p50 {}, p99 {}, p99.9 {}, max {}",
            delay.p50, delay.p99, delay.p999, delay.max
        ),
        format!("discipline  {}", port.discipline),
    ];
    lines
        .into_iter()
        .chain(tcp(port))
        .chain(queues(port))
        .chain(driver_losses(port))
        .chain(members(port))
        .chain(port.failed_open.as_ref().map(failed_open))
        .collect::<Vec<_>>()
        .join("\n  ")
}

fn tcp(port: &PortStats) -> Option<String> {
    let side = port.tcp.filter(|side| side.segments > 0)?;
    let [round_trip, _] = crate::units::side(Some(side));
    Some(format!(
        "tcp beyond  round trip {round_trip}, {} of {} segments sent again",
        side.retransmits, side.segments
    ))
}

pub fn failed_open(FailedOpen { spells, time_us, packets, .. }: &FailedOpen) -> String {
    format!("failed open {spells} times, for {:.3} s and {packets} packets", *time_us as f64 / 1e6)
}

fn queues(port: &PortStats) -> Option<String> {
    let (rx, tx) = (&port.rx_queues, &port.tx_queues);
    (rx.len().max(tx.len()) > 1).then(|| format!("by queue    received {rx:?}, sent {tx:?}"))
}

/// Those of the driver's statistics that tell of a loss or a pause, by their names. JSON has them all.
fn driver_losses(port: &PortStats) -> Option<String> {
    const WORDS: [&str; 8] =
        ["discard", "drop", "error", "exceeded", "fail", "miss", "out_of_buffer", "xoff"];
    let mut losses = port.xstats.clone();
    losses.retain(|name, count| *count > 0 && WORDS.iter().any(|word| name.contains(word)));
    (!losses.is_empty()).then(|| format!("driver      {}", above_zero(&losses)))
}

fn members(port: &PortStats) -> impl Iterator<Item = String> {
    port.members.iter().map(|member| {
        let state = match (member.up, member.distributing) {
            (false, _) => "down",
            (true, false) => "up, waiting for LACP",
            (true, true) => "carrying traffic",
        };
        format!("member      {}: {state}", member.name)
    })
}
