//! Draws a tree, its traffic and its workers, disturbs them, and holds each circuit to its due.

use aqm::{Direction, Nanos, Plan, Rate};
use fastrand::Rng;
use subscribers::{Member, Roster};

use crate::rig::{Core, Rig, Sender, plan, roster};

const DISTURBANCES_PER_TREE: u64 = 10;
const SETTLE_MS: u64 = 500;
const MEASURE_MS: u64 = 1000;
const SLICES: u64 = 10;
/// The part of a port's rate that its circuits share.
const ROOT_SHARE: f64 = 0.997;
const TOLERANCE: f64 = 0.05;
/// Packets are whole, so any count can be off by a frame at either end.
const ALLOWANCE_BPS: f64 = 2.0 * 1538.0 * 8e3 / MEASURE_MS as f64;
/// What a large circuit leaves for a moment goes to its siblings, and is much to a small one. So one
/// check in so many may find a circuit further off, by no more than this part of all traffic.
const CHECKS_PER_SMALL_MISS: u64 = 100;
const SMALL_MISS: f64 = 0.01;

struct World {
    rig: Rig,
    random: Rng,
    /// About the port's first rate. Traffic stays near it, whatever the plans become.
    scale_bps: f64,
}

/// A number whose logarithm is uniform.
fn between(random: &mut Rng, low: f64, high: f64) -> f64 {
    low * (high / low).powf(random.f64())
}

/// Any rate that a file may have, half the time, and otherwise one that matters at this scale.
fn any_rate(random: &mut Rng, scale_bps: f64) -> u64 {
    let (least, most) = (Roster::RATES.start().0 as f64, Roster::RATES.end().0 as f64);
    let (low, high) =
        if random.bool() { (least, most) } else { (scale_bps / 50.0, 2.0 * scale_bps) };
    between(random, low, high) as u64
}

fn with_minimum(random: &mut Rng, max_bps: u64) -> [Plan; 2] {
    let part = if random.bool() { 0.0 } else { between(random, 0.01, 1.2) };
    plan((max_bps as f64 * part) as u64, max_bps)
}

/// The port, or one of the first so many sites.
fn parent(random: &mut Rng, sites: usize) -> Option<usize> {
    random.usize(..=sites).checked_sub(1)
}

impl World {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let scale_bps = between(&mut random, 10e6, 400e6);
        let (sites, circuits) = (random.usize(..8), between(&mut random, 2.0, 60.0) as usize);
        let mut member = |parents, least: f64| {
            let max_bps = between(&mut random, least * scale_bps, 1.5 * scale_bps) as u64;
            (parent(&mut random, parents), with_minimum(&mut random, max_bps))
        };
        let all_sites: Vec<_> = (0..sites).map(|index| member(index, 0.1)).collect();
        let all_circuits: Vec<_> = (0..circuits).map(|_| member(sites, 0.02)).collect();
        let workers = between(&mut random, 1.0, 17.0) as usize;
        let rig = Rig::new(roster(&all_sites, &all_circuits), &[scale_bps as u64], workers);
        let mut world = Self { rig, random, scale_bps };
        (0..circuits).for_each(|circuit| world.draw_traffic(circuit));
        world
    }

    fn draw_traffic(&mut self, circuit: usize) {
        let Self { rig, random, scale_bps } = self;
        rig.senders.retain(|sender| sender.circuit != circuit);
        let mean_bps = *scale_bps / (rig.placement.roster().circuits.len() as f64).sqrt();
        for _ in 0..random.usize(..3) {
            let bps = between(random, 0.02, 2.0) * mean_bps;
            // Small frames at the higher rates would only slow the test.
            let frame_bytes = random.u16((bps / 8.0 / 5000.0).clamp(84.0, 1538.0) as u16..=1538);
            let (flows, worker) = (between(random, 1.0, 12.0) as u32, random.usize(..16));
            rig.senders.push(Sender { frame_bytes, flows, worker, ..Sender::new(circuit, bps) });
        }
    }

    fn set_rate(&mut self, member: Option<Member>, plans: [Plan; 2]) {
        match member {
            Some(member) => self.rig.placement.set(member, plans),
            None => self.rig.set_ports(&[plans[0].max.0]),
        }
    }

    fn rate_of(&self, member: Option<Member>) -> [Plan; 2] {
        let roster = self.rig.placement.roster();
        match member {
            Some(Member::Circuit(index)) => roster.circuits[index].plans,
            Some(Member::Site(index)) => roster.sites[index].plans,
            None => plan(0, self.rig.placement.port_rates()[0].0),
        }
    }

    /// Makes one change, and says what it was.
    fn disturb(&mut self) -> Result<String, String> {
        let random = &mut self.random.fork();
        let roster = self.rig.placement.roster();
        let (sites, circuits) = (roster.sites.len(), roster.circuits.len());
        let (circuit, worker) = (random.usize(..circuits), random.usize(..self.rig.cores.len()));
        let member = match random.u32(..3) {
            0 => Some(Member::Circuit(circuit)),
            _ => parent(random, sites).map(Member::Site),
        };
        let max_bps = any_rate(random, self.scale_bps);
        let (plans, millis) = (with_minimum(random, max_bps), between(random, 1.0, 1500.0) as u64);
        Ok(match random.u32(..11) {
            0..3 => {
                self.set_rate(member, plans);
                format!("{member:?} set to {:?}", plans[0])
            }
            3 => {
                let before = self.rate_of(member);
                self.set_rate(member, plans);
                self.rig.try_run(millis)?;
                self.set_rate(member, before);
                format!("{member:?} at {:?} for {millis} ms", plans[0])
            }
            4 => {
                let site = parent(random, sites);
                self.rig.edit(|roster| roster.circuits[circuit].parent = site);
                format!("circuit {circuit} moved to {site:?}")
            }
            5 if sites > 0 => {
                let site = random.usize(..sites);
                let above = parent(random, site);
                self.rig.edit(|roster| roster.sites[site].parent = above);
                format!("site {site} moved to {above:?}")
            }
            6 => {
                let cores = self.rig.cores.clone();
                let is_outage = random.bool();
                self.rig.cores[if is_outage { 0..cores.len() } else { worker..worker + 1 }]
                    .fill(Core::Stalled);
                self.rig.try_run(millis)?;
                self.rig.cores = cores;
                format!("{} for {millis} ms", if is_outage { "an outage" } else { "a stall" })
            }
            7 => {
                let late = Core::Late(Nanos(random.u64(..4_000_000)));
                let core = [Core::Running, late, late, Core::Stalled][random.usize(..4)];
                self.rig.cores[worker] = core;
                format!("worker {worker} is {core:?}")
            }
            8 => {
                let bps = between(random, 0.5, 4.0) * self.scale_bps;
                let frame_bytes = (bps / 8.0 / 40e3).clamp(84.0, 1538.0) as u16;
                let flows = [100, 10_000, u32::MAX][random.usize(..3)];
                self.rig.senders.retain(|sender| sender.flows < 100);
                self.rig.senders.push(Sender { frame_bytes, flows, ..Sender::new(circuit, bps) });
                format!("a flood of {flows} flows at circuit {circuit}")
            }
            _ => {
                let part = random.f64();
                (0..circuits).filter(|_| random.f64() < part).for_each(|it| self.draw_traffic(it));
                "new traffic".into()
            }
        })
    }

    /// Fails on a fault, and otherwise describes the first small miss, if there is one.
    fn check(&mut self) -> Result<Option<String>, String> {
        self.rig.try_run(SETTLE_MS)?;
        let slices = self.rig.try_run_in_slices(MEASURE_MS, SLICES)?;
        let (rates, offered) = (mean(&slices), self.rig.demands());
        let placement = &self.rig.placement;
        let rate = Rate((placement.port_rates()[0].0 as f64 * ROOT_SHARE) as u64);
        let dues_in = |slice: usize| {
            let from_here = mean(&slices[slice..]);
            // One that sends more than it is offered still has an old backlog, until that runs out.
            let demand = |it: usize| match rates[it] > 1.01 * offered[it] + ALLOWANCE_BPS {
                true => slices[slice][it].max(from_here[it]),
                false => offered[it],
            };
            let demands: Vec<_> = (0..rates.len()).map(demand).collect();
            placement.roster().dues(Direction::Down, rate, &demands)
        };
        let dues = mean(&(0..slices.len()).map(dues_in).collect::<Vec<_>>());
        let first_off_by = |allowance_bps: f64| {
            let is_off =
                |&it: &usize| (rates[it] - dues[it]).abs() > TOLERANCE * dues[it] + allowance_bps;
            let it = (0..rates.len()).find(is_off)?;
            Some(format!("circuit {it} has {:.0} bit/s of {:.0}", rates[it], dues[it]))
        };
        match first_off_by(ALLOWANCE_BPS + SMALL_MISS * dues.iter().sum::<f64>()) {
            Some(fault) => Err(fault),
            None => Ok(first_off_by(ALLOWANCE_BPS)),
        }
    }
}

/// Each circuit's mean over all `slices`.
fn mean(slices: &[Vec<f64>]) -> Vec<f64> {
    let of = |it: usize| slices.iter().map(|slice| slice[it]).sum::<f64>() / slices.len() as f64;
    (0..slices[0].len()).map(of).collect()
}

fn from_environment(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect("it is a number"))
}

/// `make fuzz` gives the seed and the number of cases, as it does to the property tests.
#[test]
fn fuzz_every_circuit_has_its_due_soon_after_any_disturbance() {
    let first = from_environment("PROPTEST_RNG_SEED").unwrap_or(0) << 16;
    let disturbances = from_environment("PROPTEST_CASES").map_or(400, |cases| cases / 2);
    let (mut faults, mut small_misses) = (Vec::new(), Vec::new());
    for seed in first..first + disturbances / DISTURBANCES_PER_TREE {
        let mut world = World::new(seed);
        let mut cause = Ok("the start".to_owned());
        for step in 0..=DISTURBANCES_PER_TREE {
            let (change, workers) = (cause.clone().unwrap_or_default(), world.rig.cores.len());
            let place = format!("seed {seed}, step {step}, {workers} workers, after {change}");
            match cause.and_then(|_| world.check()) {
                Ok(miss) => small_misses.extend(miss.map(|miss| format!("{place}: {miss}"))),
                Err(fault) => faults.push(format!("{place}: {fault}")),
            }
            cause = world.disturb();
        }
    }
    println!("{} small misses in {disturbances}:\n{}", small_misses.len(), small_misses.join("\n"));
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
    assert!(small_misses.len() as u64 <= disturbances.div_ceil(CHECKS_PER_SMALL_MISS));
}
