//! An ISP at its evening peak: its traffic, and rates that keep its port and some of its sites full.

use std::net::SocketAddr;

use anyhow::Result;
use aqm::Direction;

use super::control::Control;
use super::traffic::{Traffic, make_tcp, scatter};
use crate::rig::Datagram;

pub(super) const FLOWS_PER_CIRCUIT: u32 = 4;
/// IMIX at 7:4:1. The smallest frame is a TCP ACK with timestamps.
const IMIX: [usize; 12] = [66, 66, 66, 66, 66, 66, 66, 590, 590, 590, 590, 1514];
pub(super) const MEAN_FRAME: usize = (7 * 66 + 4 * 590 + 1514) / 12;
pub(super) const MASTS: u32 = 1000;
/// One circuit in so many downloads so many times what the others do, which makes half the traffic.
const BUSY: u32 = 25;
/// One mast in so many is full.
const FULL_MASTS: u32 = 10;
/// These rates are shares of the downloads that the port or the mast is offered.
const PORT_RATE: f64 = 0.85;
const FULL_MAST_RATE: f64 = 0.7;
const FREE_MAST_RATE: f64 = 4.0;
/// How far the port's rate may stay from its aim, as a share of that.
const TOLERANCE: f64 = 0.05;
const MAX_STEPS: usize = 12;

/// The capture of one receive queue. Flows are dealt to the queues, as RSS would deal them.
pub(super) fn frames(
    traffic: &Traffic,
    direction: Direction,
    queue: u32,
) -> impl Iterator<Item = Vec<u8>> {
    let repeated = |flow: u32| {
        let is_busy = (flow / FLOWS_PER_CIRCUIT / MASTS).is_multiple_of(BUSY);
        let repeats = if is_busy && direction == Direction::Down { BUSY } else { 1 };
        std::iter::repeat_n(flow, repeats as usize)
    };
    let own = (0..traffic.flows).filter(|&flow| traffic.queue_of(flow) == queue);
    let mut order: Vec<_> = own.flat_map(repeated).collect();
    let mut random = fastrand::Rng::with_seed(queue.into());
    random.shuffle(&mut order);
    order.into_iter().map(move |flow| {
        let server = SocketAddr::new(traffic.server(scatter(flow) >> 8), 443);
        let port = 1024 + (flow % 60_000) as u16;
        let subscriber = SocketAddr::new(traffic.host(flow / FLOWS_PER_CIRCUIT), port);
        let datagram = match direction {
            Direction::Down => Datagram::new(server, subscriber),
            Direction::Up => Datagram::new(subscriber, server),
        };
        let mut frame = Datagram { len: IMIX[random.usize(..IMIX.len())], ..datagram }.frame();
        make_tcp(&mut frame);
        frame
    })
}

/// A mast's least and most download rates in Mbit/s, under a port of `port_bps`.
///
/// A full mast has its rate as its minimum too. Otherwise the full port would hold it below that.
pub(super) fn mast_rates(mast: u32, port_bps: f64) -> [f64; 2] {
    let offered = port_bps / 1e6 / PORT_RATE / f64::from(MASTS);
    if mast.is_multiple_of(FULL_MASTS) {
        [offered * FULL_MAST_RATE; 2]
    } else {
        [0.0, offered * FREE_MAST_RATE]
    }
}

/// Finds the port's rate at which it is offered a little more than it can send, starting at `port_bps`.
///
/// The replay offers whatever the cores take in, and that depends on how many packets wait. So this
/// follows the intake, and has `rewrite` put each new rate in the files. On a busy machine the intake
/// may never settle, and the results then show how far off the offered load was.
pub(super) fn find_port_rate(
    router: &Control<'_>,
    mut port_bps: f64,
    rewrite: impl Fn(f64) -> Result<()>,
) -> Result<f64> {
    for _ in 0..MAX_STEPS {
        let aim = router.count_for_a_second()?.offered_bps * PORT_RATE;
        if (port_bps / aim - 1.0).abs() <= TOLERANCE {
            break;
        }
        port_bps = aim;
        rewrite(port_bps)?;
        router.reload()?;
    }
    Ok(port_bps)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::super::cases::EVENING;
    use super::*;

    #[test]
    fn two_queues_share_the_flows_and_a_few_circuits_have_half_the_downloads() {
        let traffic = Traffic { queues: 2, ..EVENING };
        let (mut queue_of_flow, mut by_circuit, mut bytes) = (BTreeMap::new(), BTreeMap::new(), 0);
        for queue in 0..2 {
            for frame in frames(&traffic, Direction::Down, queue) {
                assert_eq!(*queue_of_flow.entry(frame[26..38].to_vec()).or_insert(queue), queue);
                *by_circuit.entry(frame[30..34].to_vec()).or_insert(0) += 1;
                bytes += frame.len();
            }
        }
        assert_eq!((by_circuit.len(), queue_of_flow.len()), (50_000, 200_000));
        let all: usize = by_circuit.values().sum();
        let busy: Vec<_> = by_circuit.into_values().filter(|&frames| frames > 4).collect();
        assert_eq!((busy.len(), 100 * busy.iter().sum::<usize>() / all), (2000, 51));
        assert!((bytes / all).abs_diff(MEAN_FRAME) <= 2, "{}", bytes / all);
    }
}
