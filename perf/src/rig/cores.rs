//! Who runs where.

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

/// Gives the router's worker the last core that we may use, and the hosts the rest, if any.
pub(crate) fn share_cores() -> Result<(usize, CpuSet)> {
    let mut cores = sched_getaffinity(Pid::from_raw(0))?;
    let allowed: Vec<_> = (0..CpuSet::count()).filter(|&id| cores.is_set(id) == Ok(true)).collect();
    let (&worker, others) = allowed.split_last().context("no core is available")?;
    if !others.is_empty() {
        cores.unset(worker)?;
    }
    Ok((worker, cores))
}
