//! Who is measured, on what, and against whom.

use anyhow::{Result, bail};
use aqm::DisciplineName;

use super::traffic::Traffic;

const MILLION: u32 = 1_000_000;
const SMALLEST: Traffic =
    Traffic { ipv6: false, flows: 10_000, frames: 10_000, frame_len: 60, routes: 0 };

#[derive(Clone, Copy, Debug)]
pub(super) enum Peer {
    /// `dpdk-testpmd` in `io` mode, which does no work: the limit of the rig.
    Testpmd,
    /// Routes, with no checksum check, queue, shaper or discipline.
    L3fwd,
    /// Routes, then goes through `rte_sched`.
    Sched,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Router {
    /// The `egress` table on the way out, less its rate.
    pub(super) egress: String,
    /// Whether to shape to half of what the case's first peer, an earlier case, took in.
    overloaded: bool,
    pub(super) two_workers: bool,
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
    /// The cases that its ratios are to.
    pub(super) against: Vec<&'static str>,
}

impl Case {
    fn new(name: &str, program: Program, traffic: Traffic, against: &[&'static str]) -> Self {
        Self { name: name.to_owned(), program, traffic, against: against.to_vec() }
    }

    /// The case whose load this one is shaped to half of.
    pub(super) fn overloads(&self) -> Option<&'static str> {
        matches!(self.program, Program::Fairway(Router { overloaded: true, .. }))
            .then(|| self.against[0])
    }
}

/// A discipline at its defaults, but for MAY, which is held to its paper's hardest case.
fn router(name: DisciplineName) -> Router {
    let hardest = "may = { list = 100000, h = 100, adapt = false, min_load = 0 }";
    Router { egress: format!("discipline = '{name}'\n{hardest}"), ..Router::default() }
}

fn all() -> Vec<Case> {
    use DisciplineName::{DropTail, Fair, May};
    let stock = |peer| Program::Peer { peer, same_pool: false };
    let pooled = |peer| Program::Peer { peer, same_pool: true };
    let fairway = |name| Program::Fairway(router(name));
    let overloaded = |name| Program::Fairway(Router { overloaded: true, ..router(name) });
    let short_queue = |name| {
        let egress = format!("limit = 256\n{}", router(name).egress);
        Program::Fairway(Router { egress, overloaded: true, two_workers: false })
    };
    let two_workers = Program::Fairway(Router { two_workers: true, ..router(Fair) });
    let ipv6 = Traffic { ipv6: true, frame_len: 66, ..SMALLEST };
    let large = Traffic { frame_len: 1000, ..SMALLEST };
    let long = Traffic { frames: MILLION, ..SMALLEST };
    let many = Traffic { flows: MILLION, ..long };
    let l3fwds = ["l3fwd", "l3fwd-pool"];

    let mut cases = vec![
        Case::new("testpmd", stock(Peer::Testpmd), SMALLEST, &["l3fwd"]),
        Case::new("testpmd-pool", pooled(Peer::Testpmd), SMALLEST, &l3fwds),
        Case::new("rte_sched", stock(Peer::Sched), SMALLEST, &["l3fwd"]),
        Case::new("rte_sched-pool", pooled(Peer::Sched), SMALLEST, &["l3fwd-pool"]),
        Case::new("l3fwd", stock(Peer::L3fwd), SMALLEST, &[]),
        Case::new("l3fwd-pool", pooled(Peer::L3fwd), SMALLEST, &["l3fwd"]),
        Case::new("droptail", fairway(DropTail), SMALLEST, &l3fwds),
        Case::new("may", fairway(May), SMALLEST, &l3fwds),
        Case::new("may-overload", overloaded(May), SMALLEST, &["may"]),
        Case::new("may-overload-256", short_queue(May), SMALLEST, &["may"]),
        Case::new(
            "fair",
            fairway(Fair),
            SMALLEST,
            &["l3fwd", "l3fwd-pool", "rte_sched", "rte_sched-pool"],
        ),
        Case::new("fair-overload", overloaded(Fair), SMALLEST, &["fair"]),
        Case::new("fair-overload-256", short_queue(Fair), SMALLEST, &["fair"]),
        Case::new("fair-2-workers", two_workers, SMALLEST, &["fair"]),
        Case::new("fair-1M-frames", fairway(Fair), long, &["fair"]),
        Case::new("fair-1M-flows", fairway(Fair), many, &["fair", "fair-1M-frames"]),
        Case::new(
            "fair-1M-routes",
            fairway(Fair),
            Traffic { routes: MILLION, ..many },
            &["fair", "fair-1M-frames"],
        ),
        Case::new("l3fwd-ipv6", stock(Peer::L3fwd), ipv6, &[]),
        Case::new("l3fwd-ipv6-pool", pooled(Peer::L3fwd), ipv6, &["l3fwd-ipv6"]),
        Case::new("fair-ipv6", fairway(Fair), ipv6, &["l3fwd-ipv6", "l3fwd-ipv6-pool"]),
        Case::new(
            "fair-ipv6-1M-routes",
            fairway(Fair),
            Traffic { routes: MILLION, flows: MILLION, frames: MILLION, ..ipv6 },
            &["fair-ipv6"],
        ),
        Case::new("l3fwd-1000B", stock(Peer::L3fwd), large, &[]),
        Case::new("may-1000B", fairway(May), large, &["l3fwd-1000B"]),
    ];
    let others = DisciplineName::ALL.iter().filter(|name| ![DropTail, May, Fair].contains(name));
    cases.extend(others.map(|&name| Case::new(name.as_str(), fairway(name), SMALLEST, &l3fwds)));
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
        named(case)
            || all.iter().any(|other| named(other) && other.against.contains(&case.name.as_str()))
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
            assert!(
                case.overloads()
                    .is_none_or(|name| position(&selected, name) < position(&selected, &case.name))
            );
        }
        assert!(select(&["faiir".to_owned()]).unwrap_err().to_string().contains("fair"));
    }
}
