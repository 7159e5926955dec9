//! Workers that shape by one tree, and senders that never slow down, in steps of made-up time.

use std::collections::VecDeque;
use std::sync::Arc;

use aqm::{
    Arrivals, Burst, Direction, EgressConfig, Link, Medium, Nanos, Plan, Rate, Tree, TreeShaper,
};
use subscribers::{Files, Member, Placement, Roster, Unknown};

pub const STEP: Nanos = Nanos::from_micros(100);
const PEAK_WINDOW: Nanos = Nanos::from_millis(100);
/// What a device's ring holds for a worker that is away.
const RING: usize = 2048;
const BUFFERS: usize = 8192;

pub fn plan(min_bps: u64, max_bps: u64) -> [Plan; 2] {
    [Plan::new(Rate(min_bps), Rate(max_bps)); 2]
}

/// A roster of sites and circuits, each with its parent's index and its plan.
pub fn roster(
    sites: &[(Option<usize>, [Plan; 2])],
    circuits: &[(Option<usize>, [Plan; 2])],
) -> Roster {
    static MODEL: std::sync::LazyLock<Roster> = std::sync::LazyLock::new(|| {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../configs/isp").as_ref();
        Roster::read(&Files::new(folder, "ShapedDevices.csv", Some("network.json")), None).unwrap()
    });
    let mut roster = Roster::default();
    for (index, &(parent, plans)) in sites.iter().enumerate() {
        let mut site = MODEL.sites[0].clone();
        (site.id, site.parent, site.plans) = (index.to_string().into(), parent, plans);
        roster.sites.push(site);
    }
    for (index, &(parent, plans)) in circuits.iter().enumerate() {
        let mut circuit = MODEL.circuits[0].clone();
        (circuit.id, circuit.parent, circuit.plans) = (index.to_string().into(), parent, plans);
        circuit.addresses = [].into();
        roster.circuits.push(circuit);
    }
    roster
}

#[derive(Clone, Copy, Debug)]
pub struct Sender {
    pub circuit: usize,
    pub bps: f64,
    pub frame_bytes: u16,
    /// Its packets take turns among so many flows.
    pub flows: u32,
    /// Its first flow's worker. The others follow in turn.
    pub worker: usize,
    pub port: usize,
}

impl Sender {
    pub fn new(circuit: usize, bps: f64) -> Self {
        Self { circuit, bps, frame_bytes: 1538, flows: 1, worker: 0, port: 0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Core {
    Running,
    /// Away for 2 ms in every 4, from this phase.
    Late(Nanos),
    Stalled,
}

/// A packet's circuit and port.
type Label = (usize, usize);

struct Worker {
    shaper: TreeShaper<Label>,
    ring: VecDeque<(Label, u32, u16)>,
}

/// The most that a circuit or a site has sent in 100 ms.
#[derive(Clone, Default)]
struct Peak {
    recent: VecDeque<(Nanos, u16)>,
    bytes: u64,
    most_bytes: u64,
}

pub struct Rig {
    pub placement: Placement,
    pub senders: Vec<Sender>,
    pub cores: Vec<Core>,
    pub now: Nanos,
    workers: Vec<Worker>,
    /// For each sender, the bytes that it may send, and the packets that it has.
    progress: Vec<(f64, u32)>,
    link: Link,
    burst: Box<Burst<Label>>,
    sent_bytes: Vec<u64>,
    /// The circuits, and then the sites.
    peaks: Vec<Peak>,
}

impl Rig {
    pub fn new(roster: Roster, ports_bps: &[u64], workers: usize) -> Self {
        let tree = Arc::new(Tree::with_ports(workers, ports_bps.len()).unwrap());
        let worker = |_| Worker {
            shaper: TreeShaper::new(tree.clone(), BUFFERS).unwrap(),
            ring: VecDeque::new(),
        };
        let mut rig = Self {
            workers: (0..workers).map(worker).collect(),
            cores: vec![Core::Running; workers],
            sent_bytes: vec![0; roster.circuits.len()],
            peaks: vec![Peak::default(); roster.circuits.len() + roster.sites.len()],
            placement: Placement::new(tree, Arc::new(roster), Unknown::Pass, [Rate(1); 2]),
            senders: Vec::new(),
            now: Nanos::ZERO,
            progress: Vec::new(),
            link: EgressConfig::default().link(Medium::Ideal(Rate(ports_bps[0]))),
            burst: Box::default(),
        };
        rig.set_ports(ports_bps);
        rig
    }

    pub fn set_ports(&mut self, ports_bps: &[u64]) {
        let rates = || ports_bps.iter().map(|&bps| Rate(bps)).collect();
        self.placement.set_ports([rates(), rates()]);
    }

    pub fn edit(&mut self, change: impl FnOnce(&mut Roster)) {
        let mut roster = self.placement.roster().clone();
        change(&mut roster);
        self.placement.apply(Arc::new(roster), Unknown::Pass);
    }

    /// Runs for so many milliseconds, and returns each circuit's bits a second. Nothing may pass
    /// its maximum by over 5% and two frames in any 100 ms of that.
    #[track_caller]
    pub fn run(&mut self, millis: u64) -> Vec<f64> {
        self.try_run(millis).unwrap_or_else(|fault| panic!("{fault}"))
    }

    pub fn try_run(&mut self, millis: u64) -> Result<Vec<f64>, String> {
        Ok(self.try_run_in_slices(millis, 1)?.remove(0))
    }

    /// The same, with the rates of so many equal `slices` of that time.
    pub fn try_run_in_slices(&mut self, millis: u64, slices: u64) -> Result<Vec<Vec<f64>>, String> {
        self.peaks.fill(Peak::default());
        self.progress.resize(self.senders.len(), (0.0, 0));
        let rates = (0..slices).map(|_| self.run_slice(millis / slices)).collect();
        let circuits = (0..self.sent_bytes.len()).map(Member::Circuit);
        let members = circuits.chain((0..).map(Member::Site));
        for (peak, member) in self.peaks.iter().zip(members) {
            let most = self.placement.plans(member)[0].max.bytes_in(PEAK_WINDOW);
            let ratio = peak.most_bytes.saturating_sub(2 * 1538) as f64 / most;
            if ratio > 1.05 {
                return Err(format!("{member:?} sent {ratio:.3} x its maximum in 100 ms"));
            }
        }
        Ok(rates)
    }

    fn run_slice(&mut self, millis: u64) -> Vec<f64> {
        self.sent_bytes.fill(0);
        let end = self.now + Nanos::from_millis(millis);
        while self.now < end {
            self.send();
            (0..self.workers.len()).for_each(|worker| self.work(worker));
            self.now += STEP;
        }
        self.sent_bytes.iter().map(|&bytes| bytes as f64 * 8e3 / millis as f64).collect()
    }

    /// What each circuit is offered on the workers that are not stalled.
    pub fn demands(&self) -> Vec<f64> {
        let mut demands = vec![0.0; self.sent_bytes.len()];
        for sender in &self.senders {
            let flows = (sender.flows as usize).min(1000 * self.cores.len());
            let is_served =
                |flow| self.cores[(sender.worker + flow) % self.cores.len()] != Core::Stalled;
            let served = (0..flows).filter(|&flow| is_served(flow)).count();
            demands[sender.circuit] += sender.bps * served as f64 / flows as f64;
        }
        demands
    }

    fn send(&mut self) {
        for (index, (sender, (credit, packets))) in
            (0_u32..).zip(self.senders.iter().zip(&mut self.progress))
        {
            *credit += sender.bps / 8.0 * STEP.as_secs_f64();
            while *credit >= f64::from(sender.frame_bytes) {
                let flow = *packets % sender.flows;
                (*credit, *packets) = (*credit - f64::from(sender.frame_bytes), *packets + 1);
                let worker = (sender.worker + flow as usize) % self.workers.len();
                let hash =
                    fastrand::Rng::with_seed(u64::from(index) << 32 | u64::from(flow)).u32(..);
                let ring = &mut self.workers[worker].ring;
                if ring.len() < RING {
                    ring.push_back(((sender.circuit, sender.port), hash, sender.frame_bytes));
                }
            }
        }
    }

    fn work(&mut self, worker: usize) {
        let (now, Worker { shaper, ring }) = (self.now, &mut self.workers[worker]);
        match self.cores[worker] {
            Core::Stalled => return,
            Core::Late(phase) if (now + phase).0 % 4_000_000 < 2_000_000 => return,
            _ => {}
        }
        let (roster, peaks, sent_bytes) =
            (self.placement.roster(), &mut self.peaks, &mut self.sent_bytes);
        let mut note = |circuit: usize, bytes: u16| {
            sent_bytes[circuit] += u64::from(bytes);
            let sites = roster.path(roster.circuits[circuit].parent);
            for place in sites.map(|site| roster.circuits.len() + site).chain([circuit]) {
                peaks[place].note(bytes, now);
            }
        };
        let is_due = |shaper: &TreeShaper<_>| shaper.next_departure().is_some_and(|it| it <= now);
        while !ring.is_empty() || is_due(shaper) {
            let mut slots = [0; _];
            let port = ring.front().map_or(0, |((_, port), ..)| *port);
            while self.burst.handles.len() < Burst::<Label>::CAPACITY
                && let Some(&(label, hash, bytes)) = ring.front().filter(|it| it.0.1 == port)
            {
                slots[self.burst.handles.len()] = self.placement.slot(Member::Circuit(label.0));
                self.burst.push(label, hash, bytes, 0);
                ring.pop_front();
            }
            let chosen = u64::MAX.unbounded_shr(64 - self.burst.handles.len() as u32);
            let mut arrivals = Arrivals::new(&slots, chosen, Direction::Down, &self.link);
            arrivals.port = port;
            shaper.enqueue(&mut self.burst, &arrivals, now, |_| None, |_, _| {});
            for ((circuit, _), &bytes) in self.burst.handles.drain(..).zip(&self.burst.lens) {
                note(circuit, bytes);
            }
            let leave = |held: aqm::Held<Label>, dropped: Option<_>| {
                if dropped.is_none() {
                    note(held.packet.handle.0, held.packet.len);
                }
            };
            shaper.dequeue(now, Burst::<Label>::CAPACITY, |_| {}, leave);
        }
    }
}

impl Peak {
    fn note(&mut self, bytes: u16, now: Nanos) {
        while let Some(&(then, old)) = self.recent.front()
            && then + PEAK_WINDOW <= now
        {
            self.recent.pop_front();
            self.bytes -= u64::from(old);
        }
        self.recent.push_back((now, bytes));
        self.bytes += u64::from(bytes);
        self.most_bytes = self.most_bytes.max(self.bytes);
    }
}
