//! What each circuit is due, by the sharing rule alone. Simulations and the lab are judged by it.

use aqm::{Direction, Plan, Rate};

use crate::{Member, Roster};

/// What a plan gives at a `level`. Up to 1 that scales its minimum, and from there it adds in
/// proportion to its maximum.
fn rate_at(plan: Plan, level: f64) -> f64 {
    let (min, max) = (plan.min.0 as f64, plan.max.0 as f64);
    let (least, excess) = (max / f64::from(Plan::LEAST_SHARE), max * (level - 1.0).max(0.0));
    // The least share is a floor, where a minimum is a base.
    if min > least { min * level.min(1.0) + excess } else { excess.max(least * level.min(1.0)) }
}

/// Shares `capacity` among children, each with a plan and a demand within its maximum.
fn divide(capacity: f64, children: &[(Plan, f64)]) -> Vec<f64> {
    let rates =
        |level| children.iter().map(move |&(plan, demand)| demand.min(rate_at(plan, level)));
    let (mut low, mut high) = (0.0_f64, 2.0);
    for _ in 0..48 {
        let middle = low.midpoint(high);
        *if rates(middle).sum::<f64>() > capacity { &mut high } else { &mut low } = middle;
    }
    rates(high).collect()
}

impl Roster {
    /// Each circuit's bits a second, if they ask for these `demands` of a port with this `rate`.
    pub fn dues(&self, direction: Direction, rate: Rate, demands: &[f64]) -> Vec<f64> {
        let way = direction as usize;
        let site_plans = self.capped(&self.site_plans([rate; 2]), [rate; 2]);
        let place = |parent| self.shaper_of(parent).map_or(0, |site| site + 1);
        // The port, and then each site.
        let mut families = vec![(Vec::new(), Vec::new()); self.sites.len() + 1];
        let join = |family: &mut (Vec<_>, Vec<_>), member, plan: Plan, demand: f64| {
            family.0.push(member);
            family.1.push((plan, demand.min(plan.max.0 as f64)));
        };
        for (index, circuit) in self.circuits.iter().enumerate() {
            let family = &mut families[place(circuit.parent)];
            let above = self.shaper_of(circuit.parent).map_or(rate, |at| site_plans[at][way].max);
            join(family, Member::Circuit(index), circuit.plans[way].capped(above), demands[index]);
        }
        for (index, site) in self.sites.iter().enumerate().rev().filter(|it| !it.1.is_virtual) {
            let demand = families[index + 1].1.iter().map(|(_, demand)| demand).sum();
            let family = &mut families[place(site.parent)];
            join(family, Member::Site(index), site_plans[index][way], demand);
        }
        let (mut capacities, mut dues) = (vec![rate.0 as f64; families.len()], demands.to_vec());
        for (index, (members, claims)) in families.iter().enumerate() {
            for (member, due) in members.iter().zip(divide(capacities[index], claims)) {
                match *member {
                    Member::Circuit(circuit) => dues[circuit] = due,
                    Member::Site(site) => capacities[site + 1] = due,
                }
            }
        }
        dues
    }
}
