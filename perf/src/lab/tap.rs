//! Watches both hosts' interfaces, and hands each flow's packets to the [`Ledger`].
//!
//! The kernel stamps a frame as it passes, so a wait for this thread is in no figure.

use std::io::IoSliceMut;
use std::os::fd::AsRawFd;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use aqm::Nanos;
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use socket2::Socket;

use super::frame::{self, Packet};
use super::ledger::Ledger;
use super::network::{HOST_INTERFACE, Network};
use crate::rig::Namespace;

const INTERVAL: Duration = Duration::from_millis(2);
const BUFFER_BYTES: usize = 64 << 20;
/// The most arrivals taken at once, so that the senders' tap is never left for long.
const BATCH: usize = 1024;

/// Gives a socket a buffer that no pause of its reader fills.
pub(super) fn enlarge(socket: &Socket) -> nix::Result<()> {
    // The root of a user namespace may not exceed the machine's limit.
    setsockopt(socket, sockopt::RcvBufForce, &BUFFER_BYTES)
        .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &BUFFER_BYTES))
}

struct Tap {
    socket: Socket,
    /// Frames that found its buffer full.
    missed: u32,
    frame: [u8; 2048],
    control: Vec<u8>,
}

impl Tap {
    fn new(host: &Namespace) -> Result<Self> {
        let socket = host.capture_socket(HOST_INTERFACE)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(&socket, sockopt::RxqOvfl, &1)?;
        socket.attach_filter(&super::filters::acks(false))?;
        enlarge(&socket)?;
        Ok(Self { socket, missed: 0, frame: [0; 2048], control: nix::cmsg_space!(TimeSpec, u32) })
    }

    /// The next TCP or UDP packet that has passed, and how long after `origin` it did.
    fn next(&mut self, origin: SystemTime) -> Result<Option<(Nanos, Packet)>> {
        loop {
            let mut buffers = [IoSliceMut::new(&mut self.frame)];
            let (socket, control) = (self.socket.as_raw_fd(), Some(&mut self.control[..]));
            let message = match recvmsg::<()>(socket, &mut buffers, control, MsgFlags::empty()) {
                Err(Errno::EAGAIN) => return Ok(None),
                message => message.context("cannot read a host's frames")?,
            };
            let mut passed = origin;
            for control in message.cmsgs()? {
                match control {
                    ControlMessageOwned::ScmTimestampns(stamp) => {
                        passed = SystemTime::UNIX_EPOCH + Duration::from(stamp);
                    }
                    ControlMessageOwned::RxqOvfl(missed) => self.missed = missed,
                    _ => {}
                }
            }
            let len = message.bytes;
            if let Some(packet) = frame::parse(&self.frame[..len]) {
                let time = passed.duration_since(origin).unwrap_or_default();
                return Ok(Some((Nanos(time.as_nanos() as u64), packet)));
            }
        }
    }
}

pub(super) struct Taps {
    senders: Tap,
    receivers: Tap,
}

impl Taps {
    pub fn new(network: &Network) -> Result<Self> {
        Ok(Self { senders: Tap::new(&network.senders)?, receivers: Tap::new(&network.receivers)? })
    }

    /// Keeps the ledger until `done`. Returns how many frames it missed.
    pub fn watch(
        mut self,
        ledger: &Mutex<Ledger>,
        origin: SystemTime,
        done: &AtomicBool,
    ) -> Result<u64> {
        let (mut departures, mut arrivals) = (Vec::new(), Vec::new());
        while !done.load(Ordering::Relaxed) {
            // Arrivals are read first, so that each one's departure is there to be read after it.
            while arrivals.len() < BATCH
                && let Some(arrival) = self.receivers.next(origin)?
            {
                arrivals.push(arrival);
            }
            while let Some(departure) = self.senders.next(origin)? {
                departures.push(departure);
            }
            let caught_up = arrivals.len() < BATCH;
            let mut ledger = ledger.lock().expect("no holder panics");
            departures.drain(..).for_each(|(time, packet)| ledger.departed(time, &packet));
            arrivals.drain(..).for_each(|(time, packet)| ledger.arrived(time, &packet));
            drop(ledger);
            if caught_up {
                sleep(INTERVAL);
            }
        }
        Ok(u64::from(self.senders.missed) + u64::from(self.receivers.missed))
    }
}
