//! Both ends of every L4S flow. Linux has no L4S sender, so this one runs the simulator's window law
//! over UDP: paced datagrams with ECT(1), and an answer to each that says whether it was marked.

use std::io::{ErrorKind, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use anyhow::Result;
use aqm::Nanos;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use sim::{Flow, Scalable, Tcp};

use super::Experiment;
use super::experiment::{FULL_FRAME, payload, scalable};
use super::network::{Network, flow_port, host_address, peer_address};

/// How soon an idle thread notices that the run is over.
const MAX_WAIT: Nanos = Nanos::from_millis(50);
/// With no answer for this long and two round trips, all that is in flight is lost.
const TIMEOUT: Nanos = Nanos::from_millis(200);
/// Pacing runs this far ahead of the window, so that the window is what limits: Linux's factors.
const PACING_IN_SLOW_START: f64 = 2.0;
const PACING: f64 = 1.2;
const CONGESTION_EXPERIENCED: u8 = 3;
/// A datagram ends with its time and its number. The answer is those, and then its ECN field.
const STAMP: usize = 12;

pub(super) struct L4sFlows(Vec<Connection>);

struct Connection {
    sender: UdpSocket,
    receiver: UdpSocket,
    from: SocketAddr,
    datagram: Vec<u8>,
    window: Window,
    end: Nanos,
}

/// What the sender knows. The path keeps order, so a gap in the answers is a loss.
struct Window {
    law: Scalable,
    packets: f64,
    cap: f64,
    is_slow_start: bool,
    rtt: Nanos,
    next: u32,
    /// Every datagram before this has been answered or lost.
    settled: u32,
    /// A loss before this one has had its cut.
    recovered: u32,
    next_send: Nanos,
    last_answer: Nanos,
}

impl Window {
    fn new(flow: &Flow, tcp: Tcp) -> Self {
        let cap = tcp.window.map_or(f64::INFINITY, f64::from);
        Self {
            law: Scalable::default(),
            packets: f64::from(tcp.initial_window).min(cap),
            cap,
            is_slow_start: true,
            rtt: flow.rtt,
            next: 0,
            settled: 0,
            recovered: 0,
            next_send: flow.start,
            last_answer: flow.start,
        }
    }

    fn is_open(&self) -> bool {
        f64::from(self.next - self.settled) + 1.0 <= self.packets
    }

    /// When to send, unless an answer comes first.
    fn due(&self) -> Nanos {
        if self.is_open() {
            self.next_send
        } else {
            self.last_answer + TIMEOUT + Nanos(2 * self.rtt.0)
        }
    }

    /// Returns the number of the datagram to send.
    fn note_sent(&mut self, now: Nanos) -> u32 {
        if !self.is_open() {
            (self.settled, self.last_answer) = (self.next, now);
            self.cut(Scalable::MIN_WINDOW);
        }
        let ahead = if self.is_slow_start { PACING_IN_SLOW_START } else { PACING };
        self.next_send = now + Nanos::from_secs_f64(self.rtt.as_secs_f64() / self.packets / ahead);
        self.next += 1;
        self.next - 1
    }

    fn note_answer(&mut self, number: u32, sent: Nanos, is_marked: bool, now: Nanos) {
        if number < self.settled {
            return;
        }
        let is_new_loss = number > self.settled && number > self.recovered;
        (self.settled, self.last_answer) = (number + 1, now);
        self.rtt = Nanos((7 * self.rtt.0 + (now - sent).0) / 8);
        match self.law.note(self.packets, is_marked, self.rtt, now) {
            _ if is_new_loss => self.cut(self.packets / 2.0),
            Some(packets) => (self.packets, self.is_slow_start) = (packets, false),
            None if is_marked => {}
            None if self.is_slow_start => self.packets += 1.0,
            None => self.packets = Scalable::grow(self.packets, self.rtt),
        }
        self.packets = self.packets.min(self.cap);
    }

    fn cut(&mut self, packets: f64) {
        self.packets = packets.max(Scalable::MIN_WINDOW).min(self.cap);
        (self.is_slow_start, self.recovered) = (false, self.next);
    }
}

impl Connection {
    fn answer(&self) -> Result<()> {
        let (mut datagram, mut control) = ([0; FULL_FRAME as usize], nix::cmsg_space!(u8));
        loop {
            let (socket, buffers) =
                (self.receiver.as_raw_fd(), &mut [IoSliceMut::new(&mut datagram)]);
            let message =
                match recvmsg::<()>(socket, buffers, Some(&mut control), MsgFlags::empty()) {
                    Err(Errno::EAGAIN) => return Ok(()),
                    message => message?,
                };
            let ecn = match message.cmsgs()?.next() {
                Some(ControlMessageOwned::Ipv4Tos(class)) => class & 3,
                _ => 0,
            };
            let len = message.bytes;
            let stamp = &datagram[len.saturating_sub(STAMP)..len];
            self.receiver.send_to(&[stamp, &[ecn]].concat(), self.from)?;
        }
    }

    /// Takes the answers, and sends what is due.
    fn send(&mut self, now: Nanos) -> Result<()> {
        let mut answer = [0; STAMP + 1];
        loop {
            match self.sender.recv(&mut answer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                received => received?,
            };
            let [sent @ .., a, b, c, d, ecn] = answer;
            let (number, sent) =
                (u32::from_be_bytes([a, b, c, d]), Nanos(u64::from_be_bytes(sent)));
            self.window.note_answer(number, sent, ecn == CONGESTION_EXPERIENCED, now);
        }
        if self.window.due() <= now && now < self.end {
            let stamp =
                [&now.0.to_be_bytes()[..], &self.window.note_sent(now).to_be_bytes()].concat();
            let start = self.datagram.len() - STAMP;
            self.datagram[start..].copy_from_slice(&stamp);
            self.sender.send(&self.datagram)?;
        }
        Ok(())
    }
}

impl L4sFlows {
    pub(super) fn new(network: &Network, experiment: &Experiment) -> Result<Self> {
        let mut connections = Vec::new();
        for (index, flow) in experiment.scenario.flows.iter().enumerate() {
            let Some(tcp) = scalable(flow) else { continue };
            let to = (peer_address(flow.peer), flow_port(index));
            let receiver = network.receivers.enter(|| Ok(UdpSocket::bind(to)?))?;
            setsockopt(&receiver, sockopt::IpRecvTos, &true)?;
            let sender =
                network.senders.enter(|| Ok(UdpSocket::bind((host_address(flow.host), 0))?))?;
            setsockopt(&sender, sockopt::Ipv4Tos, &flow.traffic_class().into())?;
            sender.connect(to)?;
            [&sender, &receiver].iter().try_for_each(|socket| socket.set_nonblocking(true))?;
            connections.push(Connection {
                from: sender.local_addr()?,
                sender,
                receiver,
                datagram: vec![0; payload(flow).into()],
                window: Window::new(flow, tcp),
                end: experiment.end_of(flow),
            });
        }
        Ok(Self(connections))
    }

    /// Runs the flows, timed from `origin`, until `done` is set.
    pub(super) fn run(mut self, origin: Instant, done: &AtomicBool) -> Result<()> {
        std::thread::sleep(origin.saturating_duration_since(Instant::now()));
        let now = || Nanos(origin.elapsed().as_nanos() as u64);
        while !self.0.is_empty() && !done.load(Ordering::Relaxed) {
            for connection in &mut self.0 {
                connection.answer()?;
                connection.send(now())?;
            }
            let running = self.0.iter().filter(|connection| now() < connection.end);
            let wait = running.map(|it| it.window.due() - now()).fold(MAX_WAIT, Nanos::min);
            let sockets = self.0.iter().flat_map(|it| [&it.sender, &it.receiver]);
            let mut readable: Vec<_> =
                sockets.map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
            match ppoll(&mut readable, Some(std::time::Duration::from(wait).into()), None) {
                Ok(_) | Err(Errno::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}
