//! The two ways in which a packet goes on without waiting.

use super::circuit::BURST_TOLERANCE_NS;
use super::clock::cost_ns;
use super::leases::{Charge, Leases};
use super::{CircuitId, SiteId, Tree};
use crate::link::FULL_FRAME;

/// Charges a packet, if its circuit has no backlog and there is room all the way up.
#[inline(always)]
pub(super) fn try_pass(
    leases: &mut Leases,
    tree: &Tree,
    id: CircuitId,
    charge: Charge,
    now: u64,
) -> bool {
    let circuit = tree.circuit(id);
    if !circuit.is_idle() || circuit.clock.get() > now + BURST_TOLERANCE_NS {
        return false;
    }
    let site = tree.site_of(id);
    let passes = if leases.is_congested(site) {
        try_pass_congested(leases, tree, (id, site), charge, now)
    } else {
        leases.try_charge(tree, site, charge, now)
    };
    if passes {
        charge_circuit(tree, id, charge.bytes, now);
    }
    passes
}

#[inline(never)]
fn try_pass_congested(
    leases: &mut Leases,
    tree: &Tree,
    (id, site): (CircuitId, SiteId),
    charge: Charge,
    now: u64,
) -> bool {
    let child = tree.circuit_at(id, site);
    if !child.schedule.is_congested(now) {
        return leases.try_charge(tree, site, charge, now);
    }
    let passes = child.may_pass(0, 0, now) && leases.try_charge(tree, site, charge, now);
    if passes {
        child.charge(child.band(now), charge.bytes, tree.is_contended());
    }
    passes
}

/// Charges a light packet, if that puts its circuit and its sites no more than a frame ahead.
pub(super) fn try_overdraft(
    leases: &mut Leases,
    tree: &Tree,
    id: CircuitId,
    charge: Charge,
    now: u64,
) -> bool {
    const OVERDRAFT: u32 = FULL_FRAME as u32;
    let (circuit, site) = (tree.circuit(id), tree.site_of(id));
    let child = Some(tree.circuit_at(id, site)).filter(|it| it.schedule.is_congested(now));
    let tolerance = BURST_TOLERANCE_NS + cost_ns(OVERDRAFT, circuit.prices.at_max.get());
    let passes = circuit.clock.get() <= now + tolerance
        && child.is_none_or(|child| child.may_pass(0, OVERDRAFT, now))
        && leases.room(tree, site, charge.bytes, OVERDRAFT, now).is_some();
    if passes {
        child.inspect(|child| child.charge(child.band(now), charge.bytes, tree.is_contended()));
        leases.charge(tree, site, charge, now);
        charge_circuit(tree, id, charge.bytes, now);
    }
    passes
}

#[inline(always)]
fn charge_circuit(tree: &Tree, id: CircuitId, bytes: u32, now: u64) {
    let circuit = tree.circuit(id);
    circuit.clock.charge(cost_ns(bytes, circuit.prices.at_max.get()), now, tree.is_contended());
    circuit.count_sent(1, bytes, tree.is_contended());
}
