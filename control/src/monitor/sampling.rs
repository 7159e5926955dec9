//! Turns the workers' samples into a tally for each circuit and port, within a fixed budget.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Instant;

use aqm::Nanos;
use arrayvec::ArrayVec;
use dataplane::{CircuitPorts, FiveTuple, Sample, Samples, Window};
use subscribers::{Addresses, Vlan};

use super::tcp::{Connection, Finding};

/// Samples a second, two for each packet. Above this the window of flows narrows.
const BUDGET: f64 = 200_000.0;
/// A narrow window moves on after this many seconds, so that every flow has its turn.
const WINDOW_SECONDS: u32 = 3;
const CONNECTIONS: usize = 1 << 15;
/// A connection that has been silent this long may lose its place.
const IDLE: Nanos = Nanos::from_secs(2);
/// The flows that are told apart in a circuit that is in focus.
const MAX_FLOWS: usize = 1024;

/// What a second's samples show of one side of the router. Counts are scaled up to all flows.
#[derive(Clone, Default)]
pub(super) struct SideTally {
    pub(super) segments: u64,
    pub(super) lost: u64,
    /// A fair pick of the `timed` round trips.
    round_trips_us: ArrayVec<u32, 15>,
    timed: u32,
}

#[derive(Clone, Default)]
pub(super) struct Tally {
    /// The subscriber's line, and then the Internet.
    pub(super) sides: [SideTally; 2],
    pub(super) retransmits: u64,
}

/// A second's samples.
#[derive(Default)]
pub(super) struct Findings {
    /// By slot.
    pub(super) circuits: HashMap<u32, Tally>,
    pub(super) ports: Vec<SideTally>,
    /// For each circuit in focus, the bytes that each flow sent, and whether they were download.
    pub(super) flows: HashMap<u32, HashMap<FiveTuple, (u64, bool)>>,
}

impl SideTally {
    fn add(&mut self, finding: Finding, weight: u64, random: &mut fastrand::Rng) {
        self.segments += weight * u64::from(finding.has_data);
        self.lost += weight * u64::from(finding.was_lost_there);
        if let Some(round_trip) = finding.round_trip_us {
            self.timed += 1;
            if self.round_trips_us.try_push(round_trip).is_err()
                && let Some(place) =
                    self.round_trips_us.get_mut(random.usize(..self.timed as usize))
            {
                *place = round_trip;
            }
        }
    }

    /// The median, which an ACK that a timer has held back does not move.
    pub(super) fn round_trip_us(&self) -> Option<u32> {
        let mut all = self.round_trips_us.clone();
        all.sort_unstable();
        all.get(all.len().checked_sub(1)? / 2).copied()
    }
}

#[derive(Clone, Default)]
struct Place {
    key: u64,
    seen: Nanos,
    epoch: u32,
    connection: Connection,
}

pub(super) struct Sampling {
    samples: Samples,
    batch: Vec<Sample>,
    drained: Instant,
    /// Samples a second, lately.
    rate: f64,
    window: Window,
    seconds: u32,
    /// Grows whenever a connection may have passed unseen for a while, which would look like loss.
    epoch: u32,
    places: Box<[[Place; 2]]>,
    hasher: RandomState,
    random: fastrand::Rng,
    circuit_ports: Option<CircuitPorts>,
    addresses: Option<Arc<Addresses>>,
    focus: Vec<u32>,
    findings: Findings,
}

impl Sampling {
    pub(super) fn new(samples: Samples, ports: usize, circuit_ports: Option<CircuitPorts>) -> Self {
        Self {
            samples,
            batch: Vec::new(),
            drained: Instant::now(),
            rate: 0.0,
            window: Window::WHOLE,
            seconds: 0,
            epoch: 1,
            places: vec![Default::default(); CONNECTIONS / 2].into(),
            hasher: RandomState::new(),
            random: fastrand::Rng::with_seed(1),
            circuit_ports,
            addresses: None,
            focus: Vec::new(),
            findings: Findings { ports: vec![SideTally::default(); ports], ..Findings::default() },
        }
    }

    /// Reads what has come, and narrows the window if that is too much.
    pub(super) fn drain(&mut self) {
        let mut batch = std::mem::take(&mut self.batch);
        let has_overflowed = self.samples.drain(&mut batch);
        let seconds = std::mem::replace(&mut self.drained, Instant::now()).elapsed().as_secs_f64();
        self.epoch += u32::from(has_overflowed);
        // Where one ring has lost samples and another has not, every packet looks lost or doubled.
        let count = batch.drain(..).filter(|sample| has_overflowed || self.note(sample)).count();
        self.batch = batch;
        self.rate += (count as f64 / seconds - self.rate) * (seconds * 5.0).min(1.0);
        if self.rate > BUDGET && self.window.span > 0 {
            (self.window.span, self.rate) = (self.window.span / 2, self.rate / 2.0);
            self.samples.choose(self.window);
        }
    }

    /// Ends a second.
    pub(super) fn roll(&mut self) -> Findings {
        let widest = self.window.span.saturating_mul(8).saturating_add(7);
        self.seconds += 1;
        if self.seconds.is_multiple_of(WINDOW_SECONDS) && self.window.span < u16::MAX {
            self.window.start = self.window.start.wrapping_add(self.window.span + 1);
            while self.rate < BUDGET / 3.0 && self.window.span < widest {
                (self.window.span, self.rate) = (self.window.span * 2 + 1, self.rate * 2.0);
            }
            self.epoch += 1;
            self.samples.choose(self.window);
        }
        let ports = vec![SideTally::default(); self.findings.ports.len()];
        std::mem::replace(&mut self.findings, Findings { ports, ..Findings::default() })
    }

    /// Takes the latest `addresses`, and the slots of the circuits in `focus`. Returns those if they have changed.
    pub(super) fn aim(
        &mut self,
        addresses: Option<Arc<Addresses>>,
        focus: Vec<u32>,
    ) -> Option<&[u32]> {
        self.addresses = addresses;
        (std::mem::replace(&mut self.focus, focus) != self.focus).then_some(&self.focus)
    }

    /// Returns whether the sample was in the window.
    fn note(&mut self, sample: &Sample) -> bool {
        let (flow, port) = (sample.segment.flow, usize::from(sample.port));
        let (is_line, vlan) =
            self.circuit_ports.as_ref().map(|it| it.locate(sample)).unwrap_or_default();
        let is_download = is_line == sample.is_departure;
        let host = if is_download { flow.destination } else { flow.source };
        let circuit = self.addresses.as_ref().and_then(|all| all.find_in(host.ip().into(), vlan));
        // Elsewhere a connection's two directions may have different tags.
        let vlan = self.addresses.as_ref().is_some_and(|all| all.has_vlans()).then_some(vlan);
        let in_focus = circuit.filter(|slot| self.focus.contains(slot));
        if let Some(slot) = in_focus.filter(|_| sample.is_departure) {
            let flows = self.findings.flows.entry(slot).or_default();
            if flows.len() < MAX_FLOWS || flows.contains_key(&flow) {
                flows.entry(flow).or_insert((0, is_download)).0 += u64::from(sample.segment.len);
            }
        }
        let is_in_window = self.window.has([flow.source.port(), flow.destination.port()]);
        let Some(finding) = self.follow(sample, vlan) else { return is_in_window };
        let weight = if is_in_window { 0x10000 / (u64::from(self.window.span) + 1) } else { 0 };
        if is_in_window {
            self.findings.ports[port].add(finding, weight, &mut self.random);
        }
        if let Some(slot) = circuit.filter(|_| finding != Finding::default()) {
            let (tally, weight) =
                (self.findings.circuits.entry(slot).or_default(), in_focus.map_or(weight, |_| 1));
            tally.sides[usize::from(!is_line)].add(finding, weight, &mut self.random);
            tally.retransmits += weight * u64::from(finding.is_retransmit);
        }
        is_in_window
    }

    /// Gives a TCP segment to its connection, unless there is no place for that.
    fn follow(&mut self, sample: &Sample, vlan: Option<Vlan>) -> Option<Finding> {
        let (tcp, FiveTuple { source, destination, .. }) =
            (sample.segment.tcp?, sample.segment.flow);
        let key = self.hasher.hash_one((source.min(destination), source.max(destination), vlan));
        let places = &mut self.places[key as usize % (CONNECTIONS / 2)];
        let is_free = |place: &Place| place.epoch != self.epoch || sample.time > place.seen + IDLE;
        let own = places.iter().position(|place| place.key == key);
        let place = &mut places[own.or_else(|| places.iter().position(is_free))?];
        if (place.key, place.epoch) != (key, self.epoch) {
            *place = Place { key, epoch: self.epoch, ..Place::default() };
        }
        place.seen = sample.time;
        let half = usize::from(source < destination);
        Some(match sample.is_departure {
            // At random, or the segments that are timed could all be those that get no ACK of their own.
            true => place.connection.depart(half, &tcp, sample.time, self.random.bool()),
            false => place.connection.arrive(half, &tcp, sample.time),
        })
    }
}
