//! Holds what circuits and sites sent against their plans. The simulator and the lab both feed it.

use std::collections::VecDeque;
use std::ops::Range;

use aqm::Nanos;
use serde::Serialize;
use subscribers::Roster;

use crate::Scenario;

const WINDOW: Nanos = Nanos::from_millis(100);
/// Two full frames, which a peak may have beside its rate.
const ALLOWANCE: u64 = 2 * 1538;

/// One circuit's or one site's results. Rates are as the shaper charges them.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PlanOutcome {
    /// Its ID.
    pub id: String,
    /// Its name.
    pub name: String,
    /// Its maximum.
    pub max_bps: u64,
    /// What the sharing rule gives its flows.
    pub due_bps: f64,
    /// What it sent.
    pub bps: f64,
    /// The second over the first.
    pub of_due: Option<f64>,
    /// The most that it sent in any 100 ms, the warm-up included, less two frames, over its maximum.
    pub peak: f64,
    /// Its packets' mean time in queues.
    pub delay_mean_ms: f64,
}

#[derive(Clone, Default)]
struct Account {
    bytes: u64,
    packets: u64,
    waited: Nanos,
    /// The last 100 ms, and their sum.
    recent: VecDeque<(Nanos, u16)>,
    recent_bytes: u64,
    peak_bytes: u64,
}

/// Counts packets as they leave the first link.
pub struct PlanMeter {
    roster: std::sync::Arc<Roster>,
    circuit_of: Vec<Option<usize>>,
    measured: Range<Nanos>,
    /// The circuits, and then the sites.
    accounts: Vec<Account>,
}

impl PlanMeter {
    /// Without subscribers it counts nothing.
    pub fn new(scenario: &Scenario) -> Self {
        let roster =
            scenario.subscribers.as_ref().map(|all| all.roster.clone()).unwrap_or_default();
        Self {
            accounts: vec![Account::default(); roster.circuits.len() + roster.sites.len()],
            circuit_of: scenario.flows.iter().map(|flow| flow.circuit).collect(),
            measured: scenario.warm_up..scenario.duration,
            roster,
        }
    }

    /// Notes a packet of the flow at this index.
    pub fn note(&mut self, flow: usize, charge: u16, time: Nanos, waited: Nanos) {
        for place in places(&self.roster, self.circuit_of[flow]) {
            let account = &mut self.accounts[place];
            while let Some(&(then, bytes)) = account.recent.front()
                && then + WINDOW <= time
            {
                account.recent.pop_front();
                account.recent_bytes -= u64::from(bytes);
            }
            account.recent.push_back((time, charge));
            account.recent_bytes += u64::from(charge);
            account.peak_bytes = account.peak_bytes.max(account.recent_bytes);
            if self.measured.contains(&time) {
                account.bytes += u64::from(charge);
                account.packets += 1;
                account.waited += waited;
            }
        }
    }

    /// The circuits, and the sites.
    pub fn outcomes(&self, scenario: &Scenario) -> [Vec<PlanOutcome>; 2] {
        let Some(subscribers) = &scenario.subscribers else { return Default::default() };
        let (roster, link) = (&self.roster, &scenario.links[0]);
        let mut dues = vec![0.0; self.accounts.len()];
        let shares = crate::max_min(scenario, self.measured.start, self.measured.end);
        for (flow, share) in scenario.flows.iter().zip(shares) {
            let charged = share * f64::from(link.charge(flow.size)) / f64::from(flow.size);
            places(roster, flow.circuit).for_each(|place| dues[place] += charged);
        }
        let site_plans = roster.site_plans([link.rate; 2]);
        let circuits = roster.circuits.iter().map(|it| (&it.id, &it.name, &it.plans));
        let sites =
            roster.sites.iter().zip(&site_plans).map(|(it, plans)| (&it.id, &it.name, plans));
        let seconds = (self.measured.end - self.measured.start).as_secs_f64();
        let members = circuits.chain(sites).zip(&self.accounts).zip(dues);
        let outcomes = members.map(|(((id, name, plans), account), due_bps)| {
            let max = plans[subscribers.direction as usize].max;
            let bps = account.bytes as f64 * 8.0 / seconds;
            PlanOutcome {
                id: id.to_string(),
                name: name.to_string(),
                max_bps: max.0,
                due_bps,
                bps,
                of_due: (due_bps > 0.0).then(|| bps / due_bps),
                peak: account.peak_bytes.saturating_sub(ALLOWANCE) as f64 / max.bytes_in(WINDOW),
                delay_mean_ms: account.waited.as_secs_f64() * 1e3 / account.packets.max(1) as f64,
            }
        });
        let mut circuits: Vec<_> = outcomes.collect();
        let sites = circuits.split_off(roster.circuits.len());
        [circuits, sites]
    }
}

/// The accounts that a circuit's packets count in.
fn places(roster: &Roster, circuit: Option<usize>) -> impl Iterator<Item = usize> {
    let sites = roster.path(circuit.and_then(|circuit| roster.circuits[circuit].parent));
    circuit.into_iter().chain(sites.map(|site| roster.circuits.len() + site))
}
