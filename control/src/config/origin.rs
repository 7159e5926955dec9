//! The file that a configuration came from, and what of it cannot change in a running router.

use std::path::{Path, PathBuf};

use dataplane::Port;
use serde::Deserialize;
use settings::Fault;

use super::RouterConfig;

/// What a change needs to know of the file as it was written.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub(crate) struct Origin {
    /// Absolute, with its symbolic links left in, so that a reload follows them anew.
    #[serde(skip)]
    pub(crate) path: PathBuf,
    workers: Option<Vec<usize>>,
    pub(crate) port: Vec<WrittenPort>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub(crate) struct WrittenPort {
    pub(crate) egress: toml::Table,
}

impl RouterConfig {
    /// Reads the router file alone, with a further `check` whose faults point into the file.
    pub(crate) fn load_if(
        path: &Path,
        check: impl FnOnce(&Self) -> Result<(), Fault>,
    ) -> Result<Self, settings::Error> {
        let (name, bytes) = (path.display().to_string(), settings::contents(path)?);
        // Whatever this reading refuses, the full one refuses too, and explains better.
        let origin = settings::parse(&name, &bytes, Ok::<Origin, _>).unwrap_or_default();
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        settings::parse(&name, &bytes, |file| {
            let resolved = Self::resolve(file, path.parent().unwrap_or(&path))?;
            let config = Self { origin: Origin { path, ..origin }, ..resolved };
            check(&config).map(|()| config)
        })
    }

    /// Refuses `new` if it differs in more than egress settings, routes, neighbours and subscribers.
    pub(crate) fn can_become(&self, new: &Self) -> Result<(), Fault> {
        // The default core depends on the thread that asks, so a default is compared as such.
        let same_workers = match new.origin.workers {
            Some(_) => new.workers == self.workers,
            None => self.origin.workers.is_none(),
        };
        unchanged("workers", same_workers)?;
        unchanged("socket", new.socket == self.socket)?;
        unchanged("state", new.state == self.state)?;
        unchanged(
            "idle",
            new.sleeps_when_idle() == self.sleeps_when_idle() || new.idle == self.idle,
        )?;
        unchanged("eal", new.eal_args == self.eal_args)?;
        unchanged("linux", new.linux == self.linux)?;
        unchanged("metrics", new.metrics == self.metrics)?;
        unchanged("dashboard", new.dashboard == self.dashboard)?;
        unchanged("subscribers", new.subscribers.is_some() == self.subscribers.is_some())?;
        unchanged("measure", new.measures == self.measures)?;
        if let Some((old, new)) = self.subscribers.as_ref().zip(new.subscribers.as_ref()) {
            unchanged("subscribers.ports", new.ports == old.ports)?;
            unchanged("subscribers.buffers", new.buffers == old.buffers)?;
        }
        if new.ports.len() != self.ports.len() {
            return Err(needs_restart(
                format!("port[{}]", self.ports.len()),
                "the number of ports",
            ));
        }
        for port in 0..self.ports.len() {
            let is_same = new.spread.contains(&port) == self.spread.contains(&port);
            unchanged("spread", is_same)
                .and_then(|()| unchanged("rx_ring", new.rings[port].rx == self.rings[port].rx))
                .and_then(|()| unchanged("tx_ring", new.rings[port].tx == self.rings[port].tx))
                .map_err(|fault| fault.below(format!("port[{port}]")))?;
        }
        let mut rest = new.clone();
        for (index, (old, new)) in self.ports.iter().zip(&mut rest.ports).enumerate() {
            same_port(old, new).map_err(|fault| fault.below(format!("port[{index}]")))?;
            new.egress = old.egress.clone();
        }
        for index in 0..self.ports.len() {
            unchanged("propagate_link", new.propagates_link(index) == self.propagates_link(index))
                .and_then(|()| {
                    unchanged("fail_open", new.fails_open(index) == self.fails_open(index))
                })
                .map_err(|fault| fault.below(format!("port[{index}]")))?;
        }
        (rest.workers, rest.idle) = (self.workers.clone(), self.idle);
        (rest.statics, rest.origin) = (self.statics.clone(), self.origin.clone());
        rest.subscribers.clone_from(&self.subscribers);
        if rest == *self {
            return Ok(());
        }
        Err(needs_restart(
            String::new(),
            "anything but egress settings, routes, neighbours and subscribers",
        ))
    }
}

fn same_port(old: &Port, new: &Port) -> Result<(), Fault> {
    unchanged("name", new.name == old.name)?;
    unchanged(if new.device.is_bond() { "members" } else { "device" }, new.device == old.device)?;
    unchanged("addresses", new.addresses() == old.addresses())?;
    unchanged("bridge", new.role == old.role)?;
    unchanged("mac", new.mac == old.mac)?;
    unchanged("mtu", new.mtu == old.mtu)?;
    unchanged("vlan", new.vlans == old.vlans)
}

fn unchanged(key: &str, is_same: bool) -> Result<(), Fault> {
    if is_same { Ok(()) } else { Err(needs_restart(key.to_owned(), &format!("`{key}`"))) }
}

fn needs_restart(key: String, what: &str) -> Fault {
    Fault::new(
        key,
        format!("a change of {what} needs a restart"),
        "restart the router, or undo this change and reload the rest",
    )
}
