//! The thread that reads and writes the twins, so that no worker calls the kernel.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::{FromLinux, Rings};
use crate::dpdk::{BURST, Pool};
use crate::wire::ethernet;

/// Workers cannot wake the thread, so it looks at their rings this often.
const REST_MILLIS: u8 = 1;

/// The running thread, which ends when this is dropped.
pub(crate) struct Taps {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

struct Server {
    rings: Arc<Rings>,
    pool: Arc<Pool>,
    /// For each interface, its TAP and the worker that owns its port.
    twins: Vec<Option<(Arc<File>, usize)>>,
}

impl Taps {
    pub(crate) fn serve(
        rings: Arc<Rings>,
        pool: Arc<Pool>,
        twins: Vec<Option<(Arc<File>, usize)>>,
    ) -> std::io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let (server, stopped) = (Server { rings, pool, twins }, stop.clone());
        let thread =
            thread::Builder::new().name("twins".into()).spawn(move || server.run(&stopped))?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Taps {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Server {
    fn run(&self, stop: &AtomicBool) {
        let mut twins: Vec<_> = (self.twins.iter().enumerate())
            .filter_map(|(interface, twin)| Some((interface, twin.as_ref()?)))
            .collect();
        let mut waits: Vec<_> =
            twins.iter().map(|(_, (tap, _))| PollFd::new(tap.as_fd(), PollFlags::POLLIN)).collect();
        while !stop.load(Ordering::Relaxed) {
            let is_busy = self.write() > 0;
            let _ = poll(&mut waits, if is_busy { PollTimeout::ZERO } else { REST_MILLIS.into() });
            for at in (0..twins.len()).rev() {
                let (interface, (tap, owner)) = twins[at];
                match waits[at].revents() {
                    Some(PollFlags::POLLIN) => self.read(interface, tap, *owner),
                    Some(events) if events.is_empty() => {}
                    // Someone has deleted the twin.
                    _ => _ = (twins.remove(at), waits.remove(at)),
                }
            }
        }
    }

    /// Gives Linux a burst of each class. Returns how many frames that was.
    fn write(&self) -> usize {
        let mut written = 0;
        for ring in &self.rings.to_linux {
            for (mbuf, interface) in std::iter::from_fn(|| ring.pop()).take(BURST) {
                if let Some((tap, _)) = &self.twins[interface] {
                    // What the twin refuses, as when it is down, shows in its own counters.
                    let _ = tap.as_ref().write(mbuf.bytes());
                }
                written += 1;
            }
        }
        written
    }

    fn read(&self, interface: usize, mut tap: &File, owner: usize) {
        let ring = &self.rings.from_linux[owner];
        for _ in 0..BURST {
            let Some(mut mbuf) = self.pool.gather(&[]).filter(|_| !ring.is_full()) else {
                // Frames wait in the twin's own queue meanwhile.
                return thread::sleep(Duration::from_millis(REST_MILLIS.into()));
            };
            let read = |room: &mut [u8]| {
                tap.read(room).ok().filter(|len| (ethernet::HEADER_LEN..=room.len()).contains(len))
            };
            if mbuf.fill(read).is_none() {
                return;
            }
            let urgent = self.rings.sorter.outbound(mbuf.bytes());
            // It has room, since nobody else adds to it.
            let _ = ring.push(FromLinux { mbuf, interface, urgent });
        }
    }
}
