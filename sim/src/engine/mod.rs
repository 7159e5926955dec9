//! The event loop.
//!
//! A packet costs one event a link. Its sender stands at the first queue, and all of the round trip
//! that the links do not take is on the way back. A link works out its departures late: when the
//! next packet arrives, or just before one of them could have an effect.

mod calendar;
mod circuits;
mod hosts;
mod meter;
mod network;
mod parts;
mod port;
mod report;
mod series;
mod udp;

use aqm::{Nanos, Observation};

use crate::tcp::Segment;
use crate::{Outcome, Scenario};
use hosts::Hosts;
use network::Network;
use series::Recorder;
pub use udp::Pacer;

enum Event {
    /// A TCP packet's acknowledgement reaches its sender.
    Acknowledgement { socket: u32, segment: Segment },
    /// The first packet on this link's wire reaches its next queue.
    Hop { link: u32 },
    /// This link's departures cannot be put off any longer.
    Wake { link: u32 },
    /// A circuit may have a packet that is due.
    Release,
    /// This link takes this one of its steps.
    Step { link: u32, step: u32 },
    /// A retransmission timer may have expired.
    Timer { socket: u32 },
    /// This flow opens a connection, or sends a datagram.
    Send { flow: u32 },
    /// A bulk connection runs out of data.
    Stop { socket: u32 },
    /// The warm-up, a control interval or the run ends.
    Pause,
}

/// Runs `scenario`, and tells `progress` the fraction done from time to time.
///
/// The outcome depends on nothing but the scenario.
pub fn run(scenario: &Scenario, mut progress: impl FnMut(f64)) -> Outcome {
    let mut network = Network::new(scenario);
    let mut hosts = Hosts::new(scenario, &mut network);
    let mut recorder = Recorder::new(scenario);
    let (period, end) = (Observation::PERIOD, scenario.duration);
    let mut now = Nanos::ZERO;
    while now < end {
        let tick = Nanos((now.0 / period.0 + 1) * period.0);
        now = tick.min(if now < scenario.warm_up { scenario.warm_up } else { end });
        advance(&mut network, &mut hosts, now);
        if now == tick {
            network.adapt(now);
        }
        if now.0.is_multiple_of(scenario.sample.0) || now == end {
            recorder.sample(&network, now);
        }
        if now == scenario.warm_up {
            network.start_measuring();
        }
        progress(now.0 as f64 / end.0 as f64);
    }
    report::outcome(scenario, &network, recorder.finish())
}

fn advance(network: &mut Network<'_>, hosts: &mut Hosts<'_>, until: Nanos) {
    network.calendar.add(until, Event::Pause);
    while let Some((now, event)) = network.calendar.pop() {
        match event {
            Event::Acknowledgement { socket, segment } => {
                hosts.acknowledge(socket, segment, now, network);
            }
            Event::Hop { link } => network.hop(link as usize, now),
            Event::Wake { link } => network.wake(link as usize, now),
            Event::Release => network.release(now),
            Event::Step { link, step } => network.step(link as usize, step as usize),
            Event::Timer { socket } => hosts.check_timer(socket, now, network),
            Event::Send { flow } => hosts.send(flow, now, network),
            Event::Stop { socket } => hosts.stop(socket),
            Event::Pause => break,
        }
    }
    network.catch_up(until);
}
