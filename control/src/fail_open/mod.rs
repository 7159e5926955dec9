//! The kernel's path between the two interfaces of a bridge that fails open.
//!
//! It lives in the kernel, and stays there until [`remove`]. Nothing here needs DPDK.

mod refusals;

use std::io;
use std::path::Path;
use std::time::Duration;

pub use dataplane::FailedOpen;
use dataplane::{Device, Error};
use serde::{Deserialize, Serialize};
use store::Store;
use xdp::{Hook, Nic, Options};

pub(crate) use self::refusals::faults;
use crate::config::RouterConfig;
use crate::host::DeviceLocks;

/// The store's document: the bridges of the last router file that could be read.
const REMEMBERED: &str = "fail-open";
const STORE_WAIT: Duration = Duration::from_secs(5);

/// One end of a bridge, as much as the kernel's path needs of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct End {
    port: String,
    interface: String,
    mtu: u16,
}

type Bridge = [End; 2];

/// What is set up in this network namespace.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Both ends of each bridge.
    pub interfaces: Vec<InterfaceStatus>,
}

/// An interface whose frames the kernel forwards when no router does.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct InterfaceStatus {
    /// Its name.
    pub name: String,
    /// The interface that they leave by. `None` if the path is broken: that interface has gone, or
    /// the tc filter has.
    pub peer: Option<String>,
    /// What the kernel has done.
    pub failed_open: FailedOpen,
}

/// What [`start`] came to.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Started {
    /// The interfaces of each bridge that the kernel now forwards for.
    pub wired: Vec<[String; 2]>,
    /// Those of each bridge that a running router has, and has set up itself.
    pub in_use: Vec<[String; 2]>,
    /// What is wrong with the router file, if the state folder stood in for it.
    pub unreadable: Option<settings::Error>,
    /// Why the other bridges are not set up.
    pub failures: Vec<Error>,
}

fn failed(error: io::Error) -> Error {
    Error::new(error.to_string(), "run as root; `fairway doctor FILE` checks what else is needed")
}

fn bridges(config: &RouterConfig) -> Vec<Bridge> {
    let end = |index: usize| {
        let port = &config.ports[index];
        let interface = port.device.interfaces().next().unwrap_or_default().to_owned();
        End { port: port.name.clone(), interface, mtu: port.mtu }
    };
    config.failing_open.iter().map(|ends| ends.map(end)).collect()
}

fn interfaces(bridge: &Bridge) -> [String; 2] {
    bridge.each_ref().map(|end| end.interface.clone())
}

fn hooks() -> io::Result<Vec<Hook>> {
    Nic::all()?.iter().filter_map(|nic| Hook::find(nic.name()).transpose()).collect()
}

/// Undoes the wiring of the interfaces that lead to `nic`, but for `partner`'s. An earlier router
/// file may have paired it with another.
fn unwire_others(nic: &Nic, partner: Option<&Nic>) -> io::Result<()> {
    let is_stale = |hook: &&Hook| {
        hook.peer() == Some(nic.index()) && partner.map(Nic::index) != Some(hook.nic().index())
    };
    for hook in hooks()?.iter().filter(is_stale) {
        tracing::info!("{} no longer fails open to {}", hook.nic().name(), nic.name());
        hook.remove(true)?;
    }
    Ok(())
}

fn wire(bridge: &Bridge) -> Result<(), Error> {
    refusals::check(bridge)?;
    let connect = || {
        let [left, right] = bridge.each_ref().map(|end| Hook::attach(&end.interface));
        let (left, right) = (left?, right?);
        for (own, other, end) in [(&left, &right, &bridge[0]), (&right, &left, &bridge[1])] {
            unwire_others(own.nic(), Some(other.nic()))?;
            own.wire_to(other.nic(), end.mtu)?;
        }
        Ok(())
    };
    connect().map_err(failed)
}

/// Removes what an earlier router left on an interface that no longer fails open. The kernel would
/// otherwise forward a second copy of each frame.
fn clear(interface: &str, device: &Device) -> io::Result<()> {
    // A process that may not look has no AF_XDP port, and most likely finds nothing.
    let Ok(Some(hook)) = Hook::find(interface) else { return Ok(()) };
    let is_reused = device.is_virtual("af_xdp") && Options::parse(device.devargs()).is_ok();
    if hook.peer().is_some() {
        unwire_others(hook.nic(), None)?;
        tracing::info!("{interface} no longer fails open");
    }
    if hook.peer().is_some() || !is_reused { hook.remove(true) } else { Ok(()) }
}

/// Makes the kernel's paths those that `config` asks for. The caller holds the devices' locks.
pub(crate) fn set_up(config: &RouterConfig) -> Result<(), Error> {
    if let Some(fault) = faults(config).into_iter().next() {
        return Err(fault);
    }
    for (index, port) in config.ports.iter().enumerate() {
        let parts = if config.fails_open(index) { Vec::new() } else { port.device.parts() };
        for interface in parts.iter().flat_map(Device::interfaces) {
            clear(interface, &port.device).map_err(|error| failed(error).on_port(&port.name))?;
        }
    }
    bridges(config).iter().try_for_each(wire)
}

/// Keeps the file's bridges for a boot at which the file cannot be read.
pub(crate) fn remember(store: &Store, config: &RouterConfig) {
    match bridges(config) {
        none if none.is_empty() => store.remove(REMEMBERED),
        all => store.put(REMEMBERED, move || serde_json::to_vec(&all).expect("it is plain data")),
    }
}

fn remembered() -> Option<Vec<Bridge>> {
    let document = Store::open(&Store::default_folder()?).get(REMEMBERED).ok()??;
    serde_json::from_slice(&document.content).ok()
}

/// Sets up the kernel's path for each bridge of a router file that has `fail_open`. It reads no
/// subscribers' files. If the file is broken, the bridges that the state folder remembers stand in.
pub fn start(file: &Path) -> Result<Started, settings::Error> {
    let (mut started, config) = (Started::default(), RouterConfig::load_if(file, |_| Ok(())));
    let (all, config) = match config {
        Ok(config) => (bridges(&config), Some(config)),
        Err(error) => match remembered() {
            Some(all) => {
                started.unreadable = Some(error);
                (all, None)
            }
            None => return Err(error),
        },
    };
    for bridge in &all {
        let names = interfaces(bridge);
        match DeviceLocks::of_interfaces(&names).map(|_locks| wire(bridge)) {
            Ok(Ok(())) => started.wired.push(names),
            Ok(Err(error)) => started.failures.push(error),
            Err(_) if names.iter().all(|name| is_wired(name)) => started.in_use.push(names),
            Err(error) => started.failures.push(error),
        }
    }
    if let Some(config) = config.filter(|_| !started.wired.is_empty())
        && let Some(store) = config.state.as_deref().map(Store::open)
    {
        remember(&store, &config);
        // The store logs its own failures.
        let _ = store.flush(STORE_WAIT);
    }
    Ok(started)
}

fn is_wired(interface: &str) -> bool {
    Hook::find(interface).is_ok_and(|hook| hook.is_some_and(|hook| hook.peer().is_some()))
}

/// Reads the kernel alone, so it answers while a router is dead or hung.
pub fn status() -> Result<Status, Error> {
    let (nics, hooks) = (Nic::all().map_err(failed)?, hooks().map_err(failed)?);
    let describe = |hook: &Hook| {
        let peer = nics.iter().find(|nic| Some(nic.index()) == hook.peer());
        InterfaceStatus {
            name: hook.nic().name().to_owned(),
            peer: peer.filter(|_| hook.has_filter()).map(|nic| nic.name().to_owned()),
            failed_open: FailedOpen::of(hook),
        }
    };
    let wired = hooks.iter().filter(|hook| hook.peer().is_some());
    Ok(Status { interfaces: wired.map(describe).collect() })
}

/// Removes all that any router has left on the interfaces of this network namespace, and gives them
/// their old settings. Returns their names. It changes nothing while a router that fails open runs.
pub fn remove() -> Result<Vec<String>, Error> {
    let mut free = Vec::new();
    for hook in hooks().map_err(failed)? {
        let name = hook.nic().name().to_owned();
        match DeviceLocks::of_interfaces(std::slice::from_ref(&name)) {
            Ok(lock) => free.push((name, hook, lock)),
            // That router removes its own program when it stops.
            Err(_) if hook.peer().is_none() => {}
            Err(_) => {
                let cure = "stop it first: sudo systemctl stop fairway";
                return Err(Error::new(format!("a router is using {name}"), cure));
            }
        }
    }
    let remove = |(name, hook, _lock): (String, Hook, _)| hook.remove(false).map(|()| name);
    free.into_iter().map(remove).collect::<Result<_, _>>().map_err(failed)
}
