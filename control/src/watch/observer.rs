//! The one door through which clients reach the workers.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use aqm::Nanos;
use crossbeam::channel::{self, Receiver, Sender};
use dataplane::{Dataplane, Error, Plan, Probe};
use store::Store;
use subscribers::Member;

use super::{Flow, Snapshot};
use crate::adaptation::Pulse;
use crate::monitor::Board;
use crate::network::Network;
use crate::stats::{ControlStats, StateStats, Stats};
use crate::subscribers::Page;

const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// More circuits than a terminal has rows.
const LISTED: usize = 100;

pub(crate) struct Observer {
    pub(super) names: Vec<String>,
    pub(super) largest_mtu: usize,
    pub(crate) board: Arc<Board>,
    dataplane: Arc<Dataplane>,
    network: Arc<Network>,
    pulse: Arc<Pulse>,
    store: Option<Arc<Store>>,
    started: Duration,
    probes: AtomicUsize,
    /// A lock with a timeout: whoever has put something in holds it.
    turn: (Sender<()>, Receiver<()>),
}

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Observer {
    pub(crate) fn new(
        plan: &Plan,
        dataplane: Arc<Dataplane>,
        network: Arc<Network>,
        pulse: Arc<Pulse>,
        board: Arc<Board>,
        store: Option<Arc<Store>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            names: plan.ports.iter().map(|port| port.name.clone()).collect(),
            largest_mtu: plan.ports.iter().map(|port| port.mtu.into()).max().unwrap_or(0),
            board,
            dataplane,
            network,
            pulse,
            store,
            started: unix_time(),
            probes: 0.into(),
            turn: channel::bounded(1),
        })
    }

    /// Clients take turns, so however many there are, the control thread waits behind one at most.
    pub(crate) fn in_turn<T>(
        &self,
        visit: impl FnOnce(&Dataplane) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.turn.0.send_timeout((), LONGEST_WAIT).map_err(|_| {
            Error::new("the router is too busy to answer", "see its log, and try again")
        })?;
        let outcome = visit(&self.dataplane);
        let _ = self.turn.1.recv();
        outcome
    }

    pub(crate) fn snapshot(&self) -> Result<Snapshot, Error> {
        let status = self.in_turn(Dataplane::status)?;
        let control = ControlStats {
            ticks: self.pulse.ticks.load(Relaxed),
            worst_lateness_us: self.pulse.worst_lateness_us.load(Relaxed),
            probes: self.probes.load(Relaxed),
        };
        let delays = status.ports.iter().map(|port| {
            let steps = port.delay_us.iter_recorded();
            steps.map(|step| (step.value_iterated_to(), step.count_at_value())).collect()
        });
        let state = self.store.as_ref().map(|store| StateStats { failing: store.is_failing() });
        let mut stats =
            Stats { control, state, ..Stats::new(&self.names, &status, &self.network.state()) };
        self.board.read().report(&mut stats);
        Ok(Snapshot {
            started_us: self.started.as_micros() as u64,
            stats,
            delays_us: delays.collect(),
            flows: None,
            circuits: Vec::new(),
            nodes: Vec::new(),
        })
    }

    /// A snapshot with these `flows`, and with the busiest circuits and the fullest sites.
    pub(crate) fn detailed_snapshot(&self, flows: Option<Vec<Flow>>) -> Result<Snapshot, Error> {
        let mut snapshot = Snapshot { flows, ..self.snapshot()? };
        if let Some(all) = &self.board.read().circuits {
            snapshot.circuits = all.entries(all.busiest(None, LISTED));
            snapshot.nodes =
                all.fullest(LISTED).into_iter().map(|site| all.entry(Member::Site(site))).collect();
        }
        Ok(snapshot)
    }

    /// One page of the circuits that `query` finds, after the first `skipped`.
    pub(crate) fn subscribers(&self, query: Option<&str>, skipped: usize) -> Result<Page, Error> {
        let state = self.board.read();
        let listing = state.list(query, skipped..skipped.saturating_add(Page::CIRCUITS));
        let page = listing
            .zip(state.circuits.as_ref())
            .map(|(listing, all)| Page { listing, generation: all.generation });
        page.ok_or_else(|| {
            Error::new(
                "the router has no subscribers",
                "add a [subscribers] table to its file, and restart it",
            )
        })
    }

    pub(super) fn attach(self: &Arc<Self>, probe: Arc<Probe>) -> Result<Attached, Error> {
        self.probes.fetch_add(1, Relaxed);
        let mut attached = Attached { observer: self.clone(), probe, epoch: Duration::ZERO };
        let now: Nanos =
            self.in_turn(|workers| workers.attach(&attached.probe))?.ok_or_else(|| {
                Error::new("too many captures are running", "wait for one of them to end")
            })?;
        attached.epoch = unix_time().saturating_sub(now.into());
        Ok(attached)
    }
}

/// A probe that the workers fill until this is dropped.
pub(super) struct Attached {
    observer: Arc<Observer>,
    probe: Arc<Probe>,
    /// The Unix time at which the workers' clock read zero.
    pub(super) epoch: Duration,
}

impl Deref for Attached {
    type Target = Probe;

    fn deref(&self) -> &Probe {
        &self.probe
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        // Out of turn, since it must not be skipped.
        if let Err(error) = self.observer.dataplane.detach(&self.probe) {
            tracing::warn!("{error}");
        }
        self.observer.probes.fetch_sub(1, Relaxed);
    }
}
