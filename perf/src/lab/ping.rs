//! The latency probe: ICMP echoes that cross the router both ways, and never the delay line.

use std::io::IoSliceMut;
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use nix::unistd::getegid;
use socket2::{Domain, Protocol, Socket, Type};

use super::network::{Network, RECEIVER};

const INTERVAL: Duration = Duration::from_millis(20);
/// The kernel fills in the checksum and the identifier. The probe's number follows this header.
const ECHO_REQUEST: [u8; 8] = [8, 0, 0, 0, 0, 0, 0, 0];

pub(super) struct Pinger {
    socket: Socket,
    next_due: Instant,
    /// By the clock that the kernel stamps replies with.
    sent_at: Vec<SystemTime>,
    round_trips: Vec<Option<Duration>>,
}

impl Pinger {
    pub fn new(network: &Network) -> Result<Self> {
        network.senders.sysctl("ipv4.ping_group_range", &format!("{0} {0}", getegid()))?;
        let socket = network.senders.enter(|| {
            Ok(Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), Some(Protocol::ICMPV4))?)
        })?;
        // With the kernel's stamp, a reply's wait for this thread does not count as delay.
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        socket.connect(&SocketAddr::from((RECEIVER, 0)).into())?;
        Ok(Self { socket, next_due: Instant::now(), sent_at: Vec::new(), round_trips: Vec::new() })
    }

    /// Collects replies and sends a probe, if one is due. Returns when the next one is.
    pub fn tick(&mut self, now: Instant) -> Result<Instant> {
        if now >= self.next_due {
            while self.receive()? {}
            let request = [ECHO_REQUEST, (self.sent() as u64).to_be_bytes()].concat();
            self.round_trips.push(None);
            self.sent_at.push(SystemTime::now());
            self.socket.send(&request).context("cannot send a ping")?;
            self.next_due = now + INTERVAL;
        }
        Ok(self.next_due)
    }

    /// How many probes have gone, which is also the number of the next.
    pub fn sent(&self) -> usize {
        self.round_trips.len()
    }

    /// Whether the probe `number`, or a later one, is back. If so, earlier ones are back or lost.
    pub fn answered_since(&self, number: usize) -> bool {
        self.round_trips[number..].iter().any(Option::is_some)
    }

    /// The round trip of each of these probes, if it came back.
    pub fn round_trips(&self, numbers: Range<usize>) -> &[Option<Duration>] {
        &self.round_trips[numbers]
    }

    /// When each answered probe was sent, and its round trip.
    pub fn answers(&self) -> impl Iterator<Item = (SystemTime, Duration)> {
        self.sent_at.iter().zip(&self.round_trips).filter_map(|(&at, &trip)| Some((at, trip?)))
    }

    /// Takes one reply, if there is one.
    fn receive(&mut self) -> Result<bool> {
        let mut reply = [[0; 8]; 2];
        let mut buffers = [IoSliceMut::new(reply.as_flattened_mut())];
        let mut control = nix::cmsg_space!(TimeSpec);
        let socket = self.socket.as_raw_fd();
        let message = recvmsg::<()>(socket, &mut buffers, Some(&mut control), MsgFlags::empty());
        let stamp = match message {
            Err(Errno::EAGAIN) => return Ok(false),
            message => message.context("cannot receive a ping")?.cmsgs()?.next(),
        };
        let number = u64::from_be_bytes(reply[1]) as usize;
        if let (Some(ControlMessageOwned::ScmTimestampns(stamp)), Some(&sent_at)) =
            (stamp, self.sent_at.get(number))
        {
            let back_at = SystemTime::UNIX_EPOCH + Duration::from(stamp);
            self.round_trips[number] = Some(back_at.duration_since(sent_at).unwrap_or_default());
        }
        Ok(true)
    }
}
