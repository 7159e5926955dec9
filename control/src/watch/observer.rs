//! The one door through which clients reach the workers.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use aqm::Nanos;
use crossbeam::channel::{self, Receiver, Sender};
use dataplane::{Dataplane, Error, Plan, Probe};

use super::Snapshot;
use crate::adaptation::Pulse;
use crate::network::Network;
use crate::stats::{ControlStats, Stats};

const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub(crate) struct Observer {
    pub(super) names: Vec<String>,
    pub(super) largest_mtu: usize,
    dataplane: Arc<Dataplane>,
    network: Arc<Network>,
    pulse: Arc<Pulse>,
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
    ) -> Arc<Self> {
        Arc::new(Self {
            names: plan.ports.iter().map(|port| port.name.clone()).collect(),
            largest_mtu: plan.ports.iter().map(|port| port.mtu.into()).max().unwrap_or(0),
            dataplane,
            network,
            pulse,
            started: unix_time(),
            probes: 0.into(),
            turn: channel::bounded(1),
        })
    }

    /// Clients take turns, so however many there are, the control thread waits behind one at most.
    fn in_turn<T>(&self, visit: impl FnOnce(&Dataplane) -> Result<T, Error>) -> Result<T, Error> {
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
        Ok(Snapshot {
            started_us: self.started.as_micros() as u64,
            stats: Stats { control, ..Stats::new(&self.names, &status, &self.network.state()) },
            delays_us: delays.collect(),
            flows: None,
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
