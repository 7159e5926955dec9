//! The one owner of the routing table.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dataplane::{Action, Dataplane, Error, Gateway, Interface, Table};

use super::{Links, State};
use crate::config::{RouterConfig, Statics, Target};
use crate::linux::{Mirror, Targets, Twins};

/// How often links are looked at.
const PERIOD: Duration = Duration::from_millis(50);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(5);

/// Where routes come from.
enum Source {
    File(Statics),
    Linux(Box<Mirror>),
}

pub(super) struct Keeper {
    dataplane: Arc<Dataplane>,
    table: Table,
    links: Links,
    source: Source,
    next_poll: Instant,
    /// How many refused routes the log has told of, and when it may speak again.
    warned: (usize, Instant),
}

impl Keeper {
    pub(super) fn new(
        config: &RouterConfig,
        dataplane: Arc<Dataplane>,
        mut table: Table,
        twins: Option<Twins>,
    ) -> Result<Self, Error> {
        let mut links = Links::new(config, &dataplane)?;
        let statics = config.statics.clone();
        let source = if let Some(twins) = twins {
            let to = &mut Targets { dataplane: &dataplane, table: &mut table, links: &mut links };
            Source::Linux(Box::new(Mirror::start(twins, statics, to)?))
        } else {
            add_subnets(&mut table, &Interface::all(&config.ports));
            change(&mut table, &Statics::default(), &statics);
            Source::File(statics)
        };
        let now = Instant::now();
        Ok(Self { dataplane, table, links, source, next_poll: now, warned: (0, now) })
    }

    pub(super) fn set_statics(&mut self, new: Statics) -> Result<(), Error> {
        let Self { dataplane, table, links, source, .. } = self;
        match source {
            Source::File(old) => {
                change(table, old, &new);
                *old = new;
                Ok(())
            }
            Source::Linux(mirror) => {
                let outcome = mirror.set_statics(new);
                outcome.and(mirror.catch_up(&mut Targets { dataplane, table, links }))
            }
        }
    }

    /// Waits for something to do, for one period at most, and does it.
    pub(super) fn turn(&mut self) -> Result<(), Error> {
        let Self { dataplane, table, links, source, .. } = self;
        let to = &mut Targets { dataplane, table, links };
        let timeout = self.next_poll.saturating_duration_since(Instant::now());
        if let Source::Linux(mirror) = source {
            mirror.wait(timeout + Duration::from_millis(1));
            mirror.follow(to)?;
        } else {
            std::thread::sleep(timeout);
        }
        if Instant::now() < self.next_poll {
            return Ok(());
        }
        self.next_poll = Instant::now() + PERIOD;
        if let (true, Source::Linux(mirror)) = (to.links.poll(dataplane)?, source) {
            mirror.set_carriers(to)?;
        }
        self.warn_of_refusals();
        self.table.tidy(&self.dataplane)
    }

    fn warn_of_refusals(&mut self) {
        let (size, now) = (self.table.size(), Instant::now());
        self.warned.0 = self.warned.0.min(size.refused);
        if size.refused > self.warned.0
            && now >= self.warned.1
            && let Some(prefix) = self.table.a_refused_route()
        {
            tracing::warn!(
                "the FIB is full at {} routes, and cannot hold {} more, such as {prefix}; \
                 filter routes, or raise `max_routes` under [linux]",
                size.routes,
                size.refused,
            );
            self.warned = (size.refused, now + BETWEEN_WARNINGS);
        }
    }

    pub(super) fn state(&self) -> State {
        let resyncs = if let Source::Linux(mirror) = &self.source { mirror.resyncs } else { 0 };
        State { up: self.links.up(), table: self.table.size(), resyncs }
    }
}

fn add_subnets(table: &mut Table, interfaces: &[Interface]) {
    for (index, interface) in interfaces.iter().enumerate() {
        for net in &interface.addresses {
            table.set_route(*net, Some(&Action::Connected(index)));
            table.set_route(net.addr().into(), Some(&Action::Local));
        }
    }
}

/// Adds what is new before it removes what is gone.
fn change(table: &mut Table, old: &Statics, new: &Statics) {
    let (added, gone) = (new.changed_from(old), old.missing_from(new));
    for neighbor in added.neighbors {
        table.set_neighbor(neighbor.interface, neighbor.address, Some(neighbor.mac));
    }
    for route in added.routes {
        let gateway = |(interface, address)| Gateway { interface, address, weight: 1 };
        let action = match route.target {
            Target::Blackhole => Action::Blackhole,
            Target::Via(gateways) => Action::Via(gateways.into_iter().map(gateway).collect()),
        };
        table.set_route(route.to, Some(&action));
    }
    gone.routes.iter().for_each(|route| table.set_route(route.to, None));
    gone.neighbors.iter().for_each(|host| table.set_neighbor(host.interface, host.address, None));
}
