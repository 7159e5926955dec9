//! Numbered UDP packets in a few flows, and when each arrived.

use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::Mutex;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use perf::rig::Namespace;

use crate::linux::site::meanwhile;

const FLOWS: usize = 4;
/// What the shaper charges for each packet.
pub const BITS: f64 = 8000.0;
const PAYLOAD: usize = 1000 - 24 - 42;

pub struct Stream {
    senders: [UdpSocket; FLOWS],
    receiver: UdpSocket,
    /// Held while a packet is sent, so that two threads' packets leave in their numbers' order.
    sent: Mutex<u32>,
}

pub struct Arrival {
    pub number: u32,
    /// By the kernel's clock, so that a late reader does not look like a burst.
    pub at: Duration,
}

/// The number that the next packet starts with, and when the kernel got it.
pub fn stamped_number(receiver: &UdpSocket, flags: MsgFlags) -> Option<(u32, Duration)> {
    let (mut number, mut control) = ([0; 4], nix::cmsg_space!(TimeSpec));
    let parts = &mut [IoSliceMut::new(&mut number)];
    let message = recvmsg::<()>(receiver.as_raw_fd(), parts, Some(&mut control), flags);
    let Some(ControlMessageOwned::ScmTimestampns(at)) = message.ok()?.cmsgs().unwrap().next()
    else {
        panic!("a packet has no timestamp");
    };
    Some((u32::from_be_bytes(number), at.into()))
}

impl Stream {
    pub fn new(from: &Namespace, at: &Namespace, to: &str) -> Self {
        let receiver = at.enter(|| Ok(UdpSocket::bind((to, 0))?)).unwrap();
        setsockopt(&receiver, sockopt::RcvBufForce, &(256 << 20)).unwrap();
        setsockopt(&receiver, sockopt::ReceiveTimestampns, &true).unwrap();
        receiver.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let senders =
            [(); FLOWS].map(|()| from.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?)).unwrap());
        for sender in &senders {
            setsockopt(sender, sockopt::SndBufForce, &(256 << 20)).unwrap();
        }
        Self { senders, receiver, sent: Mutex::new(0) }
    }

    pub fn send(&self, packets: usize) {
        let (mut payload, to) = ([0; PAYLOAD], self.receiver.local_addr().unwrap());
        for _ in 0..packets {
            let mut sent = self.sent.lock().unwrap();
            let number = *sent;
            *sent += 1;
            payload[..4].copy_from_slice(&number.to_be_bytes());
            self.senders[number as usize % FLOWS].send_to(&payload, to).unwrap();
        }
    }

    /// Sends up to `packets` every 10 ms, for as long as `work` runs.
    pub fn during<T>(&self, packets: usize, work: impl FnOnce() -> T) -> T {
        let step = || {
            self.send(packets);
            sleep(Duration::from_millis(10));
        };
        meanwhile(step, work)
    }

    fn receive(&self, flags: MsgFlags) -> Option<Arrival> {
        stamped_number(&self.receiver, flags).map(|(number, at)| Arrival { number, at })
    }

    /// What has come since the last call.
    pub fn arrivals(&self) -> Vec<Arrival> {
        std::iter::from_fn(|| self.receive(MsgFlags::MSG_DONTWAIT)).collect()
    }

    /// Waits for all that was sent, and checks each flow's order. Returns how many that was.
    #[track_caller]
    pub fn assert_whole(&self) -> u32 {
        let sent = *self.sent.lock().unwrap();
        let mut expected: [u32; FLOWS] = std::array::from_fn(|flow| flow as u32);
        for received in 0..sent {
            let arrival = self.receive(MsgFlags::empty());
            let Some(Arrival { number, .. }) = arrival else {
                panic!("{received} of {sent} arrived")
            };
            let next = &mut expected[number as usize % FLOWS];
            assert_eq!(number, *next, "a packet was lost or reordered");
            *next += FLOWS as u32;
        }
        sent
    }
}

/// The most packets by which any run of `arrivals` is ahead of `rate`.
pub fn largest_burst(arrivals: &[Arrival], rate: f64) -> f64 {
    let levels = arrivals.windows(2).scan(1.0, |level: &mut f64, pair| {
        let drained = pair[1].at.saturating_sub(pair[0].at).as_secs_f64() * rate / BITS;
        *level = (*level - drained).max(0.0) + 1.0;
        Some(*level)
    });
    levels.fold(0.0, f64::max)
}
