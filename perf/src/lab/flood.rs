//! Every UDP flow, sent by one thread as raw frames.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use aqm::Nanos;
use fastrand::Rng;
use nix::errno::Errno;
use sim::{Flow, Pacer, Spoof, Traffic, Udp};
use socket2::Socket;

use super::experiment::{MAX_FLOWS, encapsulation_len};
use super::machine::Punctuality;
use super::network::{flow_port, host_address, peer_address};
use super::{Experiment, frame};
use crate::rig::Datagram;

/// How soon a sleeping sender notices that the run is over.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);
/// A packet this late is left out, so that a stall does not end in a long burst.
const TOO_LATE: Duration = Duration::from_millis(20);
/// No host has this address, so the receiver's tap sees a flood and its IP stack does not.
const NOBODY: [u8; 6] = [2, 0, 0, 0, 0, 0xff];
const FIRST_SOURCE_PORT: u16 = 1024;
/// How many ports, or addresses, a flood that spoofs them goes round.
const DISGUISES: u32 = 60_000;

struct Source<'a> {
    index: usize,
    flow: &'a Flow,
    udp: &'a Udp,
    pacer: Pacer,
    random: Rng,
}

impl Source<'_> {
    fn frame(&self) -> Vec<u8> {
        let (flow, turn) = (self.flow, self.pacer.sent % DISGUISES);
        let (host, port) = match self.udp.spoof {
            None => (flow.host, FIRST_SOURCE_PORT),
            Some(Spoof::Ports) => (flow.host, FIRST_SOURCE_PORT + turn as u16),
            Some(Spoof::Source) => (MAX_FLOWS as u32 + turn, FIRST_SOURCE_PORT),
        };
        let (from, to) =
            ((host_address(host), port), (peer_address(flow.peer), flow_port(self.index)));
        let datagram = Datagram {
            to_mac: NOBODY,
            class: flow.traffic_class(),
            sequence: self.pacer.sent,
            len: (flow.size - encapsulation_len(flow)).into(),
            ..Datagram::new(from.into(), to.into())
        };
        let mut frame = datagram.frame();
        if let Some(encapsulation) = self.udp.encapsulation {
            frame::encapsulate(&mut frame, encapsulation);
        }
        frame
    }
}

/// Sends the experiment's UDP flows, timed from `origin`, until they end or `done` is set.
pub(super) fn send(
    experiment: &Experiment,
    socket: &Socket,
    origin: Instant,
    done: &AtomicBool,
) -> Result<Punctuality> {
    let mut seeds = Rng::with_seed(experiment.scenario.seed);
    let (mut sources, mut turns) = (Vec::new(), BinaryHeap::<Reverse<(Nanos, usize)>>::new());
    for (index, flow) in experiment.scenario.flows.iter().enumerate() {
        let Traffic::Udp(udp) = &flow.traffic else { continue };
        let mut random = seeds.fork();
        let (pacer, due) = Pacer::start(flow, udp, &mut random);
        turns.extend((due < experiment.end_of(flow)).then_some(Reverse((due, sources.len()))));
        sources.push(Source { index, flow, udp, pacer, random });
    }

    let mut punctuality = Punctuality::default();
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
        let Source { flow, udp, pacer, random, .. } = &mut sources[at];
        let due = pacer.next(flow, udp, random);
        turns.extend((due < experiment.end_of(flow)).then_some(Reverse((due, at))));
    }
    Ok(punctuality)
}
