//! The interfaces that must not be made into a wire. The kernel's path takes every frame of theirs.

use dataplane::Error;
use xdp::{Nic, Occupant, Options};

use super::{Bridge, End, bridges, failed};
use crate::config::RouterConfig;
use crate::linux::HostInterface;

/// Why the bridges of `config` could not fail open. Changes nothing.
pub(crate) fn faults(config: &RouterConfig) -> Vec<Error> {
    let ports = config.failing_open.as_flattened().iter().map(|&port| &config.ports[port]);
    let some_queues = ports.filter_map(|port| {
        let Options { interface, queues, .. } = Options::parse(port.device.devargs()).ok()?;
        let all = 0..Nic::named(&interface).ok()?.channels().rx;
        let cause =
            format!("{interface} has {} queues, and the port would shape only some", all.end);
        let cure = "leave `start_queue` and `queue_count` out of the port's `device`";
        (queues? != all).then(|| Error::new(cause, cure).on_port(&port.name))
    });
    bridges(config).iter().filter_map(|bridge| check(bridge).err()).chain(some_queues).collect()
}

pub(super) fn check(bridge: &Bridge) -> Result<(), Error> {
    let all = HostInterface::all().map_err(failed)?;
    let checked = |end: &End| check_end(end, &all).map_err(|error| error.on_port(&end.port));
    let (left, right) = (checked(&bridge[0])?, checked(&bridge[1])?);
    if left.index == right.index || left.veth_peer == Some(right.index) {
        let (left, right) = (&bridge[0].interface, &bridge[1].interface);
        return Err(Error::new(
            format!(
                "{left} and {right} are joined to each other, so `fail_open` would make a loop"
            ),
            "bridge an interface on the subscribers' side to one on the Internet's",
        ));
    }
    Ok(())
}

fn check_end<'a>(end: &End, all: &'a [HostInterface]) -> Result<&'a HostInterface, Error> {
    let name = &end.interface;
    let index = Nic::named(name).ok().map(|nic| nic.index());
    let Some(own) = all.iter().find(|own| Some(own.index) == index) else {
        let cause = format!("there is no interface {name} in this network namespace");
        return Err(Error::new(cause, "pick one from `ip link`"));
    };
    own.check_free().map_err(|obstacle| {
        Error::new(format!("`fail_open` is refused, since {}", obstacle.cause()), obstacle.cure())
    })?;
    match Occupant::of(name).map_err(failed)? {
        Occupant::Other { name: program, removal } => Err(Error::new(
            format!("`fail_open` is refused, since {name} has the XDP program {program:?}"),
            format!("once that program's owner is stopped: sudo {removal}"),
        )),
        _ => Ok(own),
    }
}
