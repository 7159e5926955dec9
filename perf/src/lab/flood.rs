//! Every UDP flow, sent by one thread as raw frames.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use aqm::{Link, Nanos};
use fastrand::Rng;
use nix::errno::Errno;
use socket2::Socket;

use super::machine::Punctuality;
use super::network::{RECEIVER, flow_port, host_address};
use super::{Experiment, Flow, Traffic, Udp, frame};
use crate::rig::Datagram;

/// How soon a sleeping sender notices that the run is over.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);
/// A packet this late is left out, so that a stall does not end in a long burst.
const TOO_LATE: Duration = Duration::from_millis(20);
/// No host has this address, so the receiver's tap sees a flood and its IP stack does not.
const NOBODY: [u8; 6] = [2, 0, 0, 0, 0, 0xff];
const ECT_0: u8 = 2;
const FIRST_SOURCE_PORT: u16 = 1024;

struct Source<'a> {
    index: usize,
    flow: &'a Flow,
    udp: &'a Udp,
    /// The mean time between packets, in seconds.
    gap: f64,
    /// How long it has been on, in seconds.
    time_on: f64,
    sequence: u32,
    random: Rng,
}

impl Source<'_> {
    /// When the next packet is due, unless the flow has stopped by then.
    fn advance(&mut self) -> Option<Nanos> {
        let gaps = if self.udp.poisson { -(1.0 - self.random.f64()).ln() } else { 1.0 };
        self.time_on += gaps * self.gap;
        self.sequence = self.sequence.wrapping_add(1);
        let time_on = Nanos::from_secs_f64(self.time_on);
        let time_off = self.udp.on_off.map_or(0, |(on, off)| time_on.0 / on.0 * off.0);
        Some(self.flow.start + time_on + Nanos(time_off)).filter(|&due| due < self.flow.stop)
    }

    fn frame(&self) -> Vec<u8> {
        let turn = if self.udp.new_ports { self.sequence } else { 0 };
        let port = FIRST_SOURCE_PORT + (turn % u32::from(u16::MAX - FIRST_SOURCE_PORT)) as u16;
        let (from, to) = ((host_address(self.flow.host), port), (RECEIVER, flow_port(self.index)));
        let datagram = Datagram {
            to_mac: NOBODY,
            class: if self.flow.ecn { ECT_0 } else { 0 },
            sequence: self.sequence,
            len: (self.flow.size - self.udp.encapsulation.len()).into(),
            ..Datagram::new(from.into(), to.into())
        };
        let mut frame = datagram.frame();
        frame::encapsulate(&mut frame, self.udp.encapsulation);
        frame
    }
}

fn sources<'a>(experiment: &'a Experiment, link: &Link) -> Vec<Source<'a>> {
    let mut seeds = Rng::with_seed(experiment.seed);
    let source = |(index, flow): (usize, &'a Flow)| {
        let Traffic::Udp(udp) = &flow.traffic else { return None };
        let gap = f64::from(link.charge(flow.size)) / udp.rate.bytes_per_sec();
        let mut random = seeds.fork();
        // Equal flows would otherwise send in step, and the same one would always come last.
        let time_on = -gap * random.f64();
        Some(Source { index, flow, udp, gap, time_on, sequence: 0, random })
    };
    experiment.flows.iter().enumerate().filter_map(source).collect()
}

/// Sends the experiment's UDP flows, timed from `origin`, until they end or `done` is set.
pub(super) fn send(
    experiment: &Experiment,
    link: &Link,
    socket: &Socket,
    origin: Instant,
    done: &AtomicBool,
) -> Result<Punctuality> {
    let mut sources = sources(experiment, link);
    let mut punctuality = Punctuality::default();
    let firsts = sources.iter_mut().enumerate();
    let mut turns: BinaryHeap<_> =
        firsts.filter_map(|(at, source)| Some(Reverse((source.advance()?, at)))).collect();
    while let Some(&Reverse((due, at))) = turns.peek()
        && !done.load(Ordering::Relaxed)
    {
        let (due, now) = (origin + due.into(), Instant::now());
        if now < due {
            sleep((due - now).min(LONGEST_SLEEP));
            continue;
        }
        punctuality.note(now - due);
        if now - due < TOO_LATE {
            match socket.send(&sources[at].frame()) {
                // The interface counts this drop.
                Err(error) if error.raw_os_error() == Some(Errno::ENOBUFS as i32) => {}
                sent => drop(sent?),
            }
        }
        turns.pop();
        turns.extend(sources[at].advance().map(|due| Reverse((due, at))));
    }
    Ok(punctuality)
}
