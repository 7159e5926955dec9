//! Gives each flow its RTT by holding back its ACKs. It needs no netem, which kernels may lack.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::machine::Punctuality;
use super::network::flow_index;
use super::window::WindowCap;

/// How soon an empty line notices that the run is over.
const LONGEST_WAIT: Duration = Duration::from_millis(50);
/// Reads between two looks at the clock.
const BURST: usize = 64;
const IP_HEADER: usize = 20;

/// One flow's way back.
pub(super) struct Lane {
    pub delay: Duration,
    pub cap: Option<WindowCap>,
}

/// Carries packets from one TUN device to another until `done`, each after its flow's delay.
pub(super) fn carry(
    mut from: &File,
    mut to: &File,
    lanes: &mut [Lane],
    done: &AtomicBool,
) -> Result<Punctuality> {
    let mut punctuality = Punctuality::default();
    // The serial number keeps packets that are due at the same instant in order.
    let mut held = BinaryHeap::<Reverse<(Instant, u64, Vec<u8>)>>::new();
    let mut serial = 0;
    let mut buffer = [0; 2048];
    while !done.load(Ordering::Relaxed) {
        let mut wait = LONGEST_WAIT;
        while let Some(Reverse((due, _, packet))) = held.peek() {
            let left = due.saturating_duration_since(Instant::now());
            if !left.is_zero() {
                wait = wait.min(left);
                break;
            }
            punctuality.note(due.elapsed());
            to.write_all(packet)?;
            held.pop();
        }

        let mut readable = [PollFd::new(from.as_fd(), PollFlags::POLLIN)];
        match ppoll(&mut readable, Some(wait.into()), None) {
            Ok(0) | Err(Errno::EINTR) => continue,
            other => other?,
        };
        for _ in 0..BURST {
            let packet = match from.read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                length => &mut buffer[..length?],
            };
            let flow = source_port(packet).map(flow_index);
            if let Some(Lane { delay, cap }) = flow.and_then(|flow| lanes.get_mut(flow)) {
                if let Some(cap) = cap {
                    cap.apply(&mut packet[IP_HEADER..]);
                }
                serial += 1;
                held.push(Reverse((Instant::now() + *delay, serial, packet.to_vec())));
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
    use crate::lab::network::{Network, RECEIVER, flow_port, host_address};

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
            let (from, to) = (&network.acks_from_receivers, &network.acks_to_senders);
            scope.spawn(|| {
                carry(from, to, &mut delays.map(|delay| Lane { delay, cap: None }), &done).unwrap()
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
