//! Who is measured, on what, and against whom.

use anyhow::{Result, bail};
use aqm::DisciplineName::{self, DropTail, Fair, May};
use aqm::Rate;

use super::traffic::Traffic;

const MILLION: u32 = 1_000_000;
const SMALLEST: Traffic = Traffic {
    ipv6: false,
    tagged: false,
    queues: 1,
    flows: 10_000,
    frames: 10_000,
    frame_len: 60,
    routes: 0,
    hosts: 0,
    tcp: false,
};
const IPV6: Traffic = Traffic { ipv6: true, frame_len: 66, ..SMALLEST };
const TWO_QUEUES: Traffic = Traffic { queues: 2, ..SMALLEST };
const ISP: Traffic = Traffic { hosts: 100_000, flows: 100_000, frames: 100_000, ..SMALLEST };
/// MAY's paper's hardest case.
const HARDEST_MAY: &str = "may = { list = 100000, h = 100, adapt = false, min_load = 0 }";

/// `l3fwd` with Fairway's layout of buffers, on one core and on two.
pub(super) const LIKE_FOR_LIKE: [&str; 2] = ["l3fwd-pool", "l3fwd-2-cores"];

#[derive(Clone, Copy, Debug)]
pub(super) enum Peer {
    /// `dpdk-testpmd` in `io` mode, which does no work: the limit of the rig.
    Testpmd,
    /// Routes, with no checksum check, queue, shaper or discipline.
    L3fwd,
    /// Routes, then goes through `rte_sched`.
    Sched,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Shaping {
    /// Above what the cores can send, so that the shaper does its work and holds nothing back.
    #[default]
    Ample,
    /// A part of what the case's first peer, an earlier case, took in.
    Overloaded,
    Fixed(Rate),
}

#[derive(Clone, Debug, Default)]
pub(super) struct Router {
    /// The `egress` table on the way out, less its rate.
    pub(super) egress: String,
    pub(super) shaping: Shaping,
    pub(super) is_bridge: bool,
    /// Set for a second worker that has no receive queue of its own.
    pub(super) has_spare_worker: bool,
    /// Set if each of the traffic's hosts is a circuit.
    pub(super) circuits: Option<Circuits>,
    /// Whether TCP is measured, with ten pages of the dashboard open. `None` is the default, with none open.
    pub(super) is_watched: Option<bool>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Circuits {
    /// Whether half of them are at their limit.
    pub(super) is_limited: bool,
    pub(super) buffers: Option<usize>,
}

#[derive(Clone, Debug)]
pub(super) enum Program {
    /// `same_pool` gives it Fairway's layout of buffers in place of DPDK's.
    Peer {
        peer: Peer,
        same_pool: bool,
    },
    Fairway(Router),
}

#[derive(Clone, Debug)]
pub(super) struct Case {
    pub(super) name: String,
    pub(super) program: Program,
    pub(super) traffic: Traffic,
    /// The cases that its ratios are to, the likest first.
    pub(super) against: Vec<String>,
}

impl Case {
    fn new(name: &str, program: Program, traffic: Traffic, against: &[&str]) -> Self {
        let against = against.iter().map(|&name| name.to_owned()).collect();
        Self { name: name.to_owned(), program, traffic, against }
    }

    fn peer(name: &str, peer: Peer, traffic: Traffic, against: &[&str]) -> Self {
        let same_pool = name.ends_with("-pool") || traffic.queues > 1;
        Self::new(name, Program::Peer { peer, same_pool }, traffic, against)
    }

    pub(super) fn router(&self) -> Option<&Router> {
        if let Program::Fairway(router) = &self.program { Some(router) } else { None }
    }

    pub(super) fn shaping(&self) -> Shaping {
        self.router().map_or(Shaping::Ample, |router| router.shaping)
    }
}

/// A discipline's cases, at its defaults but for the `keys` of each.
struct Variants(DisciplineName);

impl Variants {
    fn case(&self, suffix: &str, router: Router, traffic: Traffic, against: &[&str]) -> Case {
        let Self(name) = self;
        let egress = format!("discipline = '{name}'\n{}", router.egress);
        let program = Program::Fairway(Router { egress, ..router });
        Case::new(&format!("{name}{suffix}"), program, traffic, against)
    }

    fn plain(&self, suffix: &str, traffic: Traffic, against: &[&str]) -> Case {
        self.case(suffix, Router::default(), traffic, against)
    }

    /// Those that are compared with its own plain case, or with nothing.
    fn under_load(&self) -> Vec<Case> {
        let own = self.0.as_str();
        let shaped =
            |shaping, keys: &str| Router { shaping, egress: keys.into(), ..Router::default() };
        let fixed = |mbit: u64| shaped(Shaping::Fixed(Rate(mbit * 1_000_000)), "");
        let spare_worker = Router { has_spare_worker: true, ..Router::default() };
        vec![
            self.case("-2-workers", spare_worker, SMALLEST, &[own]),
            self.case("-overload", shaped(Shaping::Overloaded, ""), SMALLEST, &[own]),
            self.case(
                "-overload-256",
                shaped(Shaping::Overloaded, "limit = 256"),
                SMALLEST,
                &[own],
            ),
            self.case("-10Gbit", fixed(10_000), SMALLEST, &[]),
            self.case("-2-cores-1Mbit", fixed(1), TWO_QUEUES, &[]),
            self.case("-2-cores-100Mbit", fixed(100), TWO_QUEUES, &[]),
            self.case("-2-cores-10Gbit", fixed(10_000), TWO_QUEUES, &[]),
        ]
    }
}

/// 100,000 circuits under three levels of sites, and the dashboard.
fn subscribers() -> Vec<Case> {
    let fair = Variants(Fair);
    let shaped = |circuits| Router { circuits: Some(circuits), ..Router::default() };
    let (free, limited) = (Circuits::default(), Circuits { is_limited: true, buffers: None });
    let deep = Circuits { buffers: Some(600_000), ..limited };
    let against = ["fair-hosts", "rte_sched-pipes-pool"];
    let tcp = |traffic| Traffic { tcp: true, frame_len: 74, ..traffic };
    let watched = |circuits, is_watched| Router {
        circuits,
        is_watched: Some(is_watched),
        ..Router::default()
    };
    vec![
        Case::peer(against[1], Peer::Sched, ISP, &[]),
        fair.plain("-hosts", ISP, &[]),
        fair.case("-circuits", shaped(free), ISP, &against),
        fair.case(
            "-circuits-2-cores",
            shaped(free),
            Traffic { queues: 2, ..ISP },
            &["fair-circuits"],
        ),
        fair.case("-circuits-limited", shaped(limited), ISP, &against),
        fair.case("-circuits-limited-deep", shaped(deep), ISP, &against),
        fair.case("-tcp", watched(None, false), tcp(SMALLEST), &[]),
        fair.case("-tcp-watched", watched(None, true), tcp(SMALLEST), &["fair-tcp"]),
        fair.case("-circuits-tcp", watched(Some(free), false), tcp(ISP), &[]),
        fair.case(
            "-circuits-tcp-watched",
            watched(Some(free), true),
            tcp(ISP),
            &["fair-circuits-tcp"],
        ),
    ]
}

/// Cases that are compared stand close together, since the machine's speed drifts.
fn all() -> Vec<Case> {
    let (fair, may) = (Variants(Fair), Variants(May));
    let keys = |keys: &str| Router { egress: keys.into(), ..Router::default() };
    let bridge = || Router { is_bridge: true, ..Router::default() };
    let large = Traffic { frame_len: 1000, ..SMALLEST };
    let tagged = Traffic { tagged: true, frame_len: 64, ..SMALLEST };
    let long = Traffic { frames: MILLION, ..SMALLEST };
    let many = Traffic { flows: MILLION, ..long };
    let ipv6_routes = Traffic { routes: MILLION, flows: MILLION, frames: MILLION, ..IPV6 };
    let [one_core, two_cores] = LIKE_FOR_LIKE;
    let (l3fwds, l3fwds_ipv6) = ([one_core, "l3fwd"], ["l3fwd-ipv6-pool", "l3fwd-ipv6"]);

    let mut cases = vec![
        Case::peer("testpmd", Peer::Testpmd, SMALLEST, &["l3fwd"]),
        Case::peer("testpmd-pool", Peer::Testpmd, SMALLEST, &l3fwds),
        Case::peer("rte_sched", Peer::Sched, SMALLEST, &["l3fwd"]),
        Case::peer("rte_sched-pool", Peer::Sched, SMALLEST, &[one_core]),
        Case::peer("l3fwd", Peer::L3fwd, SMALLEST, &[]),
        may.case("-h100", keys(HARDEST_MAY), SMALLEST, &l3fwds),
        Variants(DropTail).plain("", SMALLEST, &l3fwds),
        fair.plain("-vlan", tagged, &[one_core]),
        may.case("-bridge", bridge(), SMALLEST, &[one_core]),
        fair.case("-bridge", bridge(), SMALLEST, &[one_core]),
        Case::peer(one_core, Peer::L3fwd, SMALLEST, &["l3fwd"]),
        fair.plain("", SMALLEST, &[one_core, "l3fwd", "rte_sched-pool", "rte_sched"]),
        may.plain("", SMALLEST, &l3fwds),
        Case::peer(two_cores, Peer::L3fwd, TWO_QUEUES, &[one_core]),
        fair.plain("-2-cores", TWO_QUEUES, &["fair", two_cores, one_core]),
        may.plain("-2-cores", TWO_QUEUES, &["may", two_cores, one_core]),
    ];
    let pairs = fair.under_load().into_iter().zip(may.under_load());
    cases.extend(pairs.flat_map(<[Case; 2]>::from));
    cases.extend([
        fair.plain("-1M-frames", long, &["fair"]),
        fair.plain("-1M-flows", many, &["fair-1M-frames", "fair"]),
        fair.plain("-1M-routes", Traffic { routes: MILLION, ..many }, &["fair-1M-frames", "fair"]),
        Case::peer("l3fwd-ipv6", Peer::L3fwd, IPV6, &[]),
        may.plain("-ipv6", IPV6, &l3fwds_ipv6),
        Case::peer("l3fwd-ipv6-pool", Peer::L3fwd, IPV6, &["l3fwd-ipv6"]),
        fair.plain("-ipv6", IPV6, &l3fwds_ipv6),
        fair.plain("-ipv6-1M-routes", ipv6_routes, &["fair-ipv6"]),
        Case::peer("l3fwd-1000B", Peer::L3fwd, large, &[]),
        may.case("-1000B", keys(HARDEST_MAY), large, &["l3fwd-1000B"]),
    ]);
    cases.extend(subscribers());
    let others = DisciplineName::ALL.iter().filter(|name| ![DropTail, May, Fair].contains(name));
    cases.extend(others.map(|&name| Variants(name).plain("", SMALLEST, &l3fwds)));
    cases
}

pub(super) fn position(cases: &[Case], name: &str) -> Option<usize> {
    cases.iter().position(|case| case.name == name)
}

/// The cases called `names`, or all if there are none, with those that they are compared with.
pub(super) fn select(names: &[String]) -> Result<Vec<Case>> {
    let all = all();
    if let Some(unknown) = names.iter().find(|name| position(&all, name).is_none()) {
        let known: Vec<_> = all.iter().map(|case| case.name.as_str()).collect();
        bail!("there is no case \"{unknown}\"\ncure: {}", settings::suggest(unknown, &known));
    }
    let named = |case: &Case| names.is_empty() || names.contains(&case.name);
    let needed = |case: &&Case| {
        named(case) || all.iter().any(|other| named(other) && other.against.contains(&case.name))
    };
    Ok(all.iter().filter(needed).cloned().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_case_comes_after_those_that_set_its_load_and_brings_its_peers() {
        for case in all() {
            let selected = select(std::slice::from_ref(&case.name)).unwrap();
            assert_eq!(selected.len(), 1 + case.against.len(), "{}", case.name);
            if matches!(case.shaping(), Shaping::Overloaded) {
                assert!(position(&selected, &case.against[0]) < position(&selected, &case.name));
            }
        }
        assert!(select(&["faiir".to_owned()]).unwrap_err().to_string().contains("fair"));
    }
}
