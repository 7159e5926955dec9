//! The thread that reads and writes the twins, so that no worker calls the kernel.

use std::fs::File;
use std::io::{IoSlice, Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use aqm::Nanos;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use typed_index_collections::TiVec;

use super::class::Classifier;
use super::limit::{Limiter, Limits};
use super::outline::Outline;
use super::ring::{Receiver, Sender};
use crate::dpdk::BURST;
use crate::ids::{InterfaceId, WorkerId};
use crate::wire::ethernet;

/// Workers cannot wake the thread, so it looks at their rings this often.
const POLL_MILLIS: u8 = 1;
/// What a TAP sends at its highest MTU.
const MAX_FRAME: usize = 1 << 16;
/// Linux's own limit is off, for traceroute's sake, and a scan would earn an error for each address.
const HOST_UNREACHABLE: Limits = Limits::new(50, 1000);

/// A TAP, and the worker that sends its frames.
type Twin = (Arc<File>, WorkerId);
type Twins = TiVec<InterfaceId, Option<Twin>>;

/// The other end of every worker's [`Punt`](super::Punt).
pub(crate) struct LinuxEnd {
    classifier: Arc<Classifier>,
    /// For each worker and class, frames with their interface.
    pub(super) to_linux: Vec<Receiver<InterfaceId>>,
    /// Frames with their interface, and whether they are urgent.
    pub(super) from_linux: TiVec<WorkerId, Sender<(InterfaceId, bool)>>,
    host_unreachable: Box<Limiter>,
    frame: Vec<u8>,
}

/// The running thread, which ends when this is dropped.
pub(crate) struct Taps {
    classifier: Arc<Classifier>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Taps {
    pub(crate) fn serve(mut end: LinuxEnd, twins: Twins) -> std::io::Result<Self> {
        let (classifier, stop) = (end.classifier.clone(), Arc::new(AtomicBool::new(false)));
        let stopped = stop.clone();
        let thread =
            thread::Builder::new().name("twins".into()).spawn(move || end.run(&twins, &stopped))?;
        Ok(Self { classifier, stop, thread: Some(thread) })
    }

    /// How many ARP requests and neighbour solicitations Linux has sent.
    pub(crate) fn solicitations(&self) -> u64 {
        self.classifier.solicitations.load(Relaxed)
    }
}

impl Drop for Taps {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl LinuxEnd {
    pub(super) fn new(classifier: Arc<Classifier>) -> Self {
        Self {
            classifier,
            to_linux: Vec::new(),
            from_linux: TiVec::new(),
            host_unreachable: Box::new(Limiter::new(HOST_UNREACHABLE)),
            frame: vec![0; MAX_FRAME],
        }
    }

    fn run(&mut self, twins: &Twins, stop: &AtomicBool) {
        let mut open: Vec<_> = twins
            .iter_enumerated()
            .filter_map(|(interface, twin)| Some((interface, twin.as_ref()?)))
            .collect();
        let mut waits: Vec<_> =
            open.iter().map(|(_, (tap, _))| PollFd::new(tap.as_fd(), PollFlags::POLLIN)).collect();
        let start = Instant::now();
        while !stop.load(Relaxed) {
            let is_busy = self.write(twins) > 0;
            let _ = poll(&mut waits, if is_busy { PollTimeout::ZERO } else { POLL_MILLIS.into() });
            let now = start.elapsed();
            self.classifier.seconds.store(now.as_secs() as u32, Relaxed);
            for at in (0..open.len()).rev() {
                let (interface, twin) = open[at];
                match waits[at].revents() {
                    Some(PollFlags::POLLIN) => self.read(interface, twin, now),
                    Some(events) if events.is_empty() => {}
                    // Someone has deleted the twin.
                    _ => _ = (open.remove(at), waits.remove(at)),
                }
            }
        }
    }

    /// Gives Linux a burst from each ring. Returns how many frames that was.
    fn write(&mut self, twins: &Twins) -> usize {
        let write = |parts: [&[u8]; 2], interface: InterfaceId| {
            if let Some((tap, _)) = &twins[interface] {
                // What the twin refuses, as when it is down, shows in its own counters.
                let _ = tap.as_ref().write_vectored(&parts.map(IoSlice::new));
            }
            Some(())
        };
        let burst = |ring: &mut Receiver<_>| (0..BURST).map_while(|_| ring.pop(write)).count();
        self.to_linux.iter_mut().map(burst).sum()
    }

    /// Takes more than [`write`](Self::write) gives, so that Linux's answers do not pile up.
    fn read(&mut self, interface: InterfaceId, (tap, worker): &Twin, now: Duration) {
        let (ring, now) = (&mut self.from_linux[*worker], Nanos(now.as_nanos() as u64));
        for _ in 0..BURST * self.to_linux.len() {
            if !ring.has_room_for(MAX_FRAME) {
                // Frames wait in the twin's own queue meanwhile.
                return thread::sleep(Duration::from_millis(POLL_MILLIS.into()));
            }
            let Ok(len @ ethernet::HEADER_LEN..=MAX_FRAME) = tap.as_ref().read(&mut self.frame)
            else {
                return;
            };
            let outline = Outline::of(&self.frame[..len]);
            if !outline.is_host_unreachable()
                || self.host_unreachable.admits(self.classifier.hash(outline.destination), now)
            {
                ring.push(&self.frame[..len], (interface, self.classifier.outbound(&outline)));
            }
        }
    }
}
