//! The ports that fail open: handing their traffic to the kernel at a stop, and telling of each spell there.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use xdp::Hook;

use super::Dataplane;
use crate::{Error, Plan, dpdk};

const LOG_PERIOD: Duration = Duration::from_millis(100);
/// The longest that a stop waits for the workers to read what has reached the sockets.
const HAND_OVER: Duration = Duration::from_millis(200);

const CURE: &str = "check that nothing else occupies the workers' cores";

/// A thread that logs each spell of the kernel's, until this is dropped. It needs no worker.
pub(super) struct SpellLog {
    _running: mpsc::Sender<()>,
}

/// One bridge, by the hook of one end. The gates of both open and close together.
struct Bridge {
    ports: String,
    hook: Arc<Hook>,
    past_spells: (u64, Duration),
    /// Whether the spell that goes on needs no warning, or has had one.
    is_known_open: bool,
}

impl SpellLog {
    /// Call it before the workers forward.
    pub(super) fn start(plan: &Plan, devices: &[Arc<dpdk::Port>]) -> Option<Self> {
        let ends = plan.ports.iter().zip(devices);
        let ends: Vec<_> =
            ends.filter_map(|(port, device)| Some((&port.name, device.wired_hook()?))).collect();
        let bridge = |(at, (name, hook)): (usize, &(&String, Arc<Hook>))| {
            let mut later = ends[at + 1..].iter();
            let (peer, _) = later.find(|(_, other)| hook.peer() == Some(other.nic().index()))?;
            let (ports, past_spells) =
                (format!("{name:?} and {peer:?}"), hook.gate().past_spells());
            Some(Bridge { ports, hook: hook.clone(), past_spells, is_known_open: true })
        };
        let mut bridges: Vec<_> = ends.iter().enumerate().filter_map(bridge).collect();
        let (_running, dropped) = mpsc::channel();
        (!bridges.is_empty()).then(|| {
            std::thread::spawn(move || {
                while dropped.recv_timeout(LOG_PERIOD) == Err(RecvTimeoutError::Timeout) {
                    bridges.iter_mut().for_each(Bridge::look);
                }
            });
            Self { _running }
        })
    }
}

impl Bridge {
    fn look(&mut self) {
        let (ports, gate) = (&self.ports, self.hook.gate());
        let (before, now) = (self.past_spells, gate.past_spells());
        if now.0 > before.0 {
            let seconds = now.1.saturating_sub(before.1).as_secs_f64();
            let spell =
                format!("taken over from the kernel, which forwarded unshaped for {seconds:.3} s");
            if self.is_known_open {
                tracing::info!("ports {ports}: {spell}");
            } else {
                tracing::warn!("ports {ports}: {spell} while a worker was late; cure: {CURE}");
            }
            (self.past_spells, self.is_known_open) = (now, false);
        }
        if !self.is_known_open && gate.open_for(xdp::now_ns()).is_some() {
            tracing::warn!(
                "ports {ports}: a worker is late, so the kernel forwards unshaped; cure: {CURE}"
            );
            self.is_known_open = true;
        }
    }
}

impl Dataplane {
    /// Has the kernel take the frames of the ports that fail open, and the workers read those that
    /// have come already. So a stop loses none.
    pub(super) fn hand_over(&mut self) -> Result<(), Error> {
        if self.spell_log.take().is_none() {
            return Ok(());
        }
        self.visit_all((), |(), worker| worker.heartbeat().stop())?;
        let wired = || self.devices.iter().filter_map(|port| Some((port, port.wired_hook()?)));
        wired().for_each(|(_, hook)| hook.gate().open(xdp::now_ns()));
        tracing::info!("the kernel forwards unshaped from now on");
        let (deadline, mut received) = (Instant::now() + HAND_OVER, Vec::new());
        while Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
            // Between two visits, each worker has polled each of its queues.
            self.finish_bursts().and_then(|()| self.finish_bursts())?;
            let now: Vec<_> = wired().map(|(port, _)| port.received()).collect();
            if std::mem::replace(&mut received, now) == received {
                break;
            }
        }
        Ok(())
    }
}
