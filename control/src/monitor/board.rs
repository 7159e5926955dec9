//! What the monitor has found, and the circuits that are in effect.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::{Duration, Instant};

use aqm::{CounterSnapshot, Direction, Rate, Tree, Usage};
use dataplane::{Dataplane, Error, Samples};
use serde::Serialize;
use subscribers::{Changes, Member, Placement, Roster, Unknown, Vlan};

use super::history::{History, Point};
use super::meter::{Meter, Second, Side};
use super::sampling::Findings;
use crate::config::Subscribers;
use crate::stats::{SideStats, Stats, SubscriberStats};
use crate::subscribers::Stranger;
use crate::watch::{Flow, Snapshot};

/// A circuit stays in focus this long after somebody last looked at it.
const FOCUS_LEASE: Duration = Duration::from_secs(4);
/// A circuit that is faster than this would crowd out the samples of all others.
const MAX_FOCUS_PACKETS: u32 = 50_000;
const FLOWS_LISTED: usize = 20;
const STRANGERS_LISTED: usize = 100;

pub(crate) struct Board {
    state: RwLock<State>,
    /// When each circuit was last looked at, by slot.
    looks: Mutex<BTreeMap<u32, Instant>>,
}

pub(crate) struct State {
    pub(crate) circuits: Option<Circuits>,
    /// These two are kept only for a dashboard.
    pub(crate) snapshot: Option<Snapshot>,
    pub(crate) ports: Vec<PortReading>,
    /// Empty unless flows are sampled.
    port_sides: Vec<Side>,
    /// Of the ports, the sites and the circuits.
    pub(super) histories: Option<[History; 3]>,
}

/// One port's last second.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct PortReading {
    pub(crate) name: String,
    up: bool,
    rate_bps: u64,
    discipline: String,
    rx_bps: u64,
    tx_bps: u64,
    delay_us: Option<f64>,
    delay_p99_us: Option<f64>,
    drops_per_s: f64,
    marks_per_s: f64,
    tx_packets_per_s: f64,
    tcp: Option<SideStats>,
}

pub(crate) struct Circuits {
    pub(crate) placement: Placement,
    pub(crate) is_observing: bool,
    /// How many rosters there have been.
    pub(crate) generation: u64,
    /// How many reloads were refused, and why the last one was, if it was.
    pub(crate) refused_loads: u64,
    pub(crate) refusal: Option<String>,
    /// These two are by slot. The root's meter has the sum of all.
    pub(super) meters: Vec<(Meter, [CounterSnapshot; 2])>,
    pub(super) site_meters: Vec<Meter>,
    pub(super) unknown: Meter,
    unknown_counters: Vec<[CounterSnapshot; 2]>,
    pub(super) strangers: Vec<Stranger>,
    /// The heaviest of each circuit that is in focus. Their `port` is the direction.
    pub(super) flows: HashMap<u32, Vec<Flow>>,
    /// The busiest circuits, the worst off, and those with most excess. Each takes a sweep of all,
    /// so viewers share them.
    pub(super) rankings: [OnceLock<Vec<usize>>; 3],
}

impl Board {
    pub(crate) fn new(placement: Option<Placement>, keeps_history: bool) -> Arc<Self> {
        let histories = [(3600, 1), (3600, 24), (300, 166)]
            .map(|(seconds, megabytes)| History::new(seconds, megabytes));
        let state = State {
            circuits: placement.map(Circuits::new),
            snapshot: None,
            ports: Vec::new(),
            port_sides: Vec::new(),
            histories: keeps_history.then_some(histories),
        };
        Arc::new(Self { state: RwLock::new(state), looks: Mutex::default() })
    }

    pub(crate) fn read(&self) -> RwLockReadGuard<'_, State> {
        self.state.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn write(&self) -> RwLockWriteGuard<'_, State> {
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has the workers only observe these `subscribers`, or shape them. Returns whether that is a change.
    pub(crate) fn follow_observe(
        &self,
        dataplane: &Dataplane,
        subscribers: &Subscribers,
    ) -> Result<bool, Error> {
        let is_observing = subscribers.is_observing;
        if self.read().circuits.as_ref().is_none_or(|all| all.is_observing == is_observing) {
            return Ok(false);
        }
        dataplane.set_observing(&subscribers.ports, is_observing)?;
        self.write().circuits.iter_mut().for_each(|all| all.is_observing = is_observing);
        if is_observing {
            tracing::warn!("`observe` is set: subscribers are counted, and nothing is shaped");
        }
        Ok(true)
    }

    /// Gives the tree's roots these rates. It does not wait for the board, since it is called again soon.
    pub(super) fn follow_port_rates(&self, rates: [Vec<Rate>; 2]) {
        let differs = |state: &State| {
            state.circuits.as_ref().is_some_and(|it| *it.placement.ports() != rates)
        };
        if self.state.try_read().is_ok_and(|state| differs(&state))
            && let Some(all) = &mut self.write().circuits
        {
            all.placement.set_ports(rates);
        }
    }

    /// Has all of a circuit's packets sampled for the next few seconds.
    pub(crate) fn look_at(&self, slot: u32) {
        let looks = &mut *self.looks.lock().unwrap_or_else(PoisonError::into_inner);
        if looks.len() < Samples::MAX_FOCUS || looks.contains_key(&slot) {
            looks.insert(slot, Instant::now());
        }
    }

    /// The slots of the circuits whose packets are all to be sampled.
    pub(super) fn focus(&self, state: &State) -> Vec<u32> {
        let looks = &mut *self.looks.lock().unwrap_or_else(PoisonError::into_inner);
        looks.retain(|_, then| then.elapsed() < FOCUS_LEASE);
        let mut room = 2 * MAX_FOCUS_PACKETS;
        let fits = |&slot: &u32| {
            let gauges = state.circuits.iter().flat_map(|all| all.meters[slot as usize].0.gauges);
            let offered: f32 =
                gauges.map(|it| it.packets as f32 / (1.0 - it.drop_rate).max(1e-6)).sum();
            let fits = (offered as u32) < MAX_FOCUS_PACKETS.min(room);
            room -= if fits { offered as u32 } else { 0 };
            fits
        };
        looks.keys().copied().filter(fits).collect()
    }
}

impl State {
    /// Takes on a new roster.
    pub(crate) fn apply(&mut self, roster: Roster, unknown: Unknown) -> Option<Changes> {
        let all = self.circuits.as_mut()?;
        let is_same_rule = all.placement.unknown() == unknown;
        let changes = all.placement.apply(Arc::new(roster), unknown);
        (all.generation, all.refusal, all.rankings) =
            (all.generation + 1, None, Default::default());
        let used = [all.meters.len(), all.site_meters.len()];
        all.make_room(is_same_rule);
        for &member in &changes.added {
            let slot = all.placement.slot(member) as usize;
            let kind = match member {
                Member::Circuit(_) if slot < used[0] => {
                    all.meters[slot] = (Meter::default(), read(all.placement.tree(), slot as u32));
                    2
                }
                Member::Site(_) if slot < used[1] => {
                    all.site_meters[slot] = Meter::default();
                    1
                }
                _ => continue,
            };
            self.histories.iter_mut().for_each(|histories| histories[kind].forget(slot));
        }
        Some(changes)
    }

    /// Ends a second, which took so many `seconds`.
    pub(super) fn roll(
        &mut self,
        seconds: f64,
        findings: Findings,
        strangers: Vec<(IpAddr, [u64; 2])>,
        snapshot: Option<Snapshot>,
    ) {
        self.port_sides.resize(findings.ports.len(), Side::default());
        self.port_sides
            .iter_mut()
            .zip(&findings.ports)
            .for_each(|(side, tally)| side.roll(tally.into()));
        if let Some(snapshot) = snapshot {
            let before = self.snapshot.as_ref().unwrap_or(&snapshot);
            let reading =
                |port| PortReading::new(port, &snapshot, before, self.port_sides.get(port));
            self.ports = (0..snapshot.stats.ports.len()).map(reading).collect();
            self.snapshot = Some(snapshot);
        }
        if let Some(all) = &mut self.circuits {
            all.roll(seconds as f32, &findings);
            all.rank_strangers(seconds, strangers);
        }
        if let Some([ports, sites, circuits]) = &mut self.histories {
            ports.push(self.ports.iter().map(PortReading::point));
            if let Some(all) = &self.circuits {
                sites.push(all.site_meters.iter().map(Point::of));
                circuits.push(all.meters.iter().map(|(meter, _)| Point::of(meter)));
            }
        }
    }

    /// Adds what it knows to `stats`.
    pub(crate) fn report(&self, stats: &mut Stats) {
        stats
            .ports
            .iter_mut()
            .zip(&self.port_sides)
            .for_each(|(port, side)| port.tcp = Some(side.stats()));
        stats.subscribers = self.circuits.as_ref().map(Circuits::stats);
    }
}

impl PortReading {
    fn new(index: usize, now: &Snapshot, before: &Snapshot, side: Option<&Side>) -> Self {
        let seconds =
            now.stats.uptime_us.saturating_sub(before.stats.uptime_us).max(1) as f64 / 1e6;
        let (port, earlier) = (&now.stats.ports[index], &before.stats.ports[index]);
        let rate = |read: fn(&crate::stats::PortStats) -> u64| {
            (read(port).saturating_sub(read(earlier)) as f64 / seconds).round()
        };
        let delays = now.delays_since(before, index);
        Self {
            name: port.name.clone(),
            up: port.up,
            rate_bps: port.rate_bps,
            discipline: port.discipline.name.clone(),
            rx_bps: 8 * rate(|port| port.rx_bytes) as u64,
            tx_bps: 8 * rate(|port| port.tx_bytes) as u64,
            delay_us: delays.map(|[median, _]| median),
            delay_p99_us: delays.map(|[_, p99]| p99),
            drops_per_s: rate(|port| port.drops.values().chain(port.device.values()).sum()),
            marks_per_s: rate(|port| port.marks),
            tx_packets_per_s: rate(|port| port.tx_packets),
            tcp: side.map(Side::stats),
        }
    }

    fn point(&self) -> Point {
        let share = |part: f64| Some(part / (self.tx_packets_per_s + self.drops_per_s).max(1.0));
        let (round_trip, loss) =
            self.tcp.map_or((None, None), |it| (it.rtt_us.map(|it| it as f64), it.loss));
        let [sent, received] = [self.tx_bps, self.rx_bps].map(|bps| Some(bps as f64));
        let figures = [
            sent,
            received,
            self.delay_us,
            round_trip,
            None,
            share(self.drops_per_s),
            share(self.marks_per_s),
            loss,
            None,
        ];
        Point::new(figures.map(|figure| figure.map(|it| it as f32)))
    }
}

fn read(tree: &Tree, slot: u32) -> [CounterSnapshot; 2] {
    Direction::BOTH.map(|direction| tree.counters(slot, direction))
}

/// What a slot has counted since the readings `before`, and its readings now.
pub(super) fn since(
    tree: &Tree,
    slot: u32,
    before: &[CounterSnapshot; 2],
) -> ([Usage; 2], [CounterSnapshot; 2]) {
    let now = read(tree, slot);
    ([0, 1].map(|way| now[way].since(before[way])), now)
}

impl Circuits {
    fn new(placement: Placement) -> Self {
        let (meters, site_meters, unknown, unknown_counters, strangers, flows, rankings) =
            Default::default();
        let mut all = Self {
            placement,
            is_observing: false,
            generation: 0,
            refused_loads: 0,
            refusal: None,
            meters,
            site_meters,
            unknown,
            unknown_counters,
            strangers,
            flows,
            rankings,
        };
        all.make_room(false);
        all
    }

    fn make_room(&mut self, is_same_rule: bool) {
        let [circuits, sites] = self.placement.slots_used();
        self.meters.reserve_exact(circuits - self.meters.len());
        self.meters.resize(circuits, Default::default());
        self.site_meters.resize(sites, Meter::default());
        if !is_same_rule {
            self.unknown_counters = self
                .placement
                .unknown()
                .slots()
                .map(|slot| read(self.placement.tree(), slot))
                .collect();
        }
    }

    /// Adds each site's sum to its parent's. `sums` has the root's first, and then the roster's.
    pub(super) fn sum_upwards(&self, sums: &mut [Second]) {
        for (index, site) in self.placement.roster().sites.iter().enumerate().rev() {
            let own = sums[index + 1];
            sums[site.parent.map_or(0, |parent| parent + 1)].add(&own);
        }
    }

    fn roll(&mut self, seconds: f32, findings: &Findings) {
        self.rankings = Default::default();
        let Self { placement, meters, .. } = self;
        let (roster, tree) = (placement.roster(), placement.tree());
        let mut sums = vec![Second::default(); 1 + roster.sites.len()];
        for (index, circuit) in roster.circuits.iter().enumerate() {
            let slot = placement.slot(Member::Circuit(index));
            let (meter, counters) = &mut meters[slot as usize];
            let (usage, now) = since(tree, slot, counters);
            if std::mem::replace(counters, now) == now && meter.is_still {
                continue;
            }
            let mut second = Second { usage, ..Second::default() };
            if let Some(tally) = findings.circuits.get(&slot) {
                (second.sides, second.retransmits) =
                    (tally.sides.each_ref().map(Into::into), tally.retransmits);
            }
            meter.roll(&second, seconds);
            sums[circuit.parent.map_or(0, |site| site + 1)].add(&second);
        }
        let mut unknown = Second::default();
        for (slot, counters) in placement.unknown().slots().zip(&mut self.unknown_counters) {
            let usage;
            (usage, *counters) = since(tree, slot, counters);
            unknown.add(&Second { usage, ..Second::default() });
        }
        self.unknown.roll(&unknown, seconds);
        sums[0].add(&unknown);
        self.sum_upwards(&mut sums);
        let sites = (0..sums.len() - 1).map(|site| self.placement.slot(Member::Site(site)));
        for (slot, sum) in [Tree::ROOT].into_iter().chain(sites).zip(&sums) {
            self.site_meters[slot as usize].roll(sum, seconds);
        }

        let heaviest = |flows: &HashMap<dataplane::FiveTuple, (u64, bool)>| {
            let flows = flows.iter().map(|(flow, &(bytes, is_download))| Flow {
                port: usize::from(!is_download),
                name: Some((flow.protocol, flow.source, flow.destination)),
                sent_bps: (bytes as f32 * 8.0 / seconds) as u64,
                dropped_bps: 0,
            });
            let mut flows: Vec<_> = flows.collect();
            flows.sort_by_key(|flow| (std::cmp::Reverse(flow.sent_bps), flow.name));
            flows.truncate(FLOWS_LISTED);
            flows
        };
        self.flows = findings.flows.iter().map(|(&slot, flows)| (slot, heaviest(flows))).collect();
    }

    /// Those that are busy now come first, and then those that have been.
    fn rank_strangers(&mut self, seconds: f64, seen: Vec<(IpAddr, [u64; 2])>) {
        let resting = self
            .strangers
            .drain(..)
            .map(|it| (it.address, Stranger { down_bps: 0, up_bps: 0, ..it }));
        let mut all: HashMap<_, _> = resting.collect();
        for (address, [down, up]) in seen {
            let own = all.entry(address).or_insert(Stranger {
                address,
                down_bps: 0,
                up_bps: 0,
                bytes: 0,
            });
            own.down_bps += (down as f64 * 8.0 / seconds) as u64;
            own.up_bps += (up as f64 * 8.0 / seconds) as u64;
            own.bytes += down + up;
        }
        // An address that has a circuit in one VLAN may be unknown in another, while it is busy there.
        let is_unknown = |own: &Stranger| {
            let vlan = if own.down_bps + own.up_bps > 0 { Vlan::NONE } else { Vlan::ANY };
            self.placement.addresses().find_in(own.address.into(), vlan).is_none()
        };
        let mut all: Vec<_> = all.into_values().filter(is_unknown).collect();
        all.sort_by_key(|own| {
            (std::cmp::Reverse((own.down_bps + own.up_bps, own.bytes)), own.address)
        });
        all.truncate(STRANGERS_LISTED);
        self.strangers = all;
    }

    pub(crate) fn stats(&self) -> SubscriberStats {
        let roster = self.placement.roster();
        SubscriberStats {
            source: roster.source,
            circuits: roster.circuits.len(),
            nodes: roster.sites.len(),
            skipped_rows: roster.skipped_rows,
            warnings: roster.warnings.len(),
            refused_loads: self.refused_loads,
            unknown_bytes: self.unknown.gauges.map(|gauge| gauge.total.bytes),
            is_observing: self.is_observing,
            excess_bytes: self.site_meters[Tree::ROOT as usize]
                .gauges
                .map(|it| it.total.excess_bytes),
        }
    }
}
