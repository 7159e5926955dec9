//! A scenario's circuits and sites as classes of Linux's HTB.

use anyhow::Result;
use aqm::{Nanos, Plan, Rate};
use sim::Subscribers;

use super::Experiment;
use super::circuits::addresses;
use crate::rig::Namespace;

const FULL_FRAME: u64 = 1538;
/// The least that `tc` takes for a rate.
const MIN_HTB_RATE: Rate = Rate(8000);

/// The arguments of `ip` that join `lan` and `wan`.
pub(super) const BRIDGE: [&str; 3] =
    ["link add br0 up type bridge", "link set lan master br0", "link set wan master br0"];

/// Makes `router` a Linux bridge that shapes with HTB, with a FIFO of `queue` at its maximum for
/// each circuit.
pub(super) fn start(router: &Namespace, experiment: &Experiment, queue: Nanos) -> Result<()> {
    BRIDGE.iter().try_for_each(|arguments| router.ip(arguments).map(drop))?;
    let fifo =
        |max: Rate| format!("bfifo limit {}", (max.bytes_in(queue) as u64).max(4 * FULL_FRAME));
    let tc = |arguments: &String| router.run_tool("tc", "iproute2", arguments).map(drop);
    commands(experiment, fifo).iter().try_for_each(tc)
}

/// The arguments of each `tc` that shapes the tree on `wan`. `leaf` gives the qdisc for a circuit's maximum.
///
/// HTB shares what the minimums leave by quantum, so each is in proportion to its maximum. It takes
/// its minimums as given, so those that do not fit are scaled down here.
pub(super) fn commands(
    Experiment { scenario, link, .. }: &Experiment,
    leaf: impl Fn(Rate) -> String,
) -> Vec<String> {
    let Some(all @ Subscribers { roster, direction, .. }) = &scenario.subscribers else {
        return Vec::new();
    };
    // Class 1 is the port's. The sites follow, and then the circuits.
    let (way, first_circuit) = (*direction as usize, roster.sites.len() + 2);
    let class_of = |parent| roster.shaper_of(parent).map_or(1, |site| site + 2);
    let sites = roster.sites.iter().zip(roster.site_plans([link.rate(); 2])).zip(2..);
    let sites = sites
        .filter(|((site, _), _)| !site.is_virtual)
        .map(|((site, plans), class)| (class, class_of(site.parent), plans[way]));
    let circuits = roster
        .circuits
        .iter()
        .zip(first_circuit..)
        .map(|(own, class)| (class, class_of(own.parent), own.plans[way]));
    let classes: Vec<(usize, usize, Plan)> = sites.chain(circuits).collect();

    let (overhead, mpu) = (link.charge(1000).saturating_sub(1000), link.charge(0));
    let add = |class: usize, parent: String, min: Rate, max: Rate, quantum: u64| {
        let (min, burst) =
            (min.max(MIN_HTB_RATE).0, max.bytes_in(Nanos::from_millis(1)) as u64 + FULL_FRAME);
        format!(
            "class add dev wan parent 1:{parent} classid 1:{class:x} htb rate {min} ceil {} cburst {burst} \
             quantum {quantum} overhead {overhead} mpu {mpu}",
            max.0
        )
    };
    let mut commands = vec![
        "qdisc add dev wan root handle 1: htb".into(),
        add(1, String::new(), link.rate(), link.rate(), FULL_FRAME),
    ];
    let slowest = classes.iter().map(|(.., plan)| plan.max.0).min().unwrap_or(1);
    for &(class, parent, plan) in &classes {
        let room =
            classes.iter().find(|other| other.0 == parent).map_or(link.rate(), |other| other.2.max);
        let promised: u64 =
            classes.iter().filter(|other| other.1 == parent).map(|other| other.2.min.0).sum();
        let min = Rate((plan.min.0 as f64 * (room.0 as f64 / promised as f64).min(1.0)) as u64);
        commands.push(add(
            class,
            format!("{parent:x}"),
            min,
            plan.max,
            FULL_FRAME * plan.max.0 / slowest,
        ));
        if class >= first_circuit {
            commands.push(format!("qdisc add dev wan parent 1:{class:x} {}", leaf(plan.max)));
        }
    }
    let end = ["dst", "src"][way];
    commands.extend(addresses(scenario, all).into_iter().map(|(circuit, address)| {
        let class = first_circuit + circuit;
        format!("filter add dev wan parent 1: protocol ip prio 1 u32 match ip {end} {address}/32 flowid 1:{class:x}")
    }));
    commands
}
