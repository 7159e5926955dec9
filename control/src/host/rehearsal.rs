//! Tries the steps of a start that no reading of `/sys` can foretell, and leaves nothing behind.

use std::fs::File;
use std::io;
use std::path::Path;

use core_affinity::CoreId;
use dataplane::{Error, Interface, Plan};
use nix::mount::{MsFlags, mount};
use nix::net::if_::if_nametoindex;
use nix::sched::{CloneFlags, unshare};

use super::Finding;
use super::Severity::Fault;
use super::privileges::Capability;
use crate::config::RouterConfig;
use crate::linux::{Namespace, on_own_thread};
use crate::machine::Machine;
use crate::socket::Claim;
use crate::{dashboard, http};

const TWINS: &str = "a routed port's Linux twin";

/// The faults of all that a router takes besides its devices.
pub(super) fn faults(machine: &Machine, config: &RouterConfig, plan: &Plan) -> Vec<Finding> {
    let socket = Claim::check(&config.socket).err();
    let metrics = config.metrics.and_then(|address| http::bind("metrics", address).err());
    let dashboard = config.dashboard.as_ref().and_then(|own| dashboard::bind(own).err());
    let cores = plan.workers.iter().filter_map(|&core| forbidden_core(core));
    let mut faults: Vec<_> = socket
        .into_iter()
        .chain(metrics)
        .chain(dashboard)
        .map(Finding::from)
        .chain(cores)
        .collect();
    if plan.has_twins {
        faults.extend(machine.twins_fault(&config.linux.namespace, plan));
    }
    faults
}

fn forbidden_core(core: usize) -> Option<Finding> {
    (!on_own_thread(|| core_affinity::set_for_current(CoreId { id: core }))).then(|| {
        Fault.finding(
            format!("core {core} is outside this process's cpuset"),
            "name a core from `Cpus_allowed_list` in /proc/self/status in `workers`",
        )
    })
}

impl Machine {
    fn twins_fault(&self, namespace: &str, plan: &Plan) -> Option<Finding> {
        self.require(&[Capability::SYS_ADMIN, Capability::NET_ADMIN], TWINS)
            .or_else(|| self.require_taps(TWINS))
            .or_else(|| {
                Some(Fault.finding(
                    format!(
                        "cannot set up a network namespace: {}",
                        on_own_thread(try_namespace).err()?
                    ),
                    "in a container, run with --privileged; or set enabled = false under [linux]",
                ))
            })
            .or_else(|| check_existing(namespace, plan).err().map(Finding::from))
    }
}

/// A container's filters can forbid each of these to a process that has the capabilities.
fn try_namespace() -> io::Result<()> {
    let nothing = None::<&str>;
    unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS)?;
    mount(nothing, "/proc", nothing, MsFlags::MS_PRIVATE, nothing)?;
    File::options().write(true).open("/proc/sys/net/ipv4/ip_forward").map(drop)
}

fn check_existing(namespace: &str, plan: &Plan) -> Result<(), Error> {
    let Some(existing) = Namespace::existing(namespace)? else { return Ok(()) };
    let mut twins = Interface::all(&plan.ports).into_iter().filter(|interface| interface.is_routed);
    match existing.enter(|| twins.find(|twin| if_nametoindex(Path::new(&twin.name)).is_ok())) {
        Ok(Some(Interface { name, .. })) => Err(Error::new(
            format!("the namespace \"{namespace}\" already has an interface \"{name}\""),
            "stop the router that is using it, or set another `namespace` under [linux]",
        )),
        _ => Ok(()),
    }
}
