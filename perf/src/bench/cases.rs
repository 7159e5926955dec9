//! Who is measured, on what, and against whom.

use anyhow::{Result, bail};
use aqm::DisciplineName::{self, DropTail, Fair, May};
use aqm::Rate;

use super::evening;
use super::traffic::{Pattern, Traffic};
use super::veths::Contender;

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
    pattern: Pattern::PerQueue,
};
const IPV6: Traffic = Traffic { ipv6: true, frame_len: 66, ..SMALLEST };
const TWO_QUEUES: Traffic = Traffic { queues: 2, ..SMALLEST };
const ISP: Traffic = Traffic { hosts: 100_000, flows: 100_000, frames: 100_000, ..SMALLEST };
pub(super) const SMALL_ISP: Traffic = Traffic { hosts: 10_000, ..SMALLEST };
const FIVE_FLOWS_EACH: Traffic = Traffic { hosts: 2000, pattern: Pattern::Dealt, ..SMALLEST };
const FLOOD: Traffic = Traffic { hosts: 1, pattern: Pattern::Dealt, ..SMALLEST };
pub(super) const EVENING: Traffic = Traffic {
    hosts: 50_000,
    flows: 50_000 * evening::FLOWS_PER_CIRCUIT,
    frame_len: evening::MEAN_FRAME,
    tcp: true,
    pattern: Pattern::Evening,
    ..SMALLEST
};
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
    /// A little under what the case itself takes in, which is found as it runs.
    Peak,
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

/// Which circuits are offered more than their plans.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Limited {
    #[default]
    None,
    Half,
    /// Each has this plan.
    All(Rate),
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Circuits {
    pub(super) limited: Limited,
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

    pub(super) fn circuits(&self) -> Option<Circuits> {
        self.router()?.circuits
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

    /// `router` on one core and on two, each beside the same run with no subscribers.
    fn with_subscribers(&self, suffix: &str, router: &Router, traffic: Traffic) -> [Case; 4] {
        let bare = Router { circuits: None, shaping: Shaping::Ample, ..router.clone() };
        let (name, two_queues) = (format!("{}{suffix}", self.0), Traffic { queues: 2, ..traffic });
        let [hosts, two_hosts] = ["-hosts", "-hosts-2-cores"].map(|end| format!("{name}{end}"));
        [
            self.case(&format!("{suffix}-hosts"), bare.clone(), traffic, &[]),
            self.case(suffix, router.clone(), traffic, &[&hosts]),
            self.case(
                &format!("{suffix}-2-cores"),
                router.clone(),
                two_queues,
                &[&name, &two_hosts],
            ),
            self.case(&format!("{suffix}-hosts-2-cores"), bare, two_queues, &[&hosts]),
        ]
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
            self.case("-10Gbit", fixed(10_000), SMALLEST, &[own]),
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
    let (free, limited) = (Circuits::default(), Circuits { limited: Limited::Half, buffers: None });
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
            &["fair-circuits", "fair-hosts-2-cores"],
        ),
        fair.plain("-hosts-2-cores", Traffic { queues: 2, ..ISP }, &["fair-hosts"]),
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

/// Circuits that hold packets back: all at their limit, one under a flood, and the evening peak.
fn busy_subscribers() -> impl Iterator<Item = Case> {
    let with = |limited| Router {
        circuits: Some(Circuits { limited, buffers: None }),
        ..Router::default()
    };
    let peak = Router { shaping: Shaping::Peak, is_bridge: true, ..with(Limited::None) };
    [
        ("-limited", with(Limited::All(Rate(700_000))), FIVE_FLOWS_EACH),
        ("-flood", with(Limited::All(Rate(100_000_000))), FLOOD),
        ("-evening", peak, EVENING),
    ]
    .into_iter()
    .flat_map(|(suffix, router, traffic)| Variants(Fair).with_subscribers(suffix, &router, traffic))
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
    cases.extend(busy_subscribers());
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
    let known = all.iter().map(|case| case.name.as_str());
    let known: Vec<_> = known.chain(Contender::ALL.map(Contender::name)).collect();
    if let Some(unknown) = names.iter().find(|name| !known.contains(&name.as_str())) {
        bail!("there is no case \"{unknown}\"\ncure: {}", settings::suggest(unknown, &known));
    }
    let named = |case: &Case| names.is_empty() || names.contains(&case.name);
    let needed = |case: &&Case| {
        named(case) || all.iter().any(|other| named(other) && other.against.contains(&case.name))
    };
    let sets_load = |case: &Case| {
        let is_loaded =
            |other: &&Case| matches!(other.shaping(), Shaping::Overloaded | Shaping::Peak);
        all.iter().filter(needed).filter(is_loaded).any(|other| other.against[0] == case.name)
    };
    Ok(all.iter().filter(|case| needed(case) || sets_load(case)).cloned().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_case_comes_after_those_that_set_its_load_and_brings_its_peers() {
        for case in all() {
            let selected = select(std::slice::from_ref(&case.name)).unwrap();
            assert!(case.against.iter().all(|peer| position(&selected, peer).is_some()));
            let mut expected = 1 + case.against.len();
            for (at, own) in selected.iter().enumerate() {
                if matches!(own.shaping(), Shaping::Overloaded | Shaping::Peak) {
                    assert!(position(&selected, &own.against[0]).unwrap() < at, "{}", own.name);
                    expected += usize::from(!case.against.contains(&own.against[0]));
                }
            }
            assert_eq!(selected.len(), expected, "{}", case.name);
        }
        assert!(select(&["faiir".to_owned()]).unwrap_err().to_string().contains("fair"));
    }
}
