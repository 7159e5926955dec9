//! Gives each flow its RTT by holding back its ACKs. It needs no netem, which kernels may lack.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::Experiment;
use super::experiment::{payload, tcp};
use super::filters::{self, ACK_MAC};
use super::machine::Punctuality;
use super::network::{HOST_INTERFACE, Network, flow_index};
use super::window::WindowCap;

/// How soon an empty line notices that the run is over.
const LONGEST_WAIT: Duration = Duration::from_millis(50);
/// Reads between two looks at the clock.
const BURST: usize = 64;
const ETHERNET_HEADER: usize = 14;
const IP_HEADER: usize = 20;

/// One flow's way back.
struct Lane {
    delay: Duration,
    cap: Option<WindowCap>,
}

/// The two packet sockets between which ACKs cross the router.
pub(super) struct Crossing([socket2::Socket; 2]);

impl Crossing {
    pub fn new(network: &Network) -> Result<Self> {
        let crossed = network.senders.capture_socket(HOST_INTERFACE)?;
        crossed.attach_filter(&filters::acks(true))?;
        super::tap::enlarge(&crossed)?;
        Ok(Self([network.receivers.frame_socket(HOST_INTERFACE)?, crossed]))
    }
}

/// Carries what the receivers send back to the senders until `done`, by way of any `crossing`.
pub(super) fn run(
    experiment: &Experiment,
    network: &Network,
    crossing: Option<&Crossing>,
    done: &AtomicBool,
) -> Result<Punctuality> {
    let flows = &experiment.scenario.flows;
    let first = flows.iter().map(|flow| {
        let bytes = |window| u64::from(window) * u64::from(payload(flow));
        let cap = tcp(flow).and_then(|tcp| tcp.window).map(bytes).map(WindowCap::new);
        Lane { delay: if crossing.is_some() { flow.line_rtt } else { flow.rtt }.into(), cap }
    });
    let deliver = |packet: &[u8]| (&network.acks_to_senders).write_all(packet);
    let first = Line {
        from: network.acks_from_receivers.as_fd(),
        skipped: 0,
        lanes: first.collect(),
        send: &deliver,
    };
    let Some(Crossing([to_router, from_router])) = crossing else {
        return carry(&mut [first], done);
    };
    let lanes =
        flows.iter().map(|flow| Lane { delay: (flow.rtt - flow.line_rtt).into(), cap: None });
    let second = Line {
        from: from_router.as_fd(),
        skipped: ETHERNET_HEADER,
        lanes: lanes.collect(),
        send: &deliver,
    };
    let send = |packet: &[u8]| match to_router
        .send(&[&ACK_MAC[..], &[2, 0, 0, 0, 0, 2, 8, 0], packet].concat())
    {
        // The interface counts this drop.
        Err(error) if error.raw_os_error() == Some(Errno::ENOBUFS as i32) => Ok(()),
        sent => sent.map(drop),
    };
    carry(&mut [Line { send: &send, ..first }, second], done)
}

/// Gives `send` each packet that is read, after its flow's delay.
struct Line<'a> {
    from: BorrowedFd<'a>,
    /// The bytes before each packet.
    skipped: usize,
    lanes: Vec<Lane>,
    send: &'a dyn Fn(&[u8]) -> std::io::Result<()>,
}

fn carry(lines: &mut [Line<'_>], done: &AtomicBool) -> Result<Punctuality> {
    let mut punctuality = Punctuality::default();
    // The serial number keeps packets that are due at the same instant in order.
    let mut held = BinaryHeap::<Reverse<(Instant, u64, usize, Vec<u8>)>>::new();
    let mut serial = 0;
    let mut buffer = [0; 2048];
    while !done.load(Ordering::Relaxed) {
        let mut wait = LONGEST_WAIT;
        while let Some(Reverse((due, _, line, packet))) = held.peek() {
            let left = due.saturating_duration_since(Instant::now());
            if !left.is_zero() {
                wait = wait.min(left);
                break;
            }
            punctuality.note(due.elapsed());
            (lines[*line].send)(packet)?;
            held.pop();
        }

        let mut readable: Vec<_> =
            lines.iter().map(|line| PollFd::new(line.from, PollFlags::POLLIN)).collect();
        match ppoll(&mut readable, Some(wait.into()), None) {
            Ok(0) | Err(Errno::EINTR) => continue,
            other => other?,
        };
        for (index, line) in
            lines.iter_mut().enumerate().filter(|it| readable[it.0].any() == Some(true))
        {
            for _ in 0..BURST {
                let packet = match nix::unistd::read(line.from, &mut buffer) {
                    Err(Errno::EAGAIN) => break,
                    length => buffer.get_mut(line.skipped..length?).unwrap_or_default(),
                };
                let flow = source_port(packet).map(flow_index);
                if let Some(Lane { delay, cap }) = flow.and_then(|flow| line.lanes.get_mut(flow)) {
                    if let Some(cap) = cap {
                        cap.apply(&mut packet[IP_HEADER..]);
                    }
                    serial += 1;
                    held.push(Reverse((Instant::now() + *delay, serial, index, packet.to_vec())));
                }
            }
        }
    }
    Ok(punctuality)
}

/// Of an IPv4 packet without options, which is all that the receivers send.
fn source_port(packet: &[u8]) -> Option<u16> {
    let port = packet.get(IP_HEADER..IP_HEADER + 2)?.try_into().ok()?;
    (packet[0] == 0x45).then_some(u16::from_be_bytes(port))
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::thread;

    use super::*;
    use crate::lab::network::{RECEIVER, flow_port, host_address};

    #[test]
    fn each_flow_waits_its_own_delay_and_keeps_its_order() {
        let network = Network::new(&[]).unwrap();
        let sender = network.senders.enter(|| Ok(UdpSocket::bind("0.0.0.0:9")?)).unwrap();
        let receivers = [0, 1].map(|flow| {
            network.receivers.enter(|| Ok(UdpSocket::bind((RECEIVER, flow_port(flow)))?)).unwrap()
        });
        sender.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        let delays = [Duration::from_millis(500), Duration::from_millis(20)];

        let start = Instant::now();
        for (flow, label) in [(0, b"a"), (1, b"b"), (0, b"c"), (1, b"d")] {
            receivers[flow].send_to(label, (host_address(0), 9)).unwrap();
        }
        let done = AtomicBool::new(false);
        let arrivals = thread::scope(|scope| {
            scope.spawn(|| {
                let (from, to) = (&network.acks_from_receivers, &network.acks_to_senders);
                let send = |packet: &[u8]| { to }.write_all(packet);
                let lanes = delays.map(|delay| Lane { delay, cap: None }).into();
                carry(&mut [Line { from: from.as_fd(), skipped: 0, lanes, send: &send }], &done)
                    .unwrap()
            });
            let arrivals = [(); 4].map(|()| {
                let mut label = [0];
                sender.recv(&mut label).map(|_| (label[0], start.elapsed()))
            });
            done.store(true, Ordering::Relaxed);
            arrivals.map(Result::unwrap)
        });

        assert_eq!(&arrivals.map(|(label, _)| label), b"bdac");
        assert!(arrivals[0].1 >= delays[1] && arrivals[2].1 >= delays[0], "{arrivals:?}");
    }
}
