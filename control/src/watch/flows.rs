//! The heaviest flows, from packets that are sampled only while somebody keeps asking.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use dataplane::{Error, FiveTuple, Probe, Subject};
use serde::{Deserialize, Serialize};

use super::Observer;

/// Sampling ends this long after the last request.
const LEASE: Duration = Duration::from_secs(3);
const STEP: Duration = Duration::from_millis(100);
const STEPS_IN_WINDOW: usize = 10;
/// For each probe. A flow with 1% of the packets is then known to about 10%.
const SAMPLES_IN_STEP: u64 = 1000;
/// Enough for tags, labels and extension headers before the ports.
const SNAP: usize = 160;
const LISTED: usize = 100;

/// One flow at one port's queue. Rates are estimates, of frames as captured.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Flow {
    /// The index of the port that it leaves by.
    pub port: usize,
    /// Its IP protocol, source and destination. All frames without IP are one flow, with `None`.
    pub name: Option<(u8, SocketAddr, SocketAddr)>,
    /// What was sent.
    pub sent_bps: u64,
    /// What the queue dropped.
    pub dropped_bps: u64,
}

type Latest = Mutex<Option<Vec<Flow>>>;

pub(crate) struct Flows {
    renew: Option<Sender<()>>,
    latest: Arc<Latest>,
    thread: Option<JoinHandle<()>>,
}

impl Flows {
    pub(crate) fn new(observer: Arc<Observer>) -> Self {
        let ((renew, requests), latest) = (channel::bounded(1), Arc::<Latest>::default());
        let published = latest.clone();
        let thread = thread::spawn(move || {
            let publish = |flows| *published.lock().unwrap_or_else(PoisonError::into_inner) = flows;
            while requests.recv().is_ok() {
                if let Err(error) = sample(&observer, &requests, |flows| publish(Some(flows))) {
                    tracing::warn!("cannot sample flows: {error}");
                }
                publish(None);
            }
        });
        Self { renew: Some(renew), latest, thread: Some(thread) }
    }

    /// The last window's, by what they offered. Starts or renews the lease.
    pub(crate) fn heaviest(&self) -> Option<Vec<Flow>> {
        let _ = self.renew.as_ref()?.try_send(());
        self.latest.lock().ok()?.clone()
    }
}

impl Drop for Flows {
    fn drop(&mut self) {
        self.renew = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Sent and dropped bytes, by port and flow.
type Tally = HashMap<(usize, Option<FiveTuple>), [f64; 2]>;

fn sample(
    observer: &Arc<Observer>,
    requests: &Receiver<()>,
    publish: impl Fn(Vec<Flow>),
) -> Result<(), Error> {
    let mut probes = Vec::new();
    for port in 0..observer.names.len() {
        // Apart, or a flood's drops would leave no samples for what is sent.
        for subject in [Subject::Sent, Subject::Refused] {
            let probe = Probe::new(port, subject, SNAP, 4 * SAMPLES_IN_STEP as usize);
            probes.push((port, observer.attach(probe)?));
        }
    }
    let mut renewed = Instant::now();
    while renewed.elapsed() < LEASE {
        let (start, mut tally) = (Instant::now(), Tally::new());
        for _ in 0..STEPS_IN_WINDOW {
            let end = Instant::now() + STEP;
            while Instant::now() < end {
                match requests.recv_deadline(end) {
                    Ok(()) => renewed = Instant::now(),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return Ok(()),
                }
            }
            probes.iter().for_each(|(port, probe)| gather(*port, probe, &mut tally));
        }
        publish(rank(tally, start.elapsed()));
    }
    Ok(())
}

/// Adds a step's samples to `tally`, and fits the next step's sampling to the packet rate.
fn gather(port: usize, probe: &Probe, tally: &mut Tally) {
    let (mut samples, mut seen) = (Vec::new(), 0);
    let missed = probe.drain(|sighting| {
        seen += u64::from(sighting.weight);
        let bytes = sighting.len as f64 * f64::from(sighting.weight);
        samples.push((FiveTuple::of(&sighting.bytes), sighting.reason.is_some(), bytes));
    });
    probe.sample(((seen + missed) / SAMPLES_IN_STEP).try_into().unwrap_or(u32::MAX));
    // What was missed is taken to be like what was seen.
    let scale = (seen + missed) as f64 / seen as f64;
    for (flow, dropped, bytes) in samples {
        tally.entry((port, flow)).or_default()[usize::from(dropped)] += bytes * scale;
    }
}

fn rank(tally: Tally, window: Duration) -> Vec<Flow> {
    let flows = tally.into_iter().map(|((port, flow), bytes)| {
        let [sent_bps, dropped_bps] =
            bytes.map(|bytes| (bytes * 8.0 / window.as_secs_f64()) as u64);
        let name = flow.map(|flow| (flow.protocol, flow.source, flow.destination));
        Flow { port, name, sent_bps, dropped_bps }
    });
    let mut flows: Vec<_> = flows.collect();
    flows.sort_by_key(|flow| (Reverse(flow.sent_bps + flow.dropped_bps), flow.port, flow.name));
    flows.truncate(LISTED);
    flows
}
