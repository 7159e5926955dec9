//! Who is measured, on what.

use anyhow::{Result, bail};

use super::traffic::Traffic;

/// Above what one core can send, so that the shaper works and does not hold anything back.
const AMPLE_RATE: &str = "400Gbit";
const MAY_AT_ITS_HARDEST: &str =
    "discipline = 'may'\nmay = { list = 100000, h = 100, adapt = false, min_load = 0 }";

#[derive(Clone, Debug)]
pub(super) enum Program {
    /// `dpdk-testpmd` in `io` mode, which does no work: the limit of the rig.
    Testpmd,
    /// Routes, with no checksum check, queue, shaper or discipline.
    L3fwd,
    /// `fairway run`, with this `egress` table on the way out.
    Fairway(String),
}

#[derive(Clone, Debug)]
pub(super) struct Case {
    pub(super) name: String,
    pub(super) program: Program,
    pub(super) traffic: Traffic,
    /// The case that its ratio is to.
    pub(super) against: &'static str,
}

fn all() -> Vec<Case> {
    let case = |name: &str, program, traffic, against| Case {
        name: name.to_owned(),
        program,
        traffic,
        against,
    };
    let fairway =
        |egress: &str| Program::Fairway(format!("rate = '{AMPLE_RATE}'\nlimit = 16384\n{egress}"));
    let small = Traffic { flows: 10_000, frame_len: 60 };
    let large = Traffic { frame_len: 1000, ..small };
    vec![
        case("testpmd", Program::Testpmd, small, "l3fwd"),
        case("l3fwd", Program::L3fwd, small, "l3fwd"),
        case("droptail", fairway("discipline = 'droptail'"), small, "l3fwd"),
        case("may", fairway(MAY_AT_ITS_HARDEST), small, "l3fwd"),
        case("l3fwd-1000B", Program::L3fwd, large, "l3fwd-1000B"),
        case("may-1000B", fairway(MAY_AT_ITS_HARDEST), large, "l3fwd-1000B"),
    ]
}

/// The cases called `names`, or all if there are none, with those that they are compared with.
pub(super) fn select(names: &[String]) -> Result<Vec<Case>> {
    let all = all();
    if let Some(unknown) = names.iter().find(|&name| all.iter().all(|case| &case.name != name)) {
        let known: Vec<_> = all.iter().map(|case| case.name.as_str()).collect();
        bail!("there is no case \"{unknown}\"\ncure: choose among {}", known.join(", "));
    }
    let named = |case: &Case| names.is_empty() || names.contains(&case.name);
    let needed = |case: &&Case| {
        named(case) || all.iter().any(|other| named(other) && other.against == case.name)
    };
    Ok(all.iter().filter(needed).cloned().collect())
}
