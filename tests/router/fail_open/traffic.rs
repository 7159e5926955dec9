//! Traffic that goes on through an outage, and what it saw of it.

use std::io::{Read, Write};
use std::net::UdpSocket;
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use nix::sys::socket::{MsgFlags, setsockopt, sockopt};

use crate::hosts::Network;
use crate::linux::site::meanwhile;
use crate::survival::stream::stamped_number;
use crate::watch::eventually;

/// A packet that takes longer is as good as lost.
const LATE: Duration = Duration::from_millis(100);
const FLOWS: usize = 8;

#[derive(Debug, Default)]
pub struct Outage {
    /// The longest time in which every packet of some flow was lost or late.
    pub gap: Duration,
    pub lost: usize,
    pub sent: usize,
}

/// One direction: several flows, so that every queue has one.
struct Direction {
    senders: [UdpSocket; FLOWS],
    receiver: UdpSocket,
    /// When each packet had been sent.
    sent: Vec<Duration>,
}

impl Direction {
    fn new(network: &Network, from: usize) -> Self {
        let bind = |side: usize| {
            network.hosts[side].enter(|| Ok(UdpSocket::bind((network.host(side)[0], 0))?)).unwrap()
        };
        let (senders, receiver) = ([(); FLOWS].map(|()| bind(from)), bind(1 - from));
        setsockopt(&receiver, sockopt::RcvBufForce, &(512 << 20)).unwrap();
        setsockopt(&receiver, sockopt::ReceiveTimestampns, &true).unwrap();
        Self { senders, receiver, sent: Vec::new() }
    }

    fn send(&mut self) {
        let (number, to) = (self.sent.len(), self.receiver.local_addr().unwrap());
        self.senders[number % FLOWS].send_to(&(number as u32).to_be_bytes(), to).unwrap();
        self.sent.push(SystemTime::UNIX_EPOCH.elapsed().unwrap());
    }

    /// Gaps are in the time of sending, so a sender that loses its core makes none.
    fn outage(mut self) -> Outage {
        let (mut arrivals, counted) = (Vec::new(), self.sent.len());
        // The flows are in order, so none has more to come once a later packet of it has arrived.
        let mut is_over = [false; FLOWS];
        eventually("the last packets", || {
            (0..FLOWS).for_each(|_| self.send());
            arrivals.resize(self.sent.len(), None);
            while let Some((number, at)) = stamped_number(&self.receiver, MsgFlags::MSG_DONTWAIT) {
                assert!(arrivals[number as usize].replace(at).is_none(), "{number} came twice");
                is_over[number as usize % FLOWS] |= number as usize >= counted;
            }
            (is_over == [true; FLOWS]).then_some(())
        });
        let (mut gap, mut missed_since) = (Duration::ZERO, [None; FLOWS]);
        for (number, (&sent, arrival)) in self.sent[..counted].iter().zip(&arrivals).enumerate() {
            let since = &mut missed_since[number % FLOWS];
            if arrival.is_some_and(|at: Duration| at <= sent + LATE) {
                *since = None;
            } else {
                gap = gap.max(sent - *since.get_or_insert(sent));
            }
        }
        Outage {
            gap,
            lost: arrivals[..counted].iter().filter(|at| at.is_none()).count(),
            sent: counted,
        }
    }
}

fn carrier_changes(network: &Network) -> [String; 2] {
    network.hosts.each_ref().map(|host| {
        let link = host.ip("-json -statistics -statistics link show eth0").unwrap();
        let link: serde_json::Value = serde_json::from_str(&link).unwrap();
        link[0]["stats64"]["tx"]["carrier_changes"].as_u64().unwrap().to_string()
    })
}

/// Runs `work` under UDP both ways. Checks that no packet comes twice, that no link flaps, and that
/// a TCP connection lives on.
pub fn during(network: &Network, what: &str, work: impl FnOnce()) -> Outage {
    at_pace(Duration::from_micros(500), network, what, work)
}

/// The same, with this `pause` between two packets.
pub fn at_pace(pause: Duration, network: &Network, what: &str, work: impl FnOnce()) -> Outage {
    let (mut client, mut server) = network.connect(network.host(1)[0]);
    let (mut directions, flaps) =
        ([0, 1].map(|from| Direction::new(network, from)), carrier_changes(network));
    let mut written = 0;
    let step = || {
        directions.iter_mut().for_each(Direction::send);
        if directions[0].sent.len() % 100 == 0 {
            client.write_all(&[7]).unwrap();
            written += 1;
        }
        sleep(pause);
    };
    meanwhile(step, || {
        sleep(LATE);
        work();
        sleep(LATE);
    });
    server.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    server.read_exact(&mut vec![0; written]).unwrap();
    assert_eq!(carrier_changes(network), flaps);
    let [up, down] = directions.map(Direction::outage);
    let both =
        Outage { gap: up.gap.max(down.gap), lost: up.lost + down.lost, sent: up.sent + down.sent };
    println!("{what}: a gap of {:.0?}; {} of {} packets lost", both.gap, both.lost, both.sent);
    both
}
