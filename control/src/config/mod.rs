//! The router file, checked and with every name and default resolved.

mod dashboard;
mod device;
mod fail_open;
mod file;
mod listen;
mod origin;
mod ports;
mod routes;
mod statics;
mod subscribers;
mod summary;
mod system;
#[cfg(test)]
mod tests;
mod values;
mod vlans;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ::subscribers::{LastGood, Roster};
use dataplane::{Buffers, Device, Interface, Plan, Port, Rings, Role};
use settings::Fault;

pub(crate) use self::dashboard::Dashboard;
pub(crate) use self::statics::{Neighbor, Route, Statics, Target};
pub(crate) use self::subscribers::Subscribers;
pub(crate) use self::values::is_link_local;
use crate::subscribers::{Listing, Rates};

/// Everything that a router file sets up. It displays as a short summary.
#[derive(Clone, Debug, PartialEq)]
pub struct RouterConfig {
    pub(crate) socket: PathBuf,
    /// The folder for what outlasts a restart. Without one, nothing is kept.
    pub(crate) state: Option<PathBuf>,
    /// CPU cores: at least one, none twice.
    pub(crate) workers: Vec<usize>,
    pub(crate) idle: Idle,
    pub(crate) eal_args: Vec<String>,
    pub(crate) linux: Linux,
    /// Where Prometheus is served.
    pub(crate) metrics: Option<SocketAddr>,
    pub(crate) dashboard: Option<Dashboard>,
    /// Whether TCP's round trips and retransmissions are measured.
    pub(crate) measures: bool,
    pub(crate) subscribers: Option<Subscribers>,
    /// What their files held at the load. A running router keeps its own.
    pub(crate) roster: Option<Arc<Roster>>,
    /// At least one. Everything else names a port by its index here.
    pub(crate) ports: Vec<Port>,
    /// The two ends of each bridge that passes a lost link on.
    pub(crate) propagating: Vec<[usize; 2]>,
    /// The two ends of each bridge that the kernel forwards for while the router does not.
    pub(crate) failing_open: Vec<[usize; 2]>,
    /// The ports whose flows are dealt to the workers in software.
    pub(crate) spread: Vec<usize>,
    /// For each port.
    pub(crate) rings: Vec<Rings>,
    pub(crate) statics: Statics,
    pub(crate) origin: origin::Origin,
}

/// Whether workers back off when there is no traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Idle {
    /// Only if every device is virtual.
    #[default]
    Auto,
    Poll,
    Sleep,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Linux {
    pub(crate) namespace: String,
    pub(crate) enabled: bool,
    pub(crate) max_routes: u32,
}

impl Default for Linux {
    fn default() -> Self {
        Self { namespace: "fairway".to_owned(), enabled: true, max_routes: 4_000_000 }
    }
}

impl RouterConfig {
    /// Where the control socket is, unless the file says otherwise.
    pub const DEFAULT_SOCKET: &str = "/run/fairway/control.sock";

    /// Reads and checks a router file, and the files that it names. Needs no privilege and opens no device.
    pub fn load(path: &Path) -> Result<Self, settings::Error> {
        let config = Self::load_if(path, |_| Ok(()))?;
        let roster = config.subscribers.as_ref().map(|all| Roster::read(&all.files, None));
        Ok(Self { roster: roster.transpose()?.map(Arc::new), ..config })
    }

    /// The same for a router that is about to start, which bad subscribers' files must not prevent.
    /// It falls back on the last good ones in the state folder, or else on shaping nobody.
    pub fn load_for_start(path: &Path) -> Result<Self, settings::Error> {
        Self::load_with(path, crate::last_good::load)
    }

    /// As [`load`](Self::load), but the subscribers' file may have no rows yet.
    pub fn load_for_first_start(path: &Path) -> Result<Self, settings::Error> {
        Self::load_with(path, |_| LastGood::NotKept)
    }

    /// `last_good` is given the state folder.
    fn load_with(
        path: &Path,
        last_good: fn(Option<&Path>) -> LastGood,
    ) -> Result<Self, settings::Error> {
        let config = Self::load_if(path, |_| Ok(()))?;
        let last_good = || last_good(config.state.as_deref());
        let files = config.subscribers.as_ref().map(|all| &all.files);
        let roster = files.map(|files| Roster::read_at_start(files, last_good));
        Ok(Self { roster: roster.transpose()?.map(Arc::new), ..config })
    }

    /// Its circuits and sites, as they were read.
    pub fn listing(&self) -> Listing<Rates> {
        Listing::of(self.roster.as_deref().unwrap_or(&Roster::default()))
    }

    /// What was wrong with the subscribers' files, and was put up with.
    pub fn warnings(&self) -> &[crate::subscribers::Problem] {
        self.roster.as_ref().map_or(&[], |roster| &roster.warnings)
    }

    /// The packets that circuits and devices may hold.
    pub(crate) fn buffers(&self) -> Buffers {
        let mut buffers = Buffers::holding(self.subscribers.as_ref().map_or(0, |all| all.buffers));
        buffers.rings.clone_from(&self.rings);
        buffers
    }

    /// Paths start at `folder`.
    fn resolve(file: file::Router, folder: &Path) -> Result<Self, Fault> {
        let socket = system::socket(file.socket)?;
        system::check_namespace(&file.linux.namespace)?;
        let ports = ports::resolve(&file.port, &file.linux)?;
        let workers = system::workers(file.workers, &ports)?;
        system::check_eal_args(&file.eal.args, &ports)?;
        let interfaces = Interface::all(&ports);
        let subnets = routes::Subnets::new(&interfaces, &file.linux);
        let subscribers =
            file.subscribers.map(|table| table.resolve(folder, &ports, workers.len()));
        let dashboard = file.dashboard.map(|table| table.resolve(folder));
        let metrics = file.metrics.map(|metrics| metrics.listen.resolve(9781));
        Ok(Self {
            measures: file
                .measure
                .unwrap_or(subscribers.is_some() || dashboard.is_some() || metrics.is_some()),
            subscribers: subscribers.transpose().map_err(|fault| fault.below("subscribers"))?,
            dashboard: dashboard.transpose().map_err(|fault| fault.below("dashboard"))?,
            metrics: metrics.transpose().map_err(|fault| fault.below("metrics"))?,
            roster: None,
            statics: Statics {
                routes: subnets.routes(&file.route)?,
                neighbors: subnets.neighbors(&file.neighbor)?,
            },
            propagating: ports::propagating(&file.port, &ports)?,
            failing_open: fail_open::resolve(&file.port, &ports)?,
            origin: origin::Origin::default(),
            socket,
            state: system::state(file.state, folder)?,
            workers,
            idle: file.idle,
            eal_args: file.eal.args,
            linux: file.linux,
            rings: ports::rings(&file.port)?,
            spread: (0..ports.len()).filter(|&port| file.port[port].spread).collect(),
            ports,
        })
    }

    /// What the packet path is to do.
    pub(crate) fn plan(&self) -> Plan {
        Plan {
            instance: self.instance(),
            workers: self.workers.clone(),
            sleep_when_idle: self.sleeps_when_idle(),
            eal_args: self.eal_args.clone(),
            ports: self.ports.clone(),
            has_twins: self.linux.enabled && self.is_router(),
            most_routes: self.linux.max_routes as usize,
        }
    }

    /// Whether `port` is an end of a bridge that passes a lost link on.
    fn propagates_link(&self, port: usize) -> bool {
        self.propagating.as_flattened().contains(&port)
    }

    /// Whether `port` is an end of a bridge that fails open.
    pub(crate) fn fails_open(&self, port: usize) -> bool {
        self.failing_open.as_flattened().contains(&port)
    }

    /// Whether any port is routed.
    fn is_router(&self) -> bool {
        self.ports.iter().any(|port| matches!(port.role, Role::Routed { .. }))
    }

    /// No two routers share a socket, so it tells them apart.
    fn instance(&self) -> String {
        if self.socket == Path::new(Self::DEFAULT_SOCKET) {
            return "fairway".to_owned();
        }
        let mut hasher = DefaultHasher::new();
        std::path::absolute(&self.socket).ok().hash(&mut hasher);
        format!("fairway-{:08x}", hasher.finish() as u32)
    }

    /// Whether workers back off when there is no traffic, with `auto` decided.
    pub(crate) fn sleeps_when_idle(&self) -> bool {
        match self.idle {
            Idle::Auto => !self.ports.iter().any(|port| port.device.has_nic()),
            Idle::Poll => false,
            Idle::Sleep => true,
        }
    }
}
